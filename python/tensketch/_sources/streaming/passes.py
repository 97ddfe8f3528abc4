"""One pass over a stream, on one process or several ranks, which sums the blocks' sketches."""

import functools
import itertools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from ..._base.checks import MAX_SIDE
from ..._base.memory import require_memory
from ..._base.types import Array, Shape
from ..._data.foreign import as_real_array
from ..._data.sparse_tensor import as_sparse, coo_of
from ..._data.stream import Stream, blocks_of, check_offset, is_read_once, memory_of
from ..._runtime.checkpoint import Checkpoint, digest
from ..._runtime.processes import ALONE, Processes
from ..._runtime.steps import count_work, no_pass
from ..linear_sketches import few_rows, place_of, whole_shape
from ..memory.dense import DenseSource
from ..memory.sparse import SparseSource
from ..protocol import LinearSketch, PassCost, Piece
from ..unfolding import Unfolding
from .statistics import Block, BlockStatistics


class StandIn(DenseSource):
    """One zero, sketched where there is no block so that the sums have their shapes."""

    def __init__(self, order: int) -> None:
        super().__init__(np.zeros((1,) * order))


@no_pass
def as_piece(block: Any, offset: Any, shape: Sequence[int | None]) -> Block | None:
    """None stands for a block with no entries. A side of None has no limit."""
    start = check_offset(offset, len(shape))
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
    return (
        DenseSource(data, start)
        if isinstance(data, np.ndarray)
        else SparseSource(data, offset=start)
    )


class Term(NamedTuple):
    """A sketch made on the spot. One that is not linear must work at the whole's scale."""

    placed: Mapping[int, int]
    apply: Callable[[Piece], Array | Unfolding]
    is_linear: bool = True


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


class Passes(Protocol):
    shape: Shape
    can_reread: bool
    memory: int  # the bytes that may be spent to save passes
    cost: PassCost

    @property
    def fingerprint(self) -> str: ...

    def run(self, sketches: Sequence[LinearSketch]) -> Totals: ...

    def merged_energy(self, statistics: BlockStatistics) -> float | None:
        """The energy of blocks that may overlap, or None if that takes too many passes."""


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
        self.memory = min(processes.gather(memory_of(stream)))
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
            mark = _marked(piece, mark) if checks else 0
        if processes.gather(mark) != marks:
            checkpoint.refuse("the data differs")
        if done is None:
            return totals

        for piece in pieces:
            totals.statistics.add(piece)
            totals.add(piece, sketches, self.shape)
            done, mark = done + 1, _marked(piece, mark) if checks else 0
            del piece  # or two blocks would be held while the next is made
            if checkpoint.is_due and processes.count == 1:
                stage.save(totals, done, [mark])
            self._on_block()
        if done == 0:
            totals.add(StandIn(len(self.shape)), sketches, self.shape)
        totals.arrays = list(map(processes.sum, totals.arrays))
        totals.statistics = BlockStatistics.combined(processes.gather(totals.statistics))
        stage.save(totals, None, processes.gather(mark))
        return totals

    def merged_energy(self, statistics: BlockStatistics) -> float | None:
        pieces = functools.partial(pieces_of, self._stream, None)
        return statistics.merged_energy(pieces, self.shape, self.memory, self._processes)


def pieces_of(stream: Stream, processes: Processes | None = ALONE) -> Iterator[Block]:
    """One pass over the blocks that have entries, each of them checked."""
    count_work(passes=1)
    pieces = itertools.starmap(
        lambda block, at: as_piece(block, at, stream.shape), blocks_of(stream, processes)
    )
    return filter(None, pieces)


def _marked(piece: Block, mark: int) -> int:
    return digest([np.frombuffer(piece.fingerprint().encode(), np.uint8)], mark)
