"""Putting back the empty slices that a source leaves out."""

import math
import mmap
from typing import Any

import numpy as np

from .. import _core
from .._base.types import Array
from .._runtime.threads import thread_count


def _untouched_zeros(shape: tuple[int, ...], dtype: np.dtype[Any]) -> Array:
    """Zeros of which few will be written. NumPy's use huge pages, so a write would clear 2 MB."""
    pages = mmap.mmap(-1, math.prod(shape) * dtype.itemsize, access=mmap.ACCESS_COPY)
    return np.frombuffer(pages, dtype).reshape(shape)


def with_empty_slices(array: Array, rows: Array, side: int, axis: int) -> Array:
    """The array's slices placed at the rising `rows`, among `side` slices of zeros."""
    if array.shape[axis] == side:
        return array
    is_mostly_empty = side > 1000 * len(rows)
    if axis == 0 and not is_mostly_empty:
        matrix = array.reshape(len(rows), -1)
        return _core.place_rows(matrix, rows, side, thread_count()).reshape(side, *array.shape[1:])
    zeros = _untouched_zeros if is_mostly_empty else np.zeros
    whole = zeros((*array.shape[:axis], side, *array.shape[axis + 1 :]), array.dtype)
    whole[(slice(None),) * axis + (rows,)] = array
    return whole
