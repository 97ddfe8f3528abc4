"""The memory that a Tucker decomposition takes."""

import math

from ..._base.types import Ranks, Shape
from ..._models.tucker_ranks import core_shape
from ..._runtime.threads import thread_count


def working_bytes(ranks: Ranks, extents: Shape) -> int:
    """A few copies of the core and of the factors, and each thread's padded share of the core."""
    factors = [rank * extent for rank, extent in zip(ranks, extents, strict=True) if rank]
    per_thread = math.prod(rank for rank in ranks if rank)
    cores = 6 * math.prod(core_shape(ranks, extents)) + 4 * thread_count() * per_thread
    return 8 * (cores + 2 * sum(factors) + (4 + min(thread_count(), 8)) * max(factors, default=0))
