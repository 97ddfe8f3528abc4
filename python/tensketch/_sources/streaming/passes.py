"""Making one pass over a stream's blocks, on one process or on each of several ranks."""

import functools
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Protocol

import numpy as np

from ..._base.types import Shape
from ..._data.stream import Stream, blocks_of, can_reread, memory_of
from ..._runtime.checkpoint import Checkpoint, digest
from ..._runtime.processes import ALONE, Processes
from ..protocol import LinearSketch, PassCost
from .placing import StandIn, as_piece
from .statistics import Block, BlockStatistics
from .totals import Totals


class Passes(Protocol):
    shape: Shape
    can_reread: bool
    memory: int  # the bytes that may be spent to save passes
    cost: PassCost

    @property
    def fingerprint(self) -> str: ...

    def run(self, questions: Sequence[LinearSketch]) -> Totals: ...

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
        self.can_reread = all(processes.gather(can_reread(stream)))
        self.memory = min(processes.gather(memory_of(stream)))
        self.cost = PassCost(math.prod(self.shape), True, processes.is_mpi, memory=self.memory)

    def run(self, questions: Sequence[LinearSketch]) -> Totals:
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
            totals.add(piece, questions, self.shape)
            done, mark = done + 1, _marked(piece, mark) if checks else 0
            del piece  # or two blocks would be held while the next is made
            if checkpoint.is_due and processes.count == 1:
                stage.save(totals, done, [mark])
            self._on_block()
        if done == 0:
            totals.add(StandIn(len(self.shape)), questions, self.shape)
        totals.arrays = list(map(processes.sum, totals.arrays))
        totals.statistics = BlockStatistics.combined(processes.gather(totals.statistics))
        stage.save(totals, None, processes.gather(mark))
        return totals

    def merged_energy(self, statistics: BlockStatistics) -> float | None:
        pieces = functools.partial(pieces_of, self._stream, None)
        return statistics.merged_energy(pieces, self.shape, self.memory, self._processes)


def pieces_of(stream: Stream, processes: Processes | None = ALONE) -> Iterator[Block]:
    """One pass over the blocks that have entries, each of them checked."""
    pieces = itertools.starmap(
        lambda block, at: as_piece(block, at, stream.shape), blocks_of(stream, processes)
    )
    return filter(None, pieces)


def _marked(piece: Block, mark: int) -> int:
    return digest([np.frombuffer(piece.fingerprint().encode(), np.uint8)], mark)
