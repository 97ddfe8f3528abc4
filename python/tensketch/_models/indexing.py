"""NumPy's indexing rules, split into the slices to rebuild and what to pick from those."""

import operator
from typing import Any, NamedTuple

import numpy as np

from .._base.types import Array, Shape


class Selection(NamedTuple):
    rows: list[slice | Array]  # for each mode, the slices to rebuild
    key: tuple[Any, ...]  # gives the result from the rebuilt part
    points: Array | None  # the coordinates, if the key is just a list of entries


def select(key: Any, shape: Shape) -> Selection:
    rows: list[slice | Array] = []
    local: list[Any] = []
    picked = []
    for item in _one_item_per_mode(key, shape):
        if item is None or item is Ellipsis:
            local.append(item)
        elif isinstance(item, slice):
            rows.append(item)
            local.append(slice(None))
        else:
            picked.append(_in_range(item, len(rows), shape[len(rows)]))
            distinct, places = np.unique(picked[-1], return_inverse=True)
            rows.append(distinct)
            local.append(places.reshape(item.shape)[()])
    points = None
    if len(picked) == len(shape) and not any(item is None for item in local):
        try:
            points = np.array(np.broadcast_arrays(*picked))
        except ValueError as error:
            raise IndexError(str(error)) from None
    return Selection(rows, tuple(local), points)


def _one_item_per_mode(key: Any, shape: Shape) -> list[Any]:
    items = [_as_item(item) for item in (key if isinstance(key, tuple) else (key,))]
    ellipses = sum(item is Ellipsis for item in items)
    if ellipses > 1:
        raise IndexError("an index can have only one ellipsis")
    spare = len(shape) - sum(map(_modes_taken, items))
    if spare < 0:
        raise IndexError(f"{len(shape) - spare} indices are too many for {len(shape)} modes")
    expanded: list[Any] = []
    for item in items if ellipses or not spare else [*items, Ellipsis]:
        if item is Ellipsis:
            # Even an empty ellipsis keeps the index arrays on its two sides apart.
            expanded += [slice(None)] * spare or [Ellipsis]
        elif isinstance(item, np.ndarray) and item.dtype == bool:
            mode = sum(map(_modes_taken, expanded))
            if item.shape != shape[mode : mode + item.ndim]:
                raise IndexError(
                    f"a mask of shape {item.shape} does not match mode {mode} of {shape}"
                )
            expanded += item.nonzero()
        else:
            expanded.append(item)
    return expanded


def _as_item(item: Any) -> Any:
    if item is None or item is Ellipsis or isinstance(item, slice):
        return item
    array = np.asarray(item)
    if array.dtype == bool and array.ndim > 0:
        return array
    if array.dtype.kind not in "iu" and array.size > 0:
        raise IndexError(f"{item!r} is not an integer, a slice, a mask or an array of integers")
    return array.astype(np.int64)


def _modes_taken(item: Any) -> int:
    if item is None or item is Ellipsis:
        return 0
    return item.ndim if isinstance(item, np.ndarray) and item.dtype == bool else 1


def _in_range(indices: Array, mode: int, side: int) -> Array:
    outside = indices[(indices < -side) | (indices >= side)]
    if outside.size:
        index = operator.index(outside[0])
        raise IndexError(f"index {index} is out of range for mode {mode}, of length {side}")
    return np.asarray(indices % side)
