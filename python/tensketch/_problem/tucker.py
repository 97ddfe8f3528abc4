"""What a Tucker method is given, and what it returns."""

from dataclasses import dataclass
from typing import NamedTuple

from .._base.ranks import given_ranks
from .._base.types import Array, Factors, Ranks
from .._models.accuracy import Noise
from .._models.tucker.algebra import TuckerFactors
from .call import Call, Choice


@dataclass(frozen=True)
class Job(Call):
    ranks: Ranks  # attainable on the source's non-empty slices
    init: Factors | None = None  # orthonormal, of these ranks or lower
    rel_error: float | None = None  # if given, the fit may have other ranks than `ranks`
    ridge: float | None = None
    init_parts: TuckerFactors | None = (
        None  # for data with gaps, whose core the factors do not give
    )

    @property
    def rank_of(self) -> dict[int, int]:
        """The rank of each mode that is compressed."""
        return given_ranks(self.ranks)

    @property
    def modes(self) -> list[int]:
        """Those that are compressed."""
        return list(self.rank_of)


class Fit(NamedTuple):
    """A float64 model with orthonormal factors, on the source's slices and at its scale."""

    parts: TuckerFactors
    history: list[float]
    converged: bool
    is_projection: bool = True  # whether the core is the data's projection on the factors
    remedy: str | None = None  # if a sketch limits the fit: how to enlarge it
    face_residuals: tuple[int, Array] | None = None  # their mode, and their norms
    choice: Choice | None = None  # if the ridge was chosen on held-out entries
    noise: Noise | None = None
