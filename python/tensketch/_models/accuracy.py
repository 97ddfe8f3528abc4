"""When a model deserves an AccuracyWarning."""

from typing import NamedTuple

from .._base.checks import warn
from .._base.types import Shape
from .report import AccuracyWarning

# A sketch is too small if its noise costs more than a fifth of what the factors could explain, or
# if the model explains next to nothing.
_ENOUGH_OF_ATTAINABLE = 0.8
_LEAST_EXPLAINED = 0.01
# It is also too small if its noise is this share of the squared error. Where the user chose its
# size, the noise must also be the second share of the data's energy. The third is rounding.
_MUCH_OF_ERROR, _MUCH_OF_ENERGY, _LEAST_NOISE = 0.45, 0.1, 1e-12


class Noise(NamedTuple):
    """The part of a squared relative error that a larger sketch would remove, as estimated."""

    share: float
    is_default: bool  # whether the sketch had the default size, on data that is read only once

    def is_much_of(self, error: float) -> bool:
        least = _LEAST_NOISE if self.is_default else _MUCH_OF_ENERGY
        return min(self.share, error**2) > max(_MUCH_OF_ERROR * error**2, least)


def warn_if_sketch_was_small(
    error: float, own_share: float, remedy: str, noise: Noise | None = None
) -> None:
    """`own_share` is the model's energy over the data's.

    Noise in a core adds as much to the model's energy as it takes from the energy explained, so the
    best core for the same factors would explain about the mean of the two.
    """
    explained = 1 - error**2
    if explained >= max(_ENOUGH_OF_ATTAINABLE * (explained + own_share) / 2, _LEAST_EXPLAINED):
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
