"""Selecting a part of a model: by NumPy's indexing rules, or by labels."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._base.types import Array, Shape
from .._data.labels.labelling import Labelling
from .._data.labels.selecting import Choice, ModeLabels, mode_titles
from .._data.lazy import LazyArray
from .._runtime.threads import using_threads
from .error import F

Rows = Sequence[slice | Array]  # some slices of each mode

MOST_AXES = 64  # of a NumPy array

_ALL = slice(None)
_INTEGERS = frozenset({int, np.int64, np.int32})
_PLAIN = _INTEGERS | {slice}


class Selection(NamedTuple):
    rows: Rows  # those to rebuild
    key: tuple[Any, ...]  # gives the result from the rebuilt part
    points: Array | None = None  # in place of both, the coordinates of a list of cells


def select(key: Any, shape: Shape, lists_cells: bool = False) -> Selection:
    items = _one_item_per_mode(key if isinstance(key, tuple) else (key,), shape)
    rows: list[slice | Array] = []
    local: list[Any] = []
    if lists_cells and _INTEGERS.issuperset(map(type, items)):
        return Selection((), (), np.array(list(map(_in_range, items, range(len(shape)), shape))))
    if lists_cells and all(type(item) is not slice and item is not None for item in items):
        given = [item for item in items if item is not Ellipsis]
        picked = list(map(_in_range, given, range(len(shape)), shape))
        try:
            return Selection((), (), np.array(np.broadcast_arrays(*picked)))
        except ValueError as error:
            raise IndexError(str(error)) from None
    for item in items:
        if type(item) is slice:
            rows.append(item)
            local.append(_ALL)
        elif item is None or item is Ellipsis:
            local.append(item)
        elif type(item := _in_range(item, len(rows), shape[len(rows)])) is int:
            rows.append(slice(item, item + 1))
            local.append(0)
        else:
            distinct, places = np.unique(item, return_inverse=True)
            rows.append(distinct)
            local.append(places.reshape(item.shape)[()])
    return Selection(rows, tuple(local))


def of_many_modes(block: Array, selection: Selection, shape: Shape) -> Array:
    """The result, from a block that came without its single slices as NumPy has too few axes.

    A run of integers indexes one axis as it would several, so NumPy's order of axes is kept.
    """
    lengths, sides, key = iter(lengths_of(selection.rows, shape)), [], list[Any]()
    for item in selection.key:
        if item is not None and item is not Ellipsis:
            side = next(lengths)
            if key and {type(item), type(key[-1])} <= _INTEGERS:
                continue
            sides.append(side)
        key.append(item)
    return block.reshape(sides)[tuple(key)]


def lengths_of(rows: Rows, shape: Shape) -> list[int]:
    sides = zip(shape, rows, strict=True)
    return [len(range(n)[r] if isinstance(r, slice) else r) for n, r in sides]


def _one_item_per_mode(key: tuple[Any, ...], shape: Shape) -> Sequence[Any]:
    if len(key) <= len(shape) and _PLAIN.issuperset(map(type, key)):
        return key + (_ALL,) * (len(shape) - len(key))
    items = list(map(_as_item, key))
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


def _in_range(indices: Any, mode: int, side: int) -> Any:
    """An int, or an array of them, counted from the start."""
    low = high = indices
    if type(indices) is np.ndarray:
        low, high = indices.min(initial=0), indices.max(initial=0)
    if low < -side or high >= side:
        index = low if low < -side else high
        raise IndexError(f"index {index} is out of range for mode {mode}, of length {side}")
    indices = indices % side if low < 0 else indices
    return indices if type(indices) is np.ndarray else int(indices)


def on_listed_rows(form: F, shape: Shape, coords: Array) -> tuple[F, Array]:
    """The same cells, in a model that is cut to their slices wherever those are fewer."""
    count, coords = coords.shape[1], coords.copy()
    for mode, side in enumerate(shape):
        if 0 < count < side:
            form, coords[mode] = form.on_rows(mode, coords[mode]), np.arange(count)
    return form, coords


def labels_by_mode(labelling: Labelling, shape: Shape) -> list[ModeLabels]:
    titles = mode_titles(labelling, len(shape))
    return [ModeLabels(labelling, mode, side, titles[mode]) for mode, side in enumerate(shape)]


def choices_by_label(modes: Sequence[ModeLabels], selection: Mapping[Any, Any]) -> list[Choice]:
    """`selection` goes from a mode's name or number to what `ModeLabels.chosen` takes."""
    keys = _by_mode([mode.title for mode in modes], selection)
    return [mode.chosen(keys.get(number, _ALL)) for number, mode in enumerate(modes)]


def _by_mode(titles: list[str], selection: Mapping[Any, Any]) -> dict[int, Any]:
    keys: dict[int, Any] = {}
    for name, key in selection.items():
        if name not in titles and name not in range(len(titles)):
            raise ValueError(f"there is no mode {name!r}; the modes are {', '.join(titles)}")
        mode = titles.index(name) if isinstance(name, str) else int(name)
        if keys.setdefault(mode, key) is not key:
            raise ValueError(f"the mode {titles[mode]} is selected twice")
    return keys


def fibre_of(mode: int, where: Mapping[Any, Any], shape: Shape, labelling: Labelling) -> list[Any]:
    """For each mode its slices: the one that `where` names, or the candidates of `mode`."""
    titles = mode_titles(labelling, len(shape))
    keys, rows = _by_mode(titles, where), list[Any]()
    for other, side in enumerate(shape):
        own: Any = _ALL
        if other in keys:
            own = ModeLabels(labelling, other, side, titles[other]).chosen(keys[other])
        if other == mode:
            own = own if own is _ALL else np.unique(own)
        elif type(own) is int:
            own = slice(own, own + 1)
        elif len(own := np.atleast_1d(np.arange(side)[own])) != 1:
            raise ValueError(
                f"top ranks the slices of {titles[mode]} at one label of every other mode, "
                f"but {titles[other]} has {len(own)}; choose one in `where`"
            )
        rows.append(own)
    return rows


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
