"""When a model deserves an AccuracyWarning."""

from typing import NamedTuple

from .._base.checks import warn
from .._base.types import Shape
from .report import AccuracyWarning
from .tuning import SketchWarning


class Noise(NamedTuple):
    """The part of a squared relative error that a larger sketch would remove, as estimated."""

    fraction: float
    is_default: bool  # whether the sketch had the default size, on data that is read only once

    def is_much_of(self, error: float) -> bool:
        least = SketchWarning.least_noise if self.is_default else SketchWarning.noise_of_energy
        return min(self.fraction, error**2) > max(SketchWarning.noise_of_error * error**2, least)


def warn_if_sketch_was_small(
    error: float, own_fraction: float, remedy: str, noise: Noise | None = None
) -> None:
    """`own_fraction` is the model's energy over the data's.

    Noise in a core adds as much to the model's energy as it takes from the energy explained, so the
    best core for the same factors would explain about the mean of the two.
    """
    explained = 1 - error**2
    if explained >= max(
        SketchWarning.least_of_attainable * (explained + own_fraction) / 2,
        SketchWarning.least_explained,
    ):
        if noise is not None and noise.is_much_of(error):
            warn(
                f"the sketch was too small for this data: much of the error, {error:.4g}, is its "
                f"noise, so a larger one would do much better; {remedy}",
                AccuracyWarning,
            )
        return
    verdict = "worse than all zeros" if error >= 1 else f"explaining {explained:.2%} of the energy"
    warn(
        f"the sketch was too small for this data: the error is {error:.4g}, {verdict}; {remedy}",
        AccuracyWarning,
    )


def warn_of_impossible_counts() -> None:
    warn(
        "the fixed factors give some counts a rate of zero, so the log-likelihood is -inf; "
        "the other counts were fitted, and model.surprise shows which these are",
        AccuracyWarning,
    )


def warn_if_missed(target: float | None, error: float, rank: Shape, obstacle: str) -> None:
    if target is not None and error > target:
        warn(
            f"rel_error={target:g} was not reached: the error is {error:.3g} at rank {rank}; "
            + obstacle,
            AccuracyWarning,
        )


def warn_of_limit(sweeps: int, error: float) -> None:
    warn(
        f"the fit reached its limit of sweeps ({sweeps}) far from settled, at an error of "
        f"{error:.4g}; raise max_sweeps, or continue with init=; tol=0 asks for no convergence",
        AccuracyWarning,
    )
