"""A pass over a Dask array: each chunk is sketched where it lies, and a tree sums the results."""

import functools
import itertools
import math
import zlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from ..._base.checks import check_shape
from ..._base.types import Shape
from ..._data.foreign import check_chunk
from ..._data.stream import DEFAULT_MEMORY
from ..._runtime.checkpoint import Checkpoint
from ..._runtime.steps import one_pass
from ..._runtime.threads import using_threads
from ..protocol import LinearSketch, PassCost
from .passes import BlockStatistics, StandIn, Totals, as_piece, combined

# Each task of the reduction tree adds this many partial sums.
_FAN_IN = 4


def known_shape(array: Any) -> Shape:
    if any(map(math.isnan, array.shape)):
        raise ValueError("the Dask array's chunk sizes are unknown; call compute_chunk_sizes()")
    return check_shape(array.shape)


class _Job:
    """Dask would look inside a list of sketches, and sends an object as it is."""

    def __init__(self, sketches: Sequence[LinearSketch], shape: Shape) -> None:
        self.sketches, self.shape = sketches, shape


def _placed_chunks(array: Any, start: Shape) -> Iterator[tuple[Any, Shape, Shape]]:
    """Each delayed chunk, with its declared shape and its offset."""
    starts = [
        list(itertools.accumulate(sides[:-1], initial=at))
        for sides, at in zip(array.chunks, start, strict=True)
    ]
    shapes, offsets = itertools.product(*array.chunks), itertools.product(*starts)
    return zip(array.to_delayed().ravel(), shapes, offsets, strict=True)


def _fingerprint(chunk: Any, declared: Shape, offset: Shape, shape: Shape) -> str:
    check_chunk(chunk, declared, offset)
    with using_threads(1):
        piece = as_piece(chunk, offset, shape)
        return "" if piece is None else piece.fingerprint()


def _sketched(chunk: Any, declared: Shape, offset: Shape, job: _Job) -> Totals:
    check_chunk(chunk, declared, offset)
    totals = Totals()
    with using_threads(1):  # Dask runs a task on each core
        piece = as_piece(chunk, offset, job.shape)
        if piece is not None:
            totals.statistics.add(piece)
        totals.add(piece or StandIn(len(offset)), job.sketches, job.shape)
    return totals


@one_pass
def sum_chunks(array: Any, sketches: Sequence[LinearSketch], shape: Shape, start: Shape) -> Totals:
    """The tree is fixed, so the result does not depend on which worker does what, or how often."""
    from dask.delayed import delayed

    job = delayed(_Job(sketches, shape), traverse=False)
    parts = [delayed(_sketched)(*placed, job) for placed in _placed_chunks(array, start)]
    while len(parts) > 1:
        parts = [
            delayed(combined)(*parts[at : at + _FAN_IN]) for at in range(0, len(parts), _FAN_IN)
        ]
    return parts[0].compute()


class DaskPasses:
    can_reread = True
    memory = DEFAULT_MEMORY

    def __init__(self, array: Any, checkpoint: Checkpoint, on_pass: Callable[[], None]) -> None:
        self._array, self._checkpoint, self._on_pass = array, checkpoint, on_pass
        self.shape = known_shape(array)
        self.cost = PassCost(math.prod(self.shape), True, sends_answers=True, recomputes_data=True)

    @functools.cached_property
    def fingerprint(self) -> str:
        """It costs a pass. An array's name may be random, or outlive a change to its store."""
        from dask.base import compute
        from dask.delayed import delayed

        chunks = _placed_chunks(self._array, (0,) * len(self.shape))
        marks = compute(*(delayed(_fingerprint)(*placed, self.shape) for placed in chunks))
        mark = zlib.crc32(" ".join(marks).encode())
        return f"{len(marks)} chunks #{mark:08x}"

    def run(self, sketches: Sequence[LinearSketch]) -> Totals:
        stage = self._checkpoint.stage()
        totals, is_done = stage.resumed(Totals(), False)
        if not is_done:
            totals = sum_chunks(self._array, sketches, self.shape, (0,) * len(self.shape))
            stage.save(totals, True)
            self._on_pass()
        return totals

    def merged_energy(self, statistics: BlockStatistics) -> float:
        return statistics.block_energy  # chunks never overlap
