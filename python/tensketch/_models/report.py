"""The report of a fit, and the warnings about its accuracy."""

from dataclasses import dataclass, field
from typing import NamedTuple

from .._base.checks import warn
from .._base.pickling import public
from .._base.types import Shape
from .._runtime.steps import Step
from .tuning import SketchWarning


@public
class AccuracyWarning(UserWarning):
    """A model is less accurate than was asked for, or than its method should give.

    The message names the option to change. A script can make it an error, as here.

    Example:
        >>> import warnings
        >>> with warnings.catch_warnings(action="error", category=ts.AccuracyWarning):
        ...     ts.tucker(ts.datasets.flights(), rel_error=0.8, seed=0).report.error <= 0.8
        True
    """


def warn_again(message: str, kind: str) -> None:
    """Give a warning that `noting_warnings` held back."""
    warn(message, AccuracyWarning if kind == AccuracyWarning.__name__ else UserWarning)


@public
@dataclass(frozen=True, repr=False)
class Report:
    """How a model was found, and how good it is.

    Attributes:
        error: The relative Frobenius error, ‖X − model‖ / ‖X‖, over the observations of data with
            gaps.
        error_is_estimate: Whether `error` was estimated instead of computed from the data. That is
            so for data that can be read only once, and for an error under 1e-6 on sparse data with
            too many cells to compare. It is so too after a train's `round` or a tree's `truncate`.
        method: The name of the method.
        seed: The seed that repeats the run.
        sweeps: The sweeps made after the start.
        converged: Whether the sweeps met `tol`, and the model met `rel_error` if it was given.
        history: The error after each of those sweeps. For a sketched method, these are the errors
            that its sketches imply, which are optimistic. Under a loss from `ts.losses` other than
            squares it is what was minimised, penalties included, as a share of the loss of the
            data's mean. Both count from the loss of a model that matches every cell.
        seconds: The time that the call took.
        ridge: The ridge of the fit, whether it was given or chosen.
        held_out_error: The relative error on entries that were held out to choose the ridge, of
            a fit that did not see them. None if none were held out.
        loss: The name of what was minimised.
        log_likelihood: For the Poisson loss, Σ x log m − Σ m over the counts x and the model's
            rates m. That leaves out the constant −Σ log x!. None for other losses.
        has_gaps: Whether the data was an `Observed`.
        has_constraints: Whether a factor of CP had a constraint other than a sign.
        rounding_error: What saving the model compact changed, relative to the data. `error` then
            includes it, and is an estimate.
        explained: For standardized data, the share of its energy that the model explains. `error`
            and `held_out_error` are then in the data's own units, and `history` is not. Else None.
        steps: What ran, in order: a `Step` for the set-up, for each start, for the sweeps and for
            the finish. They count every sweep and pass, and `print(model.report)` shows them.

    Example:
        >>> x = ts.datasets.flights()
        >>> model = ts.tucker(x, 3, seed=0)
        >>> model.report.error_is_estimate, abs(model.report.error - model.error(x)) < 1e-9
        (False, True)
    """

    error: float
    error_is_estimate: bool
    method: str
    seed: int
    sweeps: int
    converged: bool
    history: tuple[float, ...]
    seconds: float
    ridge: float = 0.0
    held_out_error: float | None = None
    loss: str = "squares"
    log_likelihood: float | None = None
    has_gaps: bool = False
    rounding_error: float = 0.0
    steps: tuple[Step, ...] = field(default=(), compare=False)
    explained: float | None = None
    has_constraints: bool = False

    def __post_init__(self) -> None:
        steps = (Step(**step) if isinstance(step, dict) else step for step in self.steps)
        object.__setattr__(self, "steps", tuple(steps))  # a saved report has them as plain data

    def __str__(self) -> str:
        if not self.steps:
            return repr(self)
        width = max(len(step.name) for step in self.steps)
        rows = [f"  {s.name:{width}}{s.sweeps:8}{s.passes:8}{s.seconds:9.3f}" for s in self.steps]
        return "\n".join([repr(self), f"  {'step':{width}}  sweeps  passes  seconds", *rows])

    def __repr__(self) -> str:
        estimate = " (estimate)" if self.error_is_estimate else ""
        if self.explained is not None:
            estimate += f", explained={self.explained:.4g}"
        if self.held_out_error is not None:
            estimate += f", held_out_error={self.held_out_error:.6g}, ridge={self.ridge:.3g}"
        if self.loss != "squares":
            estimate += f", loss={self.loss!r}"
        if self.log_likelihood is not None:
            estimate += f", log_likelihood={self.log_likelihood:.8g}"
        return (
            f"Report(error={self.error:.6g}{estimate}, method={self.method!r}, seed={self.seed}, "
            f"sweeps={self.sweeps}, converged={self.converged}, seconds={self.seconds:.3g})"
        )


def history_is_of_errors(loss: str) -> bool:
    return loss in ("squares", "sum-of-norms")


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
