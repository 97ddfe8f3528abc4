"""One pass over a stream, on one process or several: it sums the blocks' sketches and energies."""

import functools
import itertools
import math
import zlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from ..._base.checks import MAX_SIDE
from ..._base.memory import require_memory
from ..._base.types import Array, Shape
from ..._data.foreign import as_real_array
from ..._data.sparse_tensor import SparseTensor, as_sparse, coo_of
from ..._data.stream import (
    Box,
    Stream,
    add_box,
    as_seen,
    blocks_of,
    check_offset,
    is_read_once,
    memory_of,
    shared_cell,
)
from ..._runtime.checkpoint import Checkpoint
from ..._runtime.processes import ALONE, Processes
from ..._runtime.steps import count_work, no_pass
from ..distributed.partitioning import in_even_runs
from ..linear_sketches import Term, few_rows, place_of, whole_shape
from ..memory.dense import DenseSource
from ..memory.sparse import SparseSource
from ..protocol import LinearSketch, PassCost, entry_count

Block = DenseSource | SparseSource

# Summing repeats across blocks may take this many passes. Past that, errors are estimated.
_MAX_MERGING_PASSES = 16


class BlockStatistics:
    def __init__(self) -> None:
        self._energies: list[tuple[float, float]] = []
        self._boxes: list[Box] = []
        self._dtypes: set[np.dtype[np.floating]] = set()
        self.entries = 0
        self.shapes: set[Shape] = set()  # of the dense blocks
        self.dense_cells = 0
        self.first_shape: Shape | None = None

    def add(self, piece: Block) -> None:
        self._dtypes.add(piece.dtype)
        slices = list(map(piece.slices, range(len(piece.shape))))
        start, sides = (int(s[0]) for s in slices), (int(s[-1] - s[0]) + 1 for s in slices)
        add_box(self._boxes, tuple(start), tuple(sides))
        if piece.energy > 0:
            self._energies.append((piece.energy, piece.scale))
        self.first_shape = self.first_shape or piece.extents
        if isinstance(piece, DenseSource):
            self.shapes.add(piece.shape)
            self.dense_cells += piece.cost.numbers
            self.entries += piece.cost.numbers
        else:
            self.entries += entry_count(piece)

    @classmethod
    def combined(cls, parts: Sequence["BlockStatistics"]) -> "BlockStatistics":
        whole = cls()
        for part in parts:
            whole._energies += part._energies
            whole._boxes += part._boxes
            whole._dtypes |= part._dtypes
            whole.shapes |= part.shapes
            whole.entries += part.entries
            whole.dense_cells += part.dense_cells
            whole.first_shape = whole.first_shape or part.first_shape
        return whole

    @property
    def dtype(self) -> np.dtype[np.floating]:
        return np.result_type(*self._dtypes or [np.float64])

    @property
    def scale(self) -> float:
        return min((scale for _, scale in self._energies), default=1.0)

    @property
    def block_energy(self) -> float:
        """The tensor's energy, if no two blocks share an entry."""
        common = self.scale
        return math.fsum(energy * (common / scale) ** 2 for energy, scale in self._energies)

    def blocks_may_overlap(self) -> bool:
        return shared_cell(self._boxes) is not None

    def merged_energy(
        self, pieces: Callable[[], Iterator[Block]], shape: Shape, memory: int, processes: Processes
    ) -> float | None:
        """The energy with repeats summed, a fraction of the coordinates in each pass."""
        passes = math.ceil(
            self.entries * (20 * len(shape) + 56) / (processes.count * max(memory, 64 << 20))
        )
        if passes > _MAX_MERGING_PASSES:
            return None
        total = 0.0
        for number in range(passes):
            coords, values = [np.zeros((len(shape), 0), np.int64)], [np.zeros(0)]
            for piece in pieces():
                places, numbers = piece.entries()
                # Odd multipliers scatter regular patterns of coordinates over the passes.
                mixed = sum(row * (2654435761 + 40502 * mode) for mode, row in enumerate(places))
                mine = (np.asarray(mixed) >> 7) % passes == number
                coords.append(places[:, mine])
                values.append(numbers[mine].astype(np.float64) * self.scale)
            held = SparseTensor(np.hstack(coords), np.concatenate(values), shape)
            total += in_even_runs(held, processes).norm() ** 2
        return processes.total(total)


class StandIn(DenseSource):
    """One zero, sketched where there is no block so that the sums have their shapes."""

    def __init__(self, order: int) -> None:
        super().__init__(np.zeros((1,) * order))


def as_piece(block: Any, offset: Any, shape: Sequence[int | None]) -> Block | None:
    """None stands for a block with no entries. A side of None has no limit."""
    data = checked_block(block, start := check_offset(offset, len(shape)), shape)
    return None if data is None else piece_at(data, start)


@no_pass
def piece_at(data: Array | SparseTensor, start: Shape) -> Block:
    if isinstance(data, np.ndarray):
        return DenseSource(data, start)
    return SparseSource(data, offset=start)


