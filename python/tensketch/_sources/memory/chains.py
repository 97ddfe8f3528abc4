"""What the sources share in answering TTM chains."""

import math

from ..._base.memory import require_memory
from ..._base.types import Array, Factors
from ..._numerics.linalg import compressed, precision_of
from ..protocol import Chains

# Cells in a block that is converted or rebuilt at once.
BLOCK_CELLS = 1 << 20


def other_factors(factors: Factors, mode: int) -> dict[int, Array]:
    return {other: factor for other, factor in compressed(factors) if other != mode}


def gram_times_by_chain(source: Chains, factors: Factors, mode: int) -> Array:
    """`Chains.gram_times` in two passes, through a dense tensor that keeps the other modes."""
    sides = [n if f is None else f.shape[1] for n, f in zip(source.extents, factors, strict=True)]
    size = 3 * math.prod(sides) * precision_of(factors).itemsize
    require_memory(size, "the partly compressed tensor", "use method='auto'")
    return source.contract(factors, source.project(factors), mode)
