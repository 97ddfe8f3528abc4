"""The default method: exact sweeps from a wide, sketched start.

Sweeps at the target rank stall in poor local optima on real count data. A model a few columns
wider does not, and its core is small enough to be truncated well. On skewed data the wide sweeps
run on the heaviest fifth of the entries. On a dense array the wide model comes from
one sequentially truncated HOSVD instead.
"""

import dataclasses
import math

import numpy as np

from ..._base.memory import require_memory
from ..._base.ranks import core_shape, given_ranks, with_ranks
from ..._base.types import Ranks
from ..._models.tucker.algebra import TuckerFactors, truncated
from ..._models.tucker.ranks import attainable
from ..._numerics.linalg import cast, energy, fibres, principal_axes
from ..._problem.call import Fit
from ..._problem.tucker import Job, TuckerFit, working_bytes
from ..._solvers.convergence import FLOAT32_EPS, Convergence, Score, implied_error
from ..._solvers.tucker_squares import in_float64, power_step, projected
from ..._sources.distributed.division import local_extents
from ..._sources.protocol import SupportsGram
from .flat import cut_if_flat, flat_schedule
from .hosvd import can_choose_ranks, cheapest_first, quick_sthosvd, sthosvd
from .sampled import sampled_fit
from .small import small_fit
from .start import continues_init
from .sweeps import SWEEPS, refine, wide_sweeps
from .wide import WIDE, heavy_start, or_searched, sketched_start

# Where the heavy part did not settle, gains are slow and many optima are close.
_SLOW = WIDE.but(tol=2e-3)
_EXTRA_COLUMNS = 6
# The first sweep after a heavy start fills in the light slices, which happens only once.
_RATIO_AFTER_HEAVY = 0.04
# A wide pass may cost this many narrow ones, or any number if it is over in a millisecond or so.
_WIDE_COST_RATIO = 3.5
_TRIVIAL_COST = 1e7
# Where the sketched start shows such a gap at the rank, there is no poor optimum for wide sweeps to
# avoid, and the gains of narrow ones shrink by at least that ratio.
_CLEAR_GAP = 0.01


def auto(job: Job, options: None = None) -> TuckerFit:
    if can_choose_ranks(job):
        return sthosvd(job, None)
    if (small := small_fit(job)) is not None:
        return small
    if (sampled := sampled_fit(job, unsampled)) is not None:
        return _as_one_sweep(job, sampled.parts)
    return unsampled(job)


def unsampled(job: Job) -> TuckerFit:
    source, asked = job.source, SWEEPS.asked(job)
    if job.init is not None and continues_init(job):
        start, ratio = projected(source, job.init), 0.5
    elif isinstance(source, SupportsGram) and job.init is None:
        rough = quick_sthosvd(job, source, _wide_ranks(job))
        if (cut := cut_if_flat(rough, job)) is not None:
            return refine(job, cut, flat_schedule(cut, source.energy))
        (start, is_settled), ratio = _dense_start(job, rough, asked.tol), 0.2
        if is_settled and asked.max_sweeps > 0:  # its last step stands in for a sweep
            return _as_one_sweep(job, start)
    else:
        start, ratio = _swept_start(job)
    return refine(job, start, SWEEPS.but(first_ratio=ratio))


def _as_one_sweep(job: Job, projection: TuckerFactors) -> TuckerFit:
    if job.max_sweeps == 0:
        return Fit(projection, [], False)
    error = implied_error(energy(projection.core), job.source.energy)
    job.monitor.sweep_done("sweep", error, 0)
    return Fit(projection, [error], True)


def _swept_start(job: Job) -> tuple[TuckerFactors, float]:
    """A projection of the data, and the ratio by which the gains of sweeps should shrink."""
    source, wide = job.source, dataclasses.replace(job, ranks=_wide_ranks(job))
    known, is_settled = heavy_start(job, wide.ranks) if job.init is None else (job.init, False)
    if known is None or not is_settled:
        start = sketched_start(wide, known)
        if known is None and (ratio := _gap_ratio(job, start)) <= _CLEAR_GAP:
            return projected(source, cast(truncated(start, job.ranks).factors, np.float32)), ratio
        swept = wide_sweeps(wide, start, WIDE if known is job.init else _SLOW)
        narrow = projected(source, truncated(swept.model.parts, job.ranks).factors)
        best = or_searched(job, narrow, wide.ranks) if known is None else narrow
        return best, swept.progress.ratio
    core, factors = truncated(projected(source, known), job.ranks)
    return TuckerFactors(core.astype(np.float32), factors), _RATIO_AFTER_HEAVY


def _dense_start(job: Job, rough: TuckerFactors, tol: float) -> tuple[TuckerFactors, bool]:
    """From a wide model, a projection of the data, and whether sweeps would add too little.

    The mode that was compressed first has the most to gain. The float64 pass that the core needs
    anyway also updates that mode, and so shows what a whole sweep would bring.
    """
    source, wide = job.source, _wide_ranks(job)
    if rough.ranks != job.ranks:
        negligible = tol / 20 * Score.of_energy(energy(rough.core), source.energy).scale
        rough = truncated(rough, job.ranks, negligible)
    before = Convergence(Score.of_energy(energy(rough.core), source.energy), tol)
    job.monitor.sweep_done("start", before.score.error, 0)
    first = cheapest_first(wide, source.extents)[0]
    factors = power_step(
        source, TuckerFactors(rough.core, in_float64(rough.factors)), first
    ).factors
    exact = projected(source, factors)
    gain = energy(exact.core) - before.score.value
    if before.resolves(FLOAT32_EPS):
        is_settled = gain * len(job.modes) <= 2 * before.threshold
        return (
            exact if is_settled else TuckerFactors(exact.core, cast(factors, np.float32))
        ), is_settled
    return exact, False


def _wide_ranks(job: Job) -> Ranks:
    source = job.source

    def cost(ranks: Ranks) -> float:
        # Each step also factors an unfolding of the core.
        core = math.prod(core_shape(ranks, source.extents))
        return source.chain_cost(ranks) + 8 * core * max(given_ranks(ranks).values())

    allowed = max(_WIDE_COST_RATIO * cost(job.ranks), _TRIVIAL_COST)
    for step in range(_EXTRA_COLUMNS, 0, -1):
        widths = {mode: rank + step * max(rank, 12) // 12 for mode, rank in job.rank_of.items()}
        wider = attainable(with_ranks(job.ranks, widths), source.extents)
        if cost(wider) <= allowed:
            size = working_bytes(wider, local_extents(source))
            require_memory(size, "the wider start", "lower rank")
            return wider
    return job.ranks


def _gap_ratio(job: Job, wide: TuckerFactors) -> float:
    """The largest ratio of the first eigenvalue beyond the rank to the last one within it."""
    ratios = []
    for mode, rank in job.rank_of.items():
        values = principal_axes(fibres(wide.core, mode))[1]
        if len(values) > rank and values[rank - 1] > 0:
            ratios.append(float(values[rank] / values[rank - 1]))
        elif rank < job.source.extents[mode]:
            return 1.0
    return max(ratios, default=1.0)
