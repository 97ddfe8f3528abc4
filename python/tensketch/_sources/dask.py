"""A pass over a Dask array: each chunk answers where it lies, and a tree sums the answers."""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

from .._base.checks import check_shape
from .._base.types import Shape
from .._data.stream import DEFAULT_MEMORY
from .._runtime.checkpoint import Checkpoint
from .._runtime.threads import using_threads
from .census import Census
from .placing import StandIn, as_piece
from .protocol import Question
from .totals import Totals, combined

_FAN_IN = 4


def known_shape(array: Any) -> Shape:
    if any(map(math.isnan, array.shape)):
        raise ValueError("the Dask array's chunk sizes are unknown; call compute_chunk_sizes()")
    return check_shape(array.shape)


class _Job:
    """Dask would look inside a list of questions, and sends an object as it is."""

    def __init__(self, questions: Sequence[Question], shape: Shape) -> None:
        self.questions, self.shape = questions, shape


def _answered(chunk: Any, offset: Shape, job: _Job) -> Totals:
    totals = Totals()
    with using_threads(1):  # Dask runs a task on each core
        piece = as_piece(chunk, offset, job.shape)
        if piece is not None:
            totals.census.add(piece)
        totals.add(piece or StandIn(len(offset)), job.questions, job.shape)
    return totals


def sum_chunks(array: Any, questions: Sequence[Question], shape: Shape, start: Shape) -> Totals:
    """The tree is fixed, so the result does not depend on which worker does what, or how often."""
    from dask.delayed import delayed

    job = delayed(_Job(questions, shape), traverse=False)
    starts = [
        list(itertools.accumulate(sides[:-1], initial=at))
        for sides, at in zip(array.chunks, start, strict=True)
    ]
    pairs = zip(array.to_delayed().ravel(), itertools.product(*starts), strict=True)
    parts = [delayed(_answered)(chunk, offset, job) for chunk, offset in pairs]
    while len(parts) > 1:
        parts = [
            delayed(combined)(*parts[at : at + _FAN_IN]) for at in range(0, len(parts), _FAN_IN)
        ]
    return parts[0].compute()


class DaskPasses:
    can_reread = True
    memory = DEFAULT_MEMORY
    spread = "dask"

    def __init__(self, array: Any, checkpoint: Checkpoint, on_pass: Callable[[], None]) -> None:
        self._array, self._checkpoint, self._on_pass = array, checkpoint, on_pass
        self.shape, self.fingerprint = known_shape(array), array.name

    def run(self, questions: Sequence[Question]) -> Totals:
        stage = self._checkpoint.stage()
        totals, is_done = stage.resumed(Totals(), False)
        if not is_done:
            totals = sum_chunks(self._array, questions, self.shape, (0,) * len(self.shape))
            stage.save(totals, True)
            self._on_pass()
        return totals

    def merged_energy(self, census: Census) -> float:
        return census.block_energy  # chunks never overlap
