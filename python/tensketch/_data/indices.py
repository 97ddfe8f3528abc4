"""Checks of the coordinates that users give."""

from typing import Any

import numpy as np

from .._base.checks import MAX_SIDE
from .._base.types import Array, Shape
from .foreign import as_real_array


def as_index_column(column: Any, mode: int) -> Array:
    """A mode's indices as integers. Whole numbers stored as floats are accepted."""
    array = as_real_array(column, f"the index list of mode {mode}")
    if array.dtype.kind == "b":
        raise TypeError(f"the indices of mode {mode} are booleans, not integers")
    if array.dtype.kind == "f":
        _refuse_indices(array, array != np.floor(array), mode, "is not a whole number")
        _refuse_indices(array, array < 0, mode, "is negative")
        _refuse_indices(array, array > np.float64(2**53), mode, "is too large for a float")
        return array.astype(np.int64)
    if array.dtype.kind == "u" and array.dtype.itemsize == 8:
        _refuse_indices(array, array >= MAX_SIDE, mode, "is out of range")
    return array if array.dtype.isnative else array.astype(np.int64)


def check_coords(coords: Any, shape: Shape) -> Array:
    """Zero-based coordinates, shaped (order, ...), as int64."""
    if not hasattr(coords, "__len__") or len(coords) != len(shape):
        raise ValueError(
            f"coords must have a row for each of the {len(shape)} modes, "
            f"but its shape is {np.shape(coords)}"
        )
    columns = [as_index_column(column, mode) for mode, column in enumerate(coords)]
    for mode, (column, side) in enumerate(zip(columns, shape, strict=True)):
        if column.shape != columns[0].shape:
            raise ValueError(
                f"mode {mode} has {column.size} indices, but mode 0 has {columns[0].size}"
            )
        _refuse_indices(column, column < 0, mode, "is negative")
        _refuse_indices(
            column, column >= side, mode, f"is out of range for a mode of length {side}"
        )
    return np.array(columns, dtype=np.int64)


def _refuse_indices(column: Array, bad: Array, mode: int, fault: str) -> None:
    if bad.any():
        entry = int(bad.argmax())
        raise ValueError(f"index {column.flat[entry]} in mode {mode} (entry {entry}) {fault}")
