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
from ..convergence import Convergence, implied_error
from .hosvd import can_choose_ranks, quick_sthosvd, sthosvd
from .job import Fit, Job
from .sizes import working_bytes
from .start import continues_init, range_finder
from .sweeps import power_sweep, projected, refine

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
    else:
        wide = dataclasses.replace(job, ranks=_wide_ranks(job))
        if source.has_grams and job.init is None:
            start, ratio = truncated(quick_sthosvd(wide), job.ranks)[0], 0.2
            job.monitor.sweep_done("start", implied_error(energy(start.core), source.energy), 0)
        else:
            known = _heavy_start(wide, job.ranks) if job.init is None else job.init
            parts, ratio = _wide_sweeps(wide, known)
            start = projected(source, truncated(parts, job.ranks)[0].factors)
    progress = Convergence(source.energy, energy(start.core), tol, ratio)
    return refine(job, start, lambda parts: power_sweep(source, parts), progress)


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
    for sweep in range(_MAX_WIDE_SWEEPS):
        parts = power_sweep(source, projected(source, parts.factors) if sweep else parts)
        settled = progress.settled(energy(parts.core))
        job.monitor.sweep_done("start", progress.error, _MAX_WIDE_SWEEPS - sweep - 1)
        if settled or progress.error < 1e-2:
            break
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
