"""Tucker from the sketch of Sun, Guo, Luo, Tropp and Udell. See `methods.OnePass` and `TwoPass`."""

import numpy as np

from ..._base.memory import require_memory
from ..._base.ranks import core_shape
from ..._models.report import Noise
from ..._models.tucker.algebra import TuckerFactors, truncated
from ..._problem.call import Fit
from ..._problem.tucker import Job, TuckerFit
from ..._sketching.accumulators.sizes import Sizes, checked_sizes, per_mode, sizes_for_memory
from ..._sketching.accumulators.tucker_maps import TuckerMaps, with_identities
from ..._sketching.tuning import TuckerSizes
from ..._solvers.tucker_squares import projected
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
