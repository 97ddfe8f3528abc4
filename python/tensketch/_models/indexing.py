"""Selecting a part of a model: by NumPy's indexing rules, or by labels."""

import operator
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._base.types import Array, Shape
from .._data.labels.labelling import Labelling
from .._data.labels.selecting import Choice, ModeLabels, mode_titles
from .._data.lazy import LazyArray
from .._runtime.threads import using_threads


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


def labels_by_mode(labelling: Labelling, shape: Shape) -> list[ModeLabels]:
    titles = mode_titles(labelling, len(shape))
    return [ModeLabels(labelling, mode, side, titles[mode]) for mode, side in enumerate(shape)]


def choices_by_label(modes: Sequence[ModeLabels], selection: Mapping[Any, Any]) -> list[Choice]:
    """`selection` goes from a mode's name or number to what `ModeLabels.chosen` takes."""
    numbers: dict[Any, int] = {mode.title: number for number, mode in enumerate(modes)}
    numbers |= {number: number for number in range(len(modes))}
    keys: dict[int, Any] = {}
    for name, key in selection.items():
        if name not in numbers:
            titles = ", ".join(mode.title for mode in modes)
            raise ValueError(f"there is no mode {name!r}; the modes are {titles}")
        if keys.setdefault(numbers[name], key) is not key:
            raise ValueError(f"the mode {modes[numbers[name]].title} is selected twice")
    return [mode.chosen(keys.get(number, slice(None))) for number, mode in enumerate(modes)]


def lazy_part(
    rebuild: Callable[[Sequence[Array]], Array],
    dtype: np.dtype[Any],
    labelling: Labelling,
    choices: Sequence[Choice],
) -> LazyArray:
    """A mode of which one slice is chosen is dropped."""
    kept = [mode for mode, choice in enumerate(choices) if np.ndim(choice)]
    rows = list(map(np.atleast_1d, choices))

    def read(box: tuple[slice, ...]) -> Array:
        runs = dict(zip(kept, box, strict=True))
        picked = [indices[runs.get(mode, slice(None))] for mode, indices in enumerate(rows)]
        with using_threads():
            return rebuild(picked).reshape([len(picked[mode]) for mode in kept])

    shape = tuple(len(rows[mode]) for mode in kept)
    return LazyArray(shape, dtype, None, read, labelling.taken(rows).transposed(kept))
