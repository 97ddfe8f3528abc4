"""What a Tucker method is given, what it works on, and the memory that this takes."""

import math
from dataclasses import dataclass, field

from .._base.ranks import core_shape, given_ranks
from .._base.types import Array, Factors, Ranks, Shape
from .._models.tucker.algebra import TuckerFactors
from .._runtime.threads import thread_count
from .call import Call, Fit

# Its model is in float64, with orthonormal factors.
TuckerFit = Fit[TuckerFactors]


@dataclass(frozen=True)
class Job(Call):
    ranks: Ranks  # attainable on the source's non-empty slices
    init: Factors | None = None  # orthonormal, of these ranks or lower
    rel_error: float | None = None  # if given, the fit may have other ranks than `ranks`
    ridge: float | None = None
    init_parts: TuckerFactors | None = None  # in place of `init`, for data with gaps

    @property
    def rank_of(self) -> dict[int, int]:
        """The rank of each mode that is compressed."""
        return given_ranks(self.ranks)

    @property
    def modes(self) -> list[int]:
        """Those that are compressed."""
        return list(self.rank_of)


@dataclass
class TuckerState:
    """The model that sweeps work on, under any objective. A checkpoint saves it."""

    core: Array
    factors: list[Array | None]
    squares: float = math.nan  # the squared relative error, if the last sweep found it
    is_projection: bool = False  # whether the core is the best one for orthonormal factors
    kept: dict[int, Array] = field(default_factory=dict)  # by each mode's update, for later ones

    @property
    def parts(self) -> TuckerFactors:
        return TuckerFactors(self.core, self.factors)


def working_bytes(ranks: Ranks, extents: Shape) -> int:
    """A few copies of the core and of the factors, and each thread's padded part of the core."""
    given = given_ranks(ranks)
    factors = [rank * extents[mode] for mode, rank in given.items()]
    per_thread = math.prod(given.values())
    cores = 6 * math.prod(core_shape(ranks, extents)) + 4 * thread_count() * per_thread
    return 8 * (cores + 2 * sum(factors) + (4 + min(thread_count(), 8)) * max(factors, default=0))
