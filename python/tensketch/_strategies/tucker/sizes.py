"""The memory that a Tucker decomposition takes."""

import math

from ..._base.ranks import core_shape, given_ranks
from ..._base.types import Ranks, Shape
from ..._runtime.threads import thread_count


def working_bytes(ranks: Ranks, extents: Shape) -> int:
    """A few copies of the core and of the factors, and each thread's padded share of the core."""
    given = given_ranks(ranks)
    factors = [rank * extents[mode] for mode, rank in given.items()]
    per_thread = math.prod(given.values())
    cores = 6 * math.prod(core_shape(ranks, extents)) + 4 * thread_count() * per_thread
    return 8 * (cores + 2 * sum(factors) + (4 + min(thread_count(), 8)) * max(factors, default=0))
