"""The default on a stream that can be read only once: incremental Tucker, while slabs last."""

import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..._base.types import Array, Ranks, Shape
from ..._data.stream import Stream, blocks_of, with_blocks
from ..._models.tucker.algebra import clip_ranks
from ..._models.tucker.model import Tucker
from ..._numerics.blocks import corner, row_major_boxes
from ..._problem.call import Call
from ..._runtime.steps import no_pass
from ..._sketching.accumulators.slab_intake import (
    Goal,
    Intake,
    appended,
    empty_intake,
    flushed,
    model_dtype,
)
from ..._sketching.accumulators.slab_recovery import recovered
from ..._sources.protocol import BLOCK_CELLS
from ..._sources.streaming.blocks import BlockSource
from ..._sources.streaming.passes import StreamPasses, as_piece, marked


class _Block(NamedTuple):
    offset: Shape
    data: Any
    array: Array | None  # the data, if it is dense
    mark: int  # a digest of the blocks up to this one, if there is a checkpoint


@no_pass
def from_slabs(call: Call, stream: Stream, ranks: Ranks, rel_error: float | None) -> Tucker | Call:
    """The model if all the blocks are slabs in order, or else a call whose source sketches them."""
    shape, blocks = stream.shape, _blocks(stream, call.checkpoint.is_on)
    block = next(blocks, None)
    if block is None or (mode := _slab_mode(block, shape)) is None:
        return _sketching(call, stream, _pairs(block, blocks), 0.0)

    goal, stage = Goal(mode, ranks, rel_error), call.checkpoint.stage()
    intake, done, mark, has_ended = stage.resumed(empty_intake(goal, shape), 0, 0, False)
    seen = 0
    for _ in range(done):
        seen, block = 0 if block is None else block.mark, next(blocks, None)
    if seen != mark or (has_ended and block is not None):
        call.checkpoint.refuse("the data differs")
    while block is not None and block.array is not None and _follows(block, shape, mode, intake):
        intake, done, mark = appended(intake, goal, block.array), done + 1, block.mark
        del block  # or two would be held while the next is made
        if call.checkpoint.is_due:
            stage.save(intake, done, mark, False)
        call.monitor.block_done()
        block = next(blocks, None)

    if block is not None:
        intake = flushed(intake, goal)
        pairs = itertools.chain(_rebuilt(intake, goal, shape), _pairs(block, blocks))
        return _sketching(
            call, stream, pairs, math.sqrt(intake.summary.lost) / intake.summary.scale
        )
    stage.save(intake, done, mark, True)
    whole = _along(shape, mode, shape[mode] or intake.length)
    zeros = np.zeros((), model_dtype(intake))  # the slices that no block reached
    intake = appended(
        intake, goal, np.broadcast_to(zeros, _along(whole, mode, whole[mode] - intake.length))
    )
    if rel_error is None:
        goal = goal._replace(ranks=clip_ranks(ranks, whole))
    return recovered(intake, goal, call.source.labelling, call.random.seed, call.monitor)


def _along(sides: Sequence[Any], mode: int, length: int) -> Shape:
    return (*sides[:mode], length, *sides[mode + 1 :])


def _blocks(stream: Stream, with_marks: bool) -> Iterator[_Block]:
    """Those that are not empty, checked."""
    mark = 0

    def checked(data: Any, offset: Shape) -> _Block | None:
        nonlocal mark
        if (piece := as_piece(data, offset, stream.shape)) is None:
            return None
        mark = marked(piece, mark) if with_marks else 0
        return _Block(offset, data, piece.array, mark)

    return filter(None, itertools.starmap(checked, blocks_of(stream)))


def _slab_mode(block: _Block, shape: Sequence[int | None]) -> int | None:
    """The mode along which this block could be the first slab."""
    if block.array is None or any(block.offset):
        return None
    short = [mode for mode, side in enumerate(shape) if side != block.array.shape[mode]]
    return None if len(short) > 1 else min(short, default=0)


def _follows(block: _Block, shape: Sequence[int | None], mode: int, intake: Intake) -> bool:
    is_next = block.offset == _along([0] * len(shape), mode, intake.length)
    sides = () if block.array is None else block.array.shape
    return is_next and _along(sides, mode, 0) == _along(shape, mode, 0)


def _pairs(first: _Block | None, rest: Iterator[_Block]) -> Iterator[tuple[Shape, Any]]:
    blocks = itertools.chain(iter([] if first is None else [first]), rest)
    return map(lambda block: (block.offset, block.data), blocks)  # noqa: C417  (it holds no block)


def _rebuilt(intake: Intake, goal: Goal, shape: Shape) -> Iterator[tuple[Shape, Array]]:
    """The slabs that have gone by, as their summary has them."""
    parts, scale = intake.summary.parts(goal.mode), intake.summary.scale
    for box in row_major_boxes(_along(shape, goal.mode, intake.length), BLOCK_CELLS):
        yield corner(box), (parts.block(box) / scale).astype(model_dtype(intake))


def _sketching(call: Call, stream: Stream, blocks: Iterable[Any], lost: float) -> Call:
    """`lost` is the norm of what the blocks lack of the stream's own."""
    if None in stream.shape:
        raise ValueError(
            f"a stream of shape {stream.shape} that is read once must give dense slabs, "
            f"in order along mode {stream.shape.index(None)} and from its start; for other blocks, "
            "give that mode's length, or use ts.TuckerSketch"
        )
    stream = with_blocks(stream, stream.shape, blocks)
    passes = StreamPasses(stream, call.processes, call.checkpoint, call.monitor.block_done)
    source = BlockSource(passes, call.random.seed, lost)
    source.labelling = call.source.labelling
    return call.but(source=source)
