"""Moving chosen rows between tall arrays of floats.

The kernels pad the rows of their results. NumPy would copy all of such a matrix to take a few.
"""

import math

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
