"""When a model deserves an AccuracyWarning."""

from .._base.checks import warn
from .._base.types import Shape
from .report import AccuracyWarning

# A sketch is too small if its noise costs more than a fifth of what the factors could explain, or
# if the model explains next to nothing.
_ENOUGH_OF_ATTAINABLE = 0.8
_LEAST_EXPLAINED = 0.01


def warn_if_sketch_was_small(error: float, own_share: float, remedy: str) -> None:
    """`own_share` is the model's energy over the data's.

    Noise in a core adds as much to the model's energy as it takes from the energy explained, so the
    best core for the same factors would explain about the mean of the two.
    """
    explained = 1 - error**2
    if explained >= max(_ENOUGH_OF_ATTAINABLE * (explained + own_share) / 2, _LEAST_EXPLAINED):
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
