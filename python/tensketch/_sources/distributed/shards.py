"""Making the ranks' shards parts of one tensor: one shape, one set of labels, one kind."""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from ..._base.types import Array, Shape
from ..._data.foreign import labelling_of
from ..._data.frames import Entries
from ..._data.labels.axis import axis_positions
from ..._data.labels.coordinates import Coordinate
from ..._data.labels.labelling import (
    Labelling,
    TypedLabels,
    check_labelling,
    matching_axes,
    packed,
    relabelled,
)
from ..._data.labels.matching import canonical_texts
from ..._data.lazy import LazyArray, run_of
from ..._data.observed import Observed, weights_of
from ..._data.sparse_tensor import SparseTensor
from ..._data.stream import Stream, blocks_of
from ..._numerics.linalg import memory_order
from ..._runtime.checkpoint import digest
from ..._runtime.processes import Processes

_BARE_ARRAYS = (
    "several ranks passed a dense array, and nothing says where each lies in the whole; pass the "
    "path of one .npy file, what ts.read(path, comm=comm) gives, None on all ranks but one, or "
    "ts.Stream(whole_shape, lambda: [(offset, array)])"
)


class ArrayShard(Stream):
    whole: Array | LazyArray  # every rank can read all of it


def own_slab(array: Array | LazyArray, number: int, count: int) -> Stream:
    """One of `count` runs of the slowest mode that is long enough, as a shard of the array."""
    order = array.layout if isinstance(array, LazyArray) else memory_order(array)
    axis = next((a for a in order or range(array.ndim) if array.shape[a] >= count), 0)
    start, end = (array.shape[axis] * n // count for n in (number, number + 1))
    run = (slice(None),) * axis + (slice(start, end),)
    mine = run_of(array, axis, start, end) if isinstance(array, LazyArray) else array[run]

    def blocks() -> Iterator[tuple[Shape, Array]]:
        for block, offset in blocks_of(Stream.from_array(mine), None) if mine.size else ():
            yield (*offset[:axis], start + offset[axis], *offset[axis + 1 :]), block

    shard = relabelled(ArrayShard(array.shape, blocks), labelling_of(array) or Labelling())
    shard.whole = array
    return shard


def united(
    shard: Any, labelling: Labelling, processes: Processes, is_array: bool = False
) -> tuple[Any, Shape, Labelling]:
    """This rank's shard in the numbering of the whole, with the whole's shape and labels.

    Ranks that read their own tables number their own labels. The whole has every rank's labels,
    in the order that one process would give them. A shard of None holds nothing. One that
    `is_array` is dense and has no offset, so only its labels can place it.
    """
    mine = None if shard is None else (shard.shape, labelling.mode_names, _marks(labelling))
    facts, are_arrays = zip(*processes.gather((mine, is_array)), strict=True)
    held = {number: theirs for number, theirs in enumerate(facts) if theirs}
    if not held:
        raise ValueError("every rank passed None, so the tensor has no shape")
    first, (shape, names, marks) = next(iter(held.items()))
    is_alike = all(theirs == held[first] for theirs in held.values())
    if sum(are_arrays) > 1 and (is_alike or not any(theirs[2] for theirs in held.values())):
        raise ValueError(_BARE_ARRAYS)
    if is_alike:
        if len(held) < processes.count and (names or marks):
            given = labelling if processes.number == first else Labelling()
            labelling = processes.gather(given)[first]
        return shard, shape, labelling

    names = next((theirs[1] for theirs in held.values() if theirs[1]), None)
    axes = list(matching_axes(names, labelling.mode_names) or range(len(mine[0] if mine else ())))
    turned = mine and (tuple(mine[0][axis] for axis in axes), labelling.transposed(axes))
    everyone = {number: theirs for number, theirs in enumerate(processes.gather(turned)) if theirs}
    shapes = {number: sides for number, (sides, _) in everyone.items()}
    _require_same(shapes, [len(sides) for sides in shapes.values()])
    sides, labels, moves = [], [], []
    for mode in range(len(shape)):
        known = {n: theirs for n, (_, theirs) in everyone.items() if theirs.texts(mode) is not None}
        whole, places = _united_labels(known, mode) if known else (None, {})
        if len(known) < len(everyone):
            _require_same(shapes, [theirs[mode] for theirs in shapes.values()])
            if places:
                raise ValueError(f"the ranks' labels of mode {mode} differ, and some have none")
        sides.append(shapes[first][mode] if whole is None else len(whole.texts))
        labels.append(whole)
        moves.append(places)
    shape, described = tuple(sides), everyone[first][1]
    if sum(are_arrays) > 1:
        _require_tiling({n: sides for n, sides in shapes.items() if are_arrays[n]}, moves, shape)
    labelling = check_labelling(shape, names, labels).with_attributes(
        described.name, described.attrs, described.coordinate_attrs or ()
    )
    if shard is not None and (axes != sorted(axes) or any(moves)):
        own = [places.get(processes.number) for places in moves]
        shard = _renumbered(shard, axes, own, shape, labelling)
    return shard, shape, labelling


def _require_tiling(shapes: dict[int, Shape], moves: list[dict[int, Array]], shape: Shape) -> None:
    """Arrays that are placed by their labels must hold each cell once."""
    overlap = any(
        all(not places or np.intersect1d(places[a], places[b]).size for places in moves)
        for a, b in itertools.combinations(shapes, 2)
    )
    if overlap or sum(map(math.prod, shapes.values())) != math.prod(shape):
        raise ValueError(f"{_BARE_ARRAYS}; by their labels, these overlap or leave cells out")


def _marks(labelling: Labelling) -> tuple[int | None, ...] | None:
    """Labels may be many, so they are sent only where these differ."""
    if labelling.labels is None:
        return None
    return tuple(None if texts is None else digest([packed(texts)]) for texts in labelling.labels)


def _require_same(shapes: dict[int, Shape], sizes: Sequence[int]) -> None:
    first = next(iter(shapes))
    for number, size in zip(shapes, sizes, strict=True):
        if size != sizes[0]:
            raise ValueError(
                f"the shards have shape {shapes[first]} on rank {first}, but {shapes[number]} on "
                f"rank {number}; give each the shape of the whole tensor"
            )


def _united_labels(known: dict[int, Labelling], mode: int) -> tuple[TypedLabels, dict[int, Array]]:
    """A mode's labels, and where each rank's slices go unless all stay."""
    lists = [np.asarray(labelling.texts(mode)) for labelling in known.values()]
    typed = [labelling.coordinate(mode) for labelling in known.values()]
    if all(np.array_equal(texts, lists[0]) for texts in lists):
        return TypedLabels(lists[0], typed[0]), {}
    texts, values = np.concatenate(lists), _joined(typed)
    keys = canonical_texts(texts) if values is None else values.values
    _, firsts, places = np.unique(keys, return_index=True, return_inverse=True)
    if values is None and (positions := axis_positions(texts[firsts])) is not None:
        order = np.argsort(positions, kind="stable")
        firsts, places = firsts[order], np.argsort(order)[places]
    parts = np.split(places, np.cumsum([len(texts) for texts in lists[:-1]]))
    if any(len(np.unique(part)) < len(part) for part in parts):
        raise ValueError(
            f"the ranks' labels of mode {mode} differ, and one rank has a label twice, so the "
            "shards cannot be lined up; make the labels distinct"
        )
    whole = TypedLabels(texts[firsts], values and values.taken(firsts))
    return whole, dict(zip(known, parts, strict=True))


def _joined(typed: Sequence[Coordinate | None]) -> Coordinate | None:
    """The ranks' labels in their first type, one after another, if that is one type."""
    given = [coordinate for coordinate in typed if coordinate is not None]
    kinds = {(c.values.dtype.kind, c.form, c.detail) for c in given}
    is_number = {kind for kind, _, _ in kinds} == {"i", "f"}
    if is_number and all(np.abs(c.values).max() < 2**53 for c in given):
        kinds = {("f", form, detail) for _, form, detail in kinds}
    if len(given) < len(typed) or len(kinds) > 1:
        return None
    return given[0]._replace(values=np.concatenate([c.values for c in given]))


def _renumbered(
    shard: Any, axes: list[int], moves: list[Array | None], shape: Shape, labelling: Labelling
) -> SparseTensor | Observed:
    if isinstance(shard, np.ndarray):
        shard = SparseTensor(np.nonzero(shard), shard[shard != 0], shard.shape)
    if not isinstance(shard, SparseTensor | Observed):
        raise ValueError(
            "the ranks' labels or their order of modes differ, and a stream cannot be renumbered; "
            "give every rank's stream the labels of the whole tensor"
        )
    coords = shard.coords
    moved = [coords[a] if to is None else to[coords[a]] for a, to in zip(axes, moves, strict=True)]
    kind: Any = type(shard)
    return Entries(moved, shard.values, shape, labelling, weights=weights_of(shard)).as_tensor(kind)
