"""Tucker in one or two passes. See `methods.OnePass` and `TwoPass`.

Those use the sketch of Sun, Guo, Luo, Tropp and Udell. The default on a stream that can be read
only once is incremental Tucker, while slabs last.
"""

import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..._base.memory import require_memory
from ..._base.ranks import core_shape
from ..._base.types import Array, Ranks, Shape
from ..._data.stream import Stream, blocks_of, with_blocks
from ..._models.report import Noise
from ..._models.tucker.algebra import TuckerFactors, clip_ranks, truncated
from ..._models.tucker.model import Tucker
from ..._numerics.blocks import corner, row_major_boxes
from ..._problem.call import Call, Fit
from ..._problem.tucker import Job, TuckerFit
from ..._runtime.steps import no_pass
from ..._sketching.accumulators.recovery import recovered
from ..._sketching.accumulators.slab_intake import (
    Goal,
    Intake,
    appended,
    empty_intake,
    flushed,
    model_dtype,
)
from ..._sketching.accumulators.tucker_maps import (
    Sizes,
    TuckerMaps,
    checked_sizes,
    per_mode,
    sizes_for_memory,
    with_identities,
)
from ..._sketching.tuning import TuckerSizes
from ..._solvers.tucker_squares import projected
from ..._sources.protocol import BLOCK_CELLS
from ..._sources.streaming.blocks import BlockSource
from ..._sources.streaming.passes import StreamPasses, as_piece, marked
from ...methods import OnePass, TwoPass


def one_pass(job: Job, options: OnePass) -> TuckerFit:
    source, maps = job.source, _maps(job, options, options.s)
    require_memory(24 * maps.sizes.numbers(source.extents), "the sketch", "lower rank, k or s")
    slices = [source.slices(mode) for mode in range(len(job.ranks))]
    sketches = source.answer(maps.sketches())
    parts = _cut(job, with_identities(maps.one_pass(sketches, slices), _compressed(job)))
    noise = maps.noise(sketches, slices, parts) if job.rel_error is None else 0.0
    is_only_chance = options.k is None and options.memory is None and not source.can_reread
    remedy = (
        f"raise k (now {maps.sizes.k}) with ts.methods.OnePass, or use a method with more passes"
    )
    return Fit(
        parts, [], True, False, remedy, noise=Noise(noise / (source.energy or 1), is_only_chance)
    )


def two_pass(job: Job, options: TwoPass) -> TuckerFit:
    source, maps = job.source, _maps(job, options, None)
    require_memory(48 * int(np.prod(maps.sizes.k, dtype=object)), "the sketch", "lower rank or k")
    bases = maps.bases(source.answer(maps.sketches(with_core=False)), source.extents)
    factors = with_identities(
        TuckerFactors(np.broadcast_to(0.0, source.extents), bases), _compressed(job)
    ).factors
    remedy = f"raise k (now {maps.sizes.k}) with ts.methods.TwoPass, or use method='auto'"
    # W = X ×ₙ Qₙᵀ, where Qₙ is a basis of the factor sketch Vₙ = X₍ₙ₎ Ωₙ.
    return Fit(_cut(job, projected(source, factors)), [], True, True, remedy)


def _compressed(job: Job) -> list[bool]:
    return [rank is not None for rank in job.ranks]


def _cut(job: Job, parts: TuckerFactors) -> TuckerFactors:
    """With `rel_error`, the rank is chosen later, from the whole model."""
    return parts if job.rel_error is not None else truncated(parts, job.ranks)


def _maps(job: Job, options: OnePass | TwoPass, s: object) -> TuckerMaps:
    return TuckerMaps(job.source.shape, _sizes(job, options, s), options.maps, job.random.seed)


def _affordable_k(job: Job, options: OnePass | TwoPass, whole: list[int]) -> int:
    """The sketch takes an eighth of the memory, as a pass holds a few copies of it."""
    shape, cost = job.source.shape, job.source.cost
    memory = cost.memory // 8
    most = max(TuckerSizes.most_k_per_rank * max(job.rank_of.values()), 32)
    if options.maps == "sparse-khatri-rao":
        most *= 3  # most products of sparse signs are zero, so it needs many columns on any data
    elif job.source.can_reread:
        memory = min(memory, 2 * cost.numbers)  # a quarter of the data's size
    least = checked_sizes(shape, [side if m in whole else 1 for m, side in enumerate(shape)])
    # Under Dask every chunk would send a sketch of that size.
    if cost.recomputes_data or 8 * least.numbers(shape) > memory:
        return 1
    k = sizes_for_memory(shape, memory, whole).k
    return min(max(k[mode] for mode in job.modes), most)


def _sizes(job: Job, options: OnePass | TwoPass, s: object) -> Sizes:
    shape = job.source.shape
    whole = [mode for mode, rank in enumerate(job.ranks) if rank is None]
    memory = options.memory
    if memory is None and job.rel_error is not None and not job.source.can_reread:
        memory = TuckerSizes.bytes_without_rank + 8 * 64 * sum(shape)
    if options.k is not None:
        k = per_mode(options.k, "k", len(shape))
    elif memory is not None:
        k = sizes_for_memory(shape, memory, whole).k
    else:
        least = _affordable_k(job, options, whole) if s is None else 1
        k = tuple(max(2 * rank + 1, least) for rank in core_shape(job.ranks, shape))
    for mode, rank in enumerate(job.ranks):
        if rank is not None and k[mode] < rank and job.rel_error is None:
            raise ValueError(
                f"k={k[mode]} is too small for rank {rank} in mode {mode}; "
                f"the smallest size that works is {rank}, and {2 * rank + 1} is accurate"
            )

    def or_whole(sizes: tuple[int, ...]) -> list[int]:
        return [shape[mode] if mode in whole else size for mode, size in enumerate(sizes)]

    return checked_sizes(
        shape, or_whole(k), None if s is None else or_whole(per_mode(s, "s", len(shape)))
    )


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
