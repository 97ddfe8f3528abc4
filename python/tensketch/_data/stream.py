"""Tensors that arrive, or are read, a block at a time."""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, cast

import numpy as np

from .._base.checks import check_int, check_shape
from .._base.pickling import State, public
from .._base.types import Array, Shape
from .._numerics.blocks import corner, row_major_boxes
from .._numerics.linalg import memory_order
from .foreign import (
    as_real_array,
    dimensions_of,
    is_dask_array,
    labelling_of,
    transposed_array,
    unwrapped,
    with_checked_chunks,
)
from .labels.labelling import (
    Labelled,
    Labelling,
    check_labelling,
    labelling_as_state,
    matching_axes,
    state_as_labelling,
)
from .lazy import LazyArray
from .sparse_tensor import as_sparse

DEFAULT_MEMORY = 256 << 20


@public
class Stream(Labelled):
    """A tensor given as blocks, of which only one is held at a time. It is the sum of its blocks.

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

    Example:
        >>> frames = lambda: (((t, 0, 0), np.full((1, 20, 30), t)) for t in range(10))
        >>> ts.tucker(ts.Stream((10, 20, 30), frames), 1).report.error < 1e-12
        True
    """

    def __init__(
        self,
        shape: Sequence[int | None],
        blocks: Iterable[Any] | Callable[[], Iterable[Any]],
        *,
        memory: int = DEFAULT_MEMORY,
        mode_names: Sequence[str] | None = None,
        labels: Sequence[Any] | None = None,
    ) -> None:
        if not callable(blocks) and not isinstance(blocks, Iterable):
            raise TypeError(
                f"blocks must be an iterable or a function, not {type(blocks).__name__}"
            )
        self._shape = _open_shape(shape)
        self._blocks = blocks
        self._memory = check_int(memory, "memory", least=1)
        self._is_spent = False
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

        stream = cls(shape, blocks, memory=memory)
        stream._labelling = labelling or Labelling()
        return stream

    @property
    def shape(self) -> tuple[Any, ...]:
        """As it was given, so one length may be None."""
        return self._shape

    @property
    def _can_reread(self) -> bool:
        return callable(self._blocks) and not isinstance(self._blocks, Iterator)

    def _read(self) -> Iterator[tuple[Any, Any]]:
        """Each block, with its offset or None. Named modes go as in the first block with names."""
        names = self.mode_names

        def lined_up(item: Any, number: int) -> tuple[Any, Any]:
            nonlocal names
            block, offset = _block_and_offset(item, number)
            names = names or dimensions_of(block)
            axes = matching_axes(names, dimensions_of(block))
            return block if axes is None else transposed_array(block, axes), offset

        return map(lined_up, self._items(), itertools.count())

    def _transposed(self, axes: Sequence[int]) -> "Stream":
        """For a stream from `from_array`, whose blocks are arrays with offsets."""

        def blocks() -> Iterator[tuple[Shape, Array]]:
            for block, offset in self._read():
                yield tuple(offset[axis] for axis in axes), block.transpose(axes)

        stream = Stream([self.shape[axis] for axis in axes], blocks, memory=self._memory)
        stream._labelling = self._labelling.transposed(axes)
        return stream

    def _named(self, mode_names: Sequence[str]) -> "Stream":
        """The same blocks, of which those with named modes are put in this order."""
        once = itertools.chain.from_iterable(map(Stream._items, [self]))  # spends this one too
        stream = Stream(self.shape, self._items if self._can_reread else once, memory=self._memory)
        stream._labelling = Labelling(tuple(mode_names))
        return stream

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
        return vars(self) | labelling_as_state(self._labelling)

    def __setstate__(self, state: State) -> None:
        vars(self).update(
            {k: v for k, v in state.items() if k not in ("_coordinates", "_description")}
        )
        self._labelling = state_as_labelling(state, cast(Shape, self._shape))

    def __repr__(self) -> str:
        return f"Stream(shape={self.shape}, {'rereadable' if self._can_reread else 'read once'})"


def with_blocks(stream: Stream, shape: Sequence[int], blocks: Any) -> Stream:
    """A stream with the same labels and memory."""
    other = Stream(shape, blocks, memory=stream._memory)
    other._labelling = stream._labelling
    return other


def is_read_once(x: Any) -> bool:
    return isinstance(x, Stream) and not x._can_reread


def with_length(stream: Stream) -> Stream:
    """A length of None is found by a pass, if the stream can spare one."""
    if None not in stream.shape or is_read_once(stream):
        return stream
    mode, length = stream.shape.index(None), 0
    for block, offset in stream._read():
        # A block with too few modes is refused by name in the next pass.
        side = math.prod(np.shape(block)[mode : mode + 1])
        start = offset[mode] if np.size(offset) == len(stream.shape) > 1 else 0
        length = max(length, side + check_int(start, f"the offset in mode {mode}", least=0))
    if length == 0:
        raise ValueError(f"the stream has no blocks, so mode {mode} has length 0")
    return with_blocks(stream, [side or length for side in stream.shape], stream._items)


def _open_shape(shape: Any) -> tuple[int | None, ...]:
    if isinstance(shape, str) or not np.iterable(shape):
        return check_shape(shape)
    given = tuple(shape)
    if sum(side is None for side in given) > 1:
        raise ValueError(f"at most one mode may have length None, but the shape is {given}")
    sides = check_shape([1 if side is None else side for side in given])
    return tuple(None if own is None else side for own, side in zip(given, sides, strict=True))


def blocks_of(stream: Stream) -> Iterator[tuple[Any, Any]]:
    """Each block, with its offset or None."""
    return stream._read()


def can_reread(stream: Stream) -> bool:
    return stream._can_reread


def memory_of(stream: Stream) -> int:
    return stream._memory


def transposed_stream(stream: Stream, axes: Sequence[int]) -> Stream:
    return stream._transposed(axes)


def named_stream(stream: Stream, mode_names: Sequence[str]) -> Stream:
    return stream._named(mode_names)


def _block_and_offset(item: Any, number: int) -> tuple[Any, Any]:
    if isinstance(item, tuple | list) and len(item) == 2:
        return item[1], item[0]
    if (sparse := as_sparse(item)) is not None:
        return sparse, None
    raise TypeError(
        f"block {number} must be a pair (offset, array) or a SparseTensor, "
        f"not {type(item).__name__}"
    )
