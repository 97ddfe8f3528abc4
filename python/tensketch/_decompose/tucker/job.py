"""What a Tucker method is given, and what it returns."""

from dataclasses import dataclass
from typing import NamedTuple

from ..._models.tucker_algebra import Parts
from ..._progress import Monitor
from ..._random import Random
from ..._sources.protocol import Source
from ..._types import Factors, Ranks


@dataclass(frozen=True)
class Job:
    source: Source
    ranks: Ranks  # attainable on the source's non-empty slices
    init: Factors | None  # orthonormal, of these ranks or lower
    max_sweeps: int
    tol: float | None  # None leaves it to the method
    random: Random
    monitor: Monitor


class Fit(NamedTuple):
    """A float64 model with orthonormal factors, on the source's slices and at its scale."""

    parts: Parts
    history: list[float]
    converged: bool
    is_projection: bool = True  # whether the core is the data's projection on the factors
