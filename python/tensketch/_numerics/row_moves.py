"""Moving chosen rows between tall arrays, and putting back the slices that a source leaves out.

The kernels pad the rows of their results. NumPy would copy all of such a matrix to take a few.
"""

import math
import mmap
from typing import Any

import numpy as np

from .. import _core
from .._base.types import Array
from .._runtime.threads import thread_count


def _as_matrix(tall: Array) -> Array:
    return tall if tall.ndim == 2 else tall.reshape(len(tall), math.prod(tall.shape[1:]))


def zero_rows_like(tall: Array, count: int) -> Array:
    """They are padded if those of `tall` are, so that the same kernels take them as they lie."""
    if tall.ndim == 2:
        return _core.zero_rows_like(tall, count, thread_count())
    return np.zeros((count, *tall.shape[1:]), tall.dtype)


def take_rows(tall: Array, numbers: Array, out: Array | None = None) -> Array:
    """tall[numbers], which is contiguous unless `out` is given."""
    out = np.empty((len(numbers), *tall.shape[1:]), tall.dtype) if out is None else out
    if out.size:
        taken = numbers.astype(np.int32, copy=False)
        _core.move_rows(_as_matrix(out), None, _as_matrix(tall), taken, False, thread_count())
    return out


def put_rows(tall: Array, numbers: Array, rows: Array, adds: bool = False) -> None:
    """tall[numbers] = rows, or += rows. The numbers must differ from each other."""
    if rows.size:
        places = numbers.astype(np.int32, copy=False)
        _core.move_rows(_as_matrix(tall), places, _as_matrix(rows), None, adds, thread_count())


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