def checked_block(
    block: Any, start: Shape, shape: Sequence[int | None]
) -> Array | SparseTensor | None:
    sparse = as_sparse(block)
    data = as_real_array(block, "a block", start) if sparse is None else sparse
    if data.ndim != len(shape):
        raise ValueError(
            f"a block has shape {data.shape}, but the tensor has {len(shape)} modes; "
            "a single slice needs its axis of length 1, as in block[np.newaxis]"
        )
    if isinstance(data, np.ndarray):
        ends = data.shape
    else:
        ends = tuple(int(slices[-1]) + 1 if len(slices) else 0 for slices in coo_of(data).slices)
    if 0 in ends:
        return None
    for mode, (first, end, side) in enumerate(zip(start, ends, shape, strict=True)):
        if first + end > (side or MAX_SIDE):
            raise ValueError(
                f"the block at offset {start} reaches index {first + end - 1} in mode {mode}, "
                f"which has length {side}"
            )
    return data


def is_linear(sketch: LinearSketch) -> bool:
    return not isinstance(sketch, Term) or sketch.is_linear


class Totals:
    """In float64, and with each piece's own scale undone."""

    def __init__(self) -> None:
        self.arrays: list[Array] = []
        self.are_unfoldings: list[bool] = []
        self.statistics = BlockStatistics()

    @no_pass  # a block is only a part of the data
    def add(self, piece: Block, sketches: Sequence[LinearSketch], shape: Shape) -> None:
        for number, sketch in enumerate(sketches):
            if number < len(self.arrays) and (rows := few_rows(sketch, piece)) is not None:
                self.arrays[number][rows[0]] += rows[1]
                continue
            answer = sketch.apply(piece)
            term = answer if isinstance(answer, np.ndarray) else answer.to_dense()
            if number == len(self.arrays):
                sides = whole_shape(sketch.placed, term.shape, shape)
                require_memory(8 * math.prod(sides), "a sketch of the stream", "lower rank")
                self.arrays.append(np.zeros(sides))
                self.are_unfoldings.append(term is not answer)
            if piece.scale != 1 and is_linear(sketch):
                term = np.divide(term, piece.scale, dtype=np.float64)
            self.arrays[number][place_of(piece, sketch.placed, term.shape)] += term


def combined(*parts: Totals) -> Totals:
    """The parts are left as they are."""
    total = Totals()
    total.arrays = [
        sum(arrays[1:], arrays[0].copy()) for arrays in zip(*(p.arrays for p in parts), strict=True)
    ]
    total.are_unfoldings = parts[0].are_unfoldings
    total.statistics = BlockStatistics.combined([part.statistics for part in parts])
    return total


class StreamPasses:
    fingerprint = "a stream"  # its blocks are checked as they are read

    def __init__(
        self,
        stream: Stream,
        processes: Processes,
        checkpoint: Checkpoint,
        on_block: Callable[[], None],
    ) -> None:
        self._stream = stream
        self._processes = processes
        self._checkpoint = checkpoint
        self._on_block = on_block
        self._is_first = True
        self.shape = stream.shape
        self.can_reread = not any(processes.gather(is_read_once(stream)))
        self.memory = min(processes.gather(memory_of(stream)))  # bytes to spend on saving passes
        self.cost = PassCost(math.prod(self.shape), True, processes.is_mpi, memory=self.memory)

    def run(self, sketches: Sequence[LinearSketch]) -> Totals:
        processes, checkpoint, stage = self._processes, self._checkpoint, self._checkpoint.stage()
        # The first pass reads even the blocks that are done, to see that they are the same.
        is_first, self._is_first = self._is_first, False
        checks = is_first and checkpoint.is_on
        totals, done, marks = stage.resumed(Totals(), 0, [0] * processes.count)
        if done is None and not checks:
            return totals
        pieces, mark = pieces_of(self._stream, processes if is_first else None), 0
        for piece in itertools.islice(pieces, done):
            mark = marked(piece, mark) if checks else 0
        if processes.gather(mark) != marks:
            checkpoint.refuse("the data differs")
        if done is None:
            return totals

        for piece in pieces:
            totals.statistics.add(piece)
            totals.add(piece, sketches, self.shape)
            done, mark = done + 1, marked(piece, mark) if checks else 0
            del piece  # or two blocks would be held while the next is made
            if checkpoint.is_due and processes.count == 1:
                stage.save(totals, done, [mark])
            self._on_block()
        if is_first and self.can_reread:
            self._stream = as_seen(self._stream, self.shape)
        if done == 0:
            totals.add(StandIn(len(self.shape)), sketches, self.shape)
        totals.arrays = list(map(processes.sum, totals.arrays))
        totals.statistics = BlockStatistics.combined(processes.gather(totals.statistics))
        stage.save(totals, None, processes.gather(mark))
        return totals

    def merged_energy(self, statistics: BlockStatistics) -> float | None:
        """The energy of blocks that may overlap, or None if that takes too many passes."""
        pieces = functools.partial(pieces_of, self._stream, None)
        return statistics.merged_energy(pieces, self.shape, self.memory, self._processes)


def pieces_of(stream: Stream, processes: Processes | None = ALONE) -> Iterator[Block]:
    """One pass over the blocks that have entries, each of them checked."""
    count_work(passes=1)
    pieces = itertools.starmap(
        lambda block, at: as_piece(block, at, stream.shape), blocks_of(stream, processes)
    )
    return filter(None, pieces)


def marked(piece: Block, mark: int) -> int:
    return zlib.crc32(piece.fingerprint().encode(), mark)
