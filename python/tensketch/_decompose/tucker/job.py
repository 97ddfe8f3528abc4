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
    max_sweeps: int | None  # here and in `tol`, None leaves it to the method
    tol: float | None
    random: Random
    monitor: Monitor
    rel_error: float | None = None  # if given, the fit may have other ranks than `ranks`

    @property
    def modes(self) -> list[int]:
        """Those that are compressed."""
        return [mode for mode, rank in enumerate(self.ranks) if rank is not None]


class Fit(NamedTuple):
    """A float64 model with orthonormal factors, on the source's slices and at its scale."""

    parts: Parts
    history: list[float]
    converged: bool
    is_projection: bool = True  # whether the core is the data's projection on the factors
    remedy: str | None = None  # if a sketch limits the fit: how to enlarge it
