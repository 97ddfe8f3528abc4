"""Tensors that arrive, or are read, a block at a time."""

import functools
import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, cast

import numpy as np

from .._base.checks import check_flag, check_int, check_open_shape, check_shape
from .._base.pickling import State, public
from .._base.types import Array, Shape
from .._numerics.blocks import corner, row_major_boxes
from .._numerics.linalg import memory_order
from .._runtime.processes import ALONE, Processes
from .._runtime.steps import count_work
from .foreign import (
    as_real_array,
    is_dask_array,
    labelling_mark,
    labelling_of,
    unwrapped,
    with_checked_chunks,
    with_mask,
)
from .labels.alignment import Alignment, Placement
from .labels.labelling import (
    Labelled,
    Labelling,
    check_labelling,
    labelling_as_state,
    matching_axes,
    relabelled,
    state_as_labelling,
)
from .lazy import LazyArray
from .sparse_tensor import SparseTensor, as_sparse

# The bytes that a method may spend on a stream, unless the user says otherwise.
DEFAULT_MEMORY = 256 << 20
# How many labelled blocks a stream remembers the places of, to save time in its next pass.
_MOST_REMEMBERED = 10_000


@public
class Stream(Labelled):
    """A tensor given as blocks, of which only one is held at a time.

    Dense blocks must hold each cell once. Sparse blocks are added up, with zeros elsewhere. Blocks
    with names and labels, such as DataArrays, are lined up with the stream's or with each other.

    Cost: making a stream reads nothing. Each pass of a method reads every block once.

    Args:
        shape: The shape of the whole tensor. One mode may have length None, and then ends where
            the blocks do. If they can be read only once, that needs the default `ts.tucker`, and
            dense slabs in order along that mode. Otherwise it costs one more pass.
        blocks: Each is a pair (offset, array), where `offset` is the place of the array's first
            entry, or a SparseTensor with coordinates in the whole. An iterable of them can be read
            once. A function that returns such an iterable can be read again.
        memory: The bytes that a method may spend to save passes over the blocks.
        mode_names: A name for each mode, which the model keeps.
        labels: For each mode, a label for each slice, or None.
        summed: Add up dense blocks too: they may overlap, and cells that none holds are zeros.

    Example:
        >>> frames = lambda: (((t, 0, 0), np.full((1, 20, 30), t)) for t in range(10))
        >>> ts.tucker(ts.Stream((10, 20, 30), frames), 1).report.error < 1e-12
        True
    """

    _is_summed = False
    _seen: Alignment | None = None  # the labels that the blocks of the last pass had
    _placements: Sequence[tuple[Any, Placement]] = ()  # of its first blocks, each under a mark

    def __init__(
        self,
        shape: Sequence[int | None],
        blocks: Iterable[Any] | Callable[[], Iterable[Any]],
        *,
        memory: int = DEFAULT_MEMORY,
        mode_names: Sequence[str] | None = None,
        labels: Sequence[Any] | None = None,
        summed: bool = False,
    ) -> None:
        if not callable(blocks) and not isinstance(blocks, Iterable):
            raise TypeError(
                f"blocks must be an iterable or a function, not {type(blocks).__name__}"
            )
        self._shape = check_open_shape(shape)
        self._blocks = blocks
        self._memory = check_int(memory, "memory", least=1)
        self._is_spent = False
        check_flag(summed, "summed")
        self._is_summed = summed
        self._labelling = check_labelling(cast(Shape, self._shape), mode_names, labels)

    @classmethod
    def from_array(cls, array: Any, *, memory: int = DEFAULT_MEMORY) -> "Stream":
        """Read an array that is larger than memory in blocks.

        The decompositions do this by themselves, at the default `memory`.

        Args:
            array: A memory map, or a Zarr, h5py, netCDF4 or xarray array.
            memory: The bytes that may be spent. A block is a whole number of chunks, and takes at
                most a quarter of this as float64, unless one chunk is larger.

        Returns:
            A stream that can be read any number of times.
        """
        shape, labelling = check_shape(array.shape), labelling_of(array)
        array = unwrapped(array)
        array = with_checked_chunks(array) if is_dask_array(array) else array
        cells = max(check_int(memory, "memory", least=1) // 32, 1)
        chunk = getattr(array, "chunks", None) or (1,) * len(shape)
        units = [side if isinstance(side, int) else max(side) for side in chunk]
        layout = array.layout if isinstance(array, LazyArray) else None
        order = memory_order(array) if isinstance(array, np.ndarray) else layout

        def blocks() -> Iterator[tuple[Shape, Array]]:
            grid = tuple(-(-side // unit) for side, unit in zip(shape, units, strict=True))
            for part in row_major_boxes(grid, max(cells // math.prod(units), 1), order):
                box = tuple(
                    slice(run.start * unit, min(run.stop * unit, side))
                    for run, unit, side in zip(part, units, shape, strict=True)
                )
                yield corner(box), as_real_array(array[box], "the tensor", corner(box))

        return relabelled(cls(shape, blocks, memory=memory), labelling or Labelling())

    @property
    def shape(self) -> tuple[Any, ...]:
        """As it was given, so one length may be None."""
        return self._shape

    @property
    def _can_reread(self) -> bool:
        return callable(self._blocks) and not isinstance(self._blocks, Iterator)

    def _items(self) -> Iterator[Any]:
        if callable(self._blocks) and self._can_reread:
            return iter(self._blocks())
        if self._is_spent:
            raise ValueError(
                "this stream has been read already; to read it again, "
                "give Stream a function that returns the blocks"
            )
        self._is_spent = isinstance(self._blocks, Iterator)
        assert isinstance(self._blocks, Iterable)
        return iter(self._blocks)

    def __getstate__(self) -> State:
        return vars(self) | labelling_as_state(self._labelling) | {"_seen": None, "_placements": ()}

    def __setstate__(self, state: State) -> None:
        vars(self).update(
            {k: v for k, v in state.items() if k not in ("_coordinates", "_description")}
        )
        self._labelling = state_as_labelling(state, cast(Shape, self._shape))

    def __repr__(self) -> str:
        return f"Stream(shape={self.shape}, {'rereadable' if self._can_reread else 'read once'})"


def blocks_of(
    stream: Stream, processes: Processes | None = ALONE, is_part: bool = False
) -> Iterator[tuple[Any, Shape]]:
    """Each block, lined up by its labels, with its offset.

    After the last, the blocks of all the `processes` are checked together. None skips that. A
    stream that `is_part` of a tensor may leave cells out.
    """
    alignment = stream._seen = Alignment(stream.shape, stream._labelling)
    boxes: list[Box] = []
    has_zeros, has_labels = is_part or stream._is_summed, False
    # While the labels repeat those of the last pass, the blocks go where they went then.
    placements = list[tuple[Any, Placement]]()
    earlier, stream._placements = iter(stream._placements), placements

    def placed(item: Any, number: int) -> tuple[Any, Shape]:
        nonlocal has_zeros, has_labels, earlier
        given, offset = _block_and_offset(item, number)
        start, sparse = check_offset(offset, len(stream.shape)), as_sparse(given)
        block = with_mask(given) if sparse is None else sparse
        mark, is_sparse = labelling_mark(given), sparse is not None
        if mark is not None or any(labelling_of(given) or ()):
            known, placement = next(earlier, (None, None))
            if placement is None or mark is None or known != (mark, start, is_sparse):
                placement = alignment.placed(labelling_of(given), block.shape, start, is_sparse)
                earlier = iter(())
            if mark is not None and len(placements) == number < _MOST_REMEMBERED:
                placements.append(((mark, start, is_sparse), placement))
            block, has_labels = moved(block, alignment.record(placement)), True
        sides = list(block.shape)
        if len(sides) != len(start) or is_sparse:
            has_zeros = True  # a wrong shape is refused by the reader
        elif processes is not None and not stream._is_summed and all(sides):
            add_box(boxes, start, tuple(sides))
        # What is no array stays as it was given, so that the error can name it.
        return block if sides else given, start

    yield from map(placed, stream._items(), itertools.count())
    if processes is not None:
        mine = boxes, has_zeros, alignment if has_labels else None
        all_boxes, have_zeros, alignments = zip(*processes.gather(mine), strict=True)
        if len(labelled := list(filter(None, alignments))) > 1:
            functools.reduce(Alignment.merged, labelled)
        check_coverage(list(itertools.chain(*all_boxes)), stream.shape, any(have_zeros))


def moved(x: Any, placement: Placement) -> Any:
    """An array, a SparseTensor or a stream, as it lies in the whole."""
    if placement.is_in_place:
        return x
    if not isinstance(x, SparseTensor | Stream):
        return placement.of_array(x)
    axes, places = placement.axes or range(len(x.shape)), placement.places
    shape = [x.shape[axis] for axis in axes]
    if isinstance(x, SparseTensor):
        coords = list(x.coords[list(axes)])
        for mode, to in places.items():
            coords[mode], shape[mode] = to[coords[mode]], int(to.max()) + 1
        return SparseTensor(coords, x.values, shape)
    for mode in places:
        raise ValueError(
            f"the labels of mode {mode} are in another order than before, and data that is read "
            "in blocks cannot be reordered; select them in the same order first"
        )

    def turned(block: Any, offset: Shape) -> tuple[Shape, Any]:
        is_block = len(getattr(block, "shape", ())) == len(shape)
        return tuple(offset[a] for a in axes), moved(block, placement) if is_block else block

    def blocks() -> Iterator[tuple[Shape, Any]]:
        return itertools.starmap(turned, blocks_of(x, None))

    stream = with_blocks(x, shape, blocks if x._can_reread else blocks())
    return relabelled(stream, x._labelling.transposed(axes))


def stream_like(stream: Stream, like: Labelling, shape: Sequence[int | None]) -> Stream:
    """The stream with its modes as in `like`, whose labels its blocks are then lined up with.

    Only a mode that has no labels of its own, and the length in `shape`, takes those labels.
    """
    if len(stream.shape) != len(shape) or not any(like):
        return stream
    own, axes = stream._labelling, matching_axes(like.mode_names, stream.mode_names)
    sources = [(own, axis) for axis in range(len(shape))]
    for mode, axis in enumerate(axes or range(len(shape))):
        if own.texts(axis) is None and stream.shape[axis] == shape[mode]:
            sources[axis] = like, mode
    once = itertools.chain.from_iterable(map(Stream._items, [stream]))  # spends that one too
    seeded = with_blocks(stream, stream.shape, stream._items if stream._can_reread else once)
    relabelled(
        seeded, own.with_modes(sources)._replace(mode_names=own.mode_names or like.mode_names)
    )
    return cast(Stream, moved(seeded, Placement(axes, {}, like, {})))


def seen_labelling(stream: Stream, shape: Shape) -> Labelling:
    """After a pass: the stream's own names and labels, and those that its blocks had."""
    return stream._labelling if stream._seen is None else stream._seen.completed(shape)


def as_seen(stream: Stream, shape: Shape) -> Stream:
    """After a pass: a stream whose later passes keep the order that this one gave its slices."""
    again, seen = with_blocks(stream, shape, stream._items), seen_labelling(stream, shape)
    if shape == stream.shape:
        again._placements = [(m, p._replace(labelling=seen)) for m, p in stream._placements]
    return relabelled(again, seen)


def with_blocks(stream: Stream, shape: Sequence[int | None], blocks: Any) -> Stream:
    """A stream with the same labels and settings."""
    other = Stream(shape, blocks, memory=stream._memory, summed=stream._is_summed)
    return relabelled(other, stream._labelling)


def is_read_once(x: Any) -> bool:
    return isinstance(x, Stream) and not x._can_reread


def with_length(stream: Stream) -> Stream:
    """A length of None is found by a pass, if the stream can spare one."""
    if None not in stream.shape or is_read_once(stream):
        return stream
    count_work(passes=1)
    mode, length = stream.shape.index(None), 0
    for block, offset in blocks_of(stream, None):
        # A block with too few modes is refused by name in the next pass.
        length = max(length, offset[mode] + math.prod(np.shape(block)[mode : mode + 1]))
    if length == 0:
        raise ValueError(f"the stream has no blocks, so mode {mode} has length 0")
    return as_seen(stream, tuple(side or length for side in stream.shape))


def memory_of(stream: Stream) -> int:
    return stream._memory


def check_offset(offset: Any, order: int) -> Shape:
    if offset is None:
        return (0,) * order
    if not hasattr(offset, "__len__") or len(offset) != order:
        raise ValueError(f"an offset needs an index for each of the {order} modes, not {offset!r}")
    return tuple(
        check_int(index, f"the offset in mode {m}", least=0) for m, index in enumerate(offset)
    )


def _block_and_offset(item: Any, number: int) -> tuple[Any, Any]:
    if isinstance(item, tuple | list) and len(item) == 2:
        return item[1], item[0]
    if (sparse := as_sparse(item)) is not None:
        return relabelled(sparse, labelling_of(item) or Labelling()), None
    raise TypeError(
        f"block {number} must be a pair (offset, array) or a SparseTensor, "
        f"not {type(item).__name__}"
    )


Box = tuple[Shape, Shape]  # the first index in each mode, and one past the last

_REMEDY = "if blocks are to be added up, with zeros where there are none, give Stream summed=True"


def add_box(boxes: list[Box], start: Shape, sides: Shape) -> None:
    """A box that extends the last one is joined to it, so that slabs in order take no memory."""
    end = tuple(at + side for at, side in zip(start, sides, strict=True))
    if boxes:
        first, last = boxes[-1]
        apart = [m for m in range(len(end)) if (first[m], last[m]) != (start[m], end[m])]
        if len(apart) == 1 and last[apart[0]] == start[apart[0]]:
            start = boxes.pop()[0]
    boxes.append((start, end))


def shared_cell(boxes: Sequence[Box]) -> Shape | None:
    """A cell that lies in two of the boxes, if there is one."""
    if len(boxes) < 2:
        return None
    starts, ends = np.moveaxis(np.array(boxes), 1, 0)
    # Sweep along the mode that tells the boxes apart best.
    mode = max(range(starts.shape[1]), key=lambda m: len(np.unique(starts[:, m])))
    order = np.argsort(starts[:, mode], kind="stable")
    starts, ends = starts[order], ends[order]
    reach = np.searchsorted(starts[:, mode], ends[:, mode])
    for box in np.flatnonzero(reach > np.arange(1, len(reach) + 1)):
        near = slice(box + 1, reach[box])
        meets = ((starts[near] < ends[box]) & (ends[near] > starts[box])).all(axis=1)
        if meets.any():
            return tuple(np.maximum(starts[box], starts[near][meets.argmax()]).tolist())
    return None


def check_coverage(boxes: Sequence[Box], shape: Sequence[int | None], has_zeros: bool) -> None:
    """With `has_zeros`, as beside sparse blocks, the boxes need not hold every cell."""
    if (cell := shared_cell(boxes)) is not None:
        raise ValueError(f"dense blocks of the stream overlap, as at {cell}; {_REMEDY}")
    ends = [max((end[mode] for _, end in boxes), default=0) for mode in range(len(shape))]
    cells = math.prod(side or end for side, end in zip(shape, ends, strict=True))
    held = sum(math.prod(b - a for a, b in zip(*box, strict=True)) for box in boxes)
    if held < cells and not has_zeros:
        raise ValueError(
            f"the stream ended when its blocks had covered {held:,} of its {cells:,} cells; "
            f"correct its shape, or {_REMEDY}"
        )
