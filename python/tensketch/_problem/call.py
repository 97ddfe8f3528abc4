"""What every method is given, and what it returns."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, Generic, NamedTuple, Self, TypeVar

from .._base.types import Array
from .._models.forecast import Forecast
from .._models.report import Noise
from .._numerics.rows import is_divided
from .._runtime.checkpoint import Checkpoint, Stage
from .._runtime.processes import Processes
from .._runtime.random import Random
from .._runtime.steps import Monitor
from .._sources.distributed.division import StateRows
from .._sources.memory.observed import Observations
from .._sources.protocol import Source

M = TypeVar("M")


@dataclass(frozen=True)
class Call:
    """The data and the user's limits. Each model's job adds its ranks and its start."""

    source: Source
    max_sweeps: int | None  # here and in `tol`, None leaves it to the method
    tol: float | None
    random: Random
    monitor: Monitor
    checkpoint: Checkpoint
    processes: Processes
    is_start: bool = field(default=False, kw_only=True)

    @property
    def has_gaps(self) -> bool:
        """Whether the source is `Observations`. It is a fact for strategies, not for solvers."""
        return isinstance(self.source, Observations)

    @property
    def has_limits(self) -> bool:
        return self.tol is not None or self.max_sweeps is not None

    def stage(self) -> Stage:
        """Where a loop of sweeps saves its state."""
        division = StateRows(self.source, self.processes) if is_divided(self.source) else None
        return self.checkpoint.stage(self.source.forget, division, self.is_start)

    def but(self, **changes: Any) -> Self:
        return type(self)(**vars(self) | changes)

    def as_start(self) -> Self:
        """For sweeps that only find a start, which the user's limits do not bind."""
        return self.but(max_sweeps=None, tol=None, monitor=self.monitor.as_start(), is_start=True)

    def with_sweeps(self, count: int) -> Self:
        """For the exact sweeps that follow sketched ones."""
        return self.but(max_sweeps=count)


class Choice(NamedTuple):
    """A ridge that cross-validation chose, and the error on the entries that it held out."""

    ridge: float
    held_out_error: float | None
    forecast: Forecast | None = None  # on the source's slices
    doubt: str | None = None  # a warning, if nothing was learnt

    @property
    def facts(self) -> dict[str, float | None]:
        """For the report."""
        return {"ridge": self.ridge, "held_out_error": self.held_out_error}


class Fit(NamedTuple, Generic[M]):
    """A method's model, on the source's slices and at its scale, and what it knows of that."""

    model: M
    history: list[float]
    converged: bool
    is_projection: bool = True  # whether the core or the root is the best for orthonormal factors
    remedy: str | None = None  # if a sketch limits the fit: how to enlarge it
    noise: Noise | None = None  # and how much of the error is due to it
    choice: Choice | None = None
    residual: float = math.inf  # the squared distance to the data, if it is known in float64
    loss: float | None = None  # what was minimised, if the error does not give it
    whole_factors: Mapping[int, Array] = {}  # constrained ones, which have rows on empty slices too
    estimate: Callable[[M], float] | None = None  # of an error, if the data cannot give it
    face_residuals: tuple[int, Array] | None = None  # of a robust fit: their mode, and their norms
    is_from_svd: bool = False  # whether the factors are singular vectors, which need no rotation
    is_trimmed: bool = False  # whether it chose its ranks, and is known to meet `rel_error`
