"""Checking a block against the tensor that it is part of."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..._base.checks import MAX_SIDE
from ..._data.foreign import as_real_array
from ..._data.sparse_tensor import as_sparse, coo_of
from ..._data.stream import check_offset
from ..._runtime.steps import no_pass
from ..memory.dense import DenseSource
from ..memory.sparse import SparseSource


class StandIn(DenseSource):
    """One zero, sketched where there is no block so that the sums have their shapes."""

    def __init__(self, order: int) -> None:
        super().__init__(np.zeros((1,) * order))


@no_pass
def as_piece(
    block: Any, offset: Any, shape: Sequence[int | None]
) -> DenseSource | SparseSource | None:
    """None stands for a block with no entries. A side of None has no limit."""
    start = check_offset(offset, len(shape))
    sparse = as_sparse(block)
    data = as_real_array(block, "a block", start) if sparse is None else sparse
    if data.ndim != len(shape):
        raise ValueError(
            f"a block has shape {data.shape}, but the tensor has {len(shape)} modes; "
            "a single slice needs its axis of length 1, as in block[np.newaxis]"
        )
    if isinstance(data, np.ndarray):
        ends = data.shape
    else:
        ends = tuple(int(slices[-1]) + 1 if len(slices) else 0 for slices in coo_of(data).slices)
    if 0 in ends:
        return None
    for mode, (first, end, side) in enumerate(zip(start, ends, shape, strict=True)):
        if first + end > (side or MAX_SIDE):
            raise ValueError(
                f"the block at offset {start} reaches index {first + end - 1} in mode {mode}, "
                f"which has length {side}"
            )
    return (
        DenseSource(data, start)
        if isinstance(data, np.ndarray)
        else SparseSource(data, offset=start)
    )
