"""Applying dense random matrices, one for each of some modes, to a tensor."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from ... import _core
from ..._base.types import Array
from ..._data.sparse_tensor import SparseTensor, coo_of
from ..._numerics.hashing import row_major_offsets
from ..._runtime.threads import thread_count
from .base import MAP_BLOCK

# rows(place, indices, columns): those entries of the matrix for the mode at `place` in the list.
Rows = Callable[[int, Array, range], Array]


def column_ranges(size: int, rows: int) -> list[range]:
    """Cut a map's columns so that `rows` rows of each portion are few enough to hold."""
    step = max(4 * MAP_BLOCK // max(rows, 1), 2)
    return [range(start, min(start + step, size)) for start in range(0, size, step)]


def khatri_rao_sparse(tensor: SparseTensor, modes: Sequence[int], size: int, rows: Rows) -> Array:
    """The product with the matrices' Khatri-Rao product, in float64, columns first."""
    coo = coo_of(tensor)
    kept = {mode: slices for mode, slices in enumerate(coo.slices) if mode not in modes}
    sides = [tensor.shape[mode] for mode in kept]
    offsets = row_major_offsets(kept, sides, 1)
    result = np.empty((math.prod(sides), size))
    for columns in column_ranges(size, sum(len(coo.slices[mode]) for mode in modes)):
        matrices = [rows(place, coo.slices[mode], columns) for place, mode in enumerate(modes)]
        result[:, columns.start : columns.stop] = _core.khatri_rao_times(
            coo, modes, matrices, offsets, 1.0, len(result), thread_count()
        )
    return result.T.reshape(size, *sides)
