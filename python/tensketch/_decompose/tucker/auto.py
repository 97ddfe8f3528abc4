"""The default method: exact sweeps from a wide, sketched start.

Sweeps at the target rank stall in poor local optima on real count data. A model a few columns
wider does not, and its core is small enough to be truncated well. On skewed data the first of the
wide sweeps run on the heaviest fifth of the entries. On a dense array the wide model comes from
one sequentially truncated HOSVD instead.
"""

import dataclasses
import math

import numpy as np

from ..._linalg import cast, compressed, energy
from ..._memory import fits
from ..._models.tucker_algebra import Parts, truncated
from ..._models.tucker_ranks import attainable, core_shape
from ..._types import Array, Factors, Ranks
from ..convergence import SINGLE_EPS, Convergence, implied_error
from .hosvd import can_choose_ranks, cheapest_first, quick_sthosvd, sthosvd
from .job import Fit, Job
from .sizes import working_bytes
from .start import continues_init, range_finder
from .sweeps import in_double, power_step, power_sweep, projected, refine

# On the benchmark's tensors these give 99.5% or more of the best energy known.
_TOL = 2e-3
_WIDE_TOL = 3e-2
_MAX_WIDE_SWEEPS = 8
_EXTRA_COLUMNS = 6
# A wide pass may cost this many narrow ones, or any number if it is over in a millisecond or so.
_WIDE_COST_RATIO = 3.5
_TRIVIAL_COST = 1e7


def auto(job: Job, options: None = None) -> Fit:
    if can_choose_ranks(job):
        return sthosvd(job, None)
    source, tol = job.source, _TOL if job.tol is None else job.tol
    if job.init is not None and continues_init(job):
        start, ratio = projected(source, job.init), 0.5
    elif source.has_grams and job.init is None:
        (start, is_settled), ratio = _dense_start(job, tol), 0.2
        if is_settled and job.max_sweeps != 0:  # its last step stands in for a sweep
            error = implied_error(energy(start.core), source.energy)
            job.monitor.sweep_done("sweep", error, 0)
            return Fit(start, [error], True)
    else:
        wide = dataclasses.replace(job, ranks=_wide_ranks(job))
        known = _heavy_start(wide, job.ranks) if job.init is None else job.init
        parts, ratio = _wide_sweeps(wide, known)
        start = projected(source, truncated(parts, job.ranks)[0].factors)
    progress = Convergence(source.energy, energy(start.core), tol, ratio)
    return refine(job, start, progress)


def _dense_start(job: Job, tol: float) -> tuple[Parts, bool]:
    """A projection of the data, and whether sweeps would add too little to it.

    The mode that was compressed first has the most to gain. The float64 pass that the core needs
    anyway also updates that mode, and so shows what a whole sweep would bring.
    """
    source, wide = job.source, dataclasses.replace(job, ranks=_wide_ranks(job))
    rough = truncated(quick_sthosvd(wide), job.ranks)[0]
    before = Convergence(source.energy, energy(rough.core), tol)
    job.monitor.sweep_done("start", before.error, 0)
    first = cheapest_first(wide.ranks, source.extents)[0]
    factors = power_step(source, Parts(rough.core, in_double(rough.factors)), first).factors
    exact = projected(source, factors)
    gain = energy(exact.core) - before.explained
    if before.resolves(SINGLE_EPS):
        is_settled = gain * len(job.modes) <= 2 * before.threshold
        return (exact if is_settled else Parts(exact.core, cast(factors, np.float32))), is_settled
    return exact, False


def _wide_ranks(job: Job) -> Ranks:
    source = job.source

    def cost(ranks: Ranks) -> float:
        # Each step also factors an unfolding of the core.
        core = math.prod(core_shape(ranks, source.extents))
        return source.chain_cost(ranks) + 8 * core * max(rank or 0 for rank in ranks)

    allowed = max(_WIDE_COST_RATIO * cost(job.ranks), _TRIVIAL_COST)
    for step in range(_EXTRA_COLUMNS, 0, -1):
        wider = tuple(r and r + step * max(r, 12) // 12 for r in job.ranks)
        wider = attainable(wider, source.extents)
        if cost(wider) <= allowed and fits(working_bytes(wider, source.extents)):
            return wider
    return job.ranks


def _wide_sweeps(job: Job, known: Factors | None) -> tuple[Parts, float]:
    """Returns the model, and the ratio by which its gains were shrinking."""
    source = job.source
    parts = projected(source, range_finder(job, known)[0])
    progress = Convergence(source.energy, energy(parts.core), _WIDE_TOL)
    stage = job.stage()
    parts, progress, done, settled = stage.resumed(parts, progress, 0, False)
    while done < _MAX_WIDE_SWEEPS and not settled:
        parts = power_sweep(source, projected(source, parts.factors) if done else parts)
        done, settled = done + 1, progress.settled(energy(parts.core)) or progress.error < 1e-2
        stage.save(parts, progress, done, settled)
        job.monitor.sweep_done("start", progress.error, _MAX_WIDE_SWEEPS - done)
    return parts, progress.ratio


def _heavy_start(job: Job, target: Ranks) -> list[Array | None] | None:
    heavy = job.source.heavy_part()
    if heavy is None:
        return None
    # A third of the extra columns is left to a sketch of all the data, so that structure among the
    # light entries is still found when a few outliers make up the heavy part.
    ranks = tuple(
        wide and rank and wide - math.ceil((wide - rank) / 3)
        for wide, rank in zip(job.ranks, target, strict=True)
    )
    part = dataclasses.replace(
        job, source=heavy, ranks=attainable(ranks, heavy.extents), random=job.random.named("heavy")
    )
    factors = cast(_wide_sweeps(part, None)[0].factors, np.float32)
    for mode, factor in compressed(factors):
        factors[mode] = lifted = np.zeros((heavy.shape[mode], factor.shape[1]), np.float32)
        lifted[heavy.slices(mode)] = factor
    return factors
