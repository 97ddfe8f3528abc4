"""The default for a tensor that fits in the cache, where Python would take most of the time."""

import dataclasses
import itertools
import math

import numpy as np

from ..._models.cp.algebra import Kruskal
from ..._problem.cp import Fit, Job
from ..._solvers.loop import Schedule, run_sweeps
from ..._solvers.small_squares import SmallIterate, SmallSquares
from ..._sources.distributed.division import with_all_rows
from ..._sources.memory.small import all_cells, has_small_shape
from .start import completed

# The multiply-adds of one product, up to which one thread in float64 is the quicker.
_MOST_WORK = 1 << 20
# For each run of sweeps in the search, unless the user allows fewer.
_SEARCH_SWEEPS = 2000
_SEARCH_TOL = 1e-3


def is_small(job: Job) -> bool:
    extents = job.source.extents
    work = job.rank * (math.prod(extents) + 8 * job.rank * sum(extents))
    return work <= _MOST_WORK and has_small_shape(job.source) and not job.constraints.fixed_modes


def small_fit(job: Job, schedule: Schedule) -> Fit:
    """It leaves out any penalty. The core's search is the start, and the shared loop ends it."""
    source, cells = job.source, all_cells(job.source)
    if source.energy == 0:  # which a stream shows only now
        return Fit(completed(job, [np.zeros((side, 1)) for side in cells.shape]), [], True)
    objective = SmallSquares(cells, source.energy, job.constraints.nonnegative)
    if job.init is None:
        limit = _SEARCH_SWEEPS if job.max_sweeps is None else min(job.max_sweeps, _SEARCH_SWEEPS)
        start = objective.search(_random_terms(job), limit, _SEARCH_TOL)
    else:
        weights, factors = completed(job, job.init.factors, job.init.weights)
        start = SmallIterate(weights, [source.rows(m).whole(f) for m, f in enumerate(factors)])
    whole = dataclasses.replace(job, source=with_all_rows(source))  # as a checkpoint must know
    swept = run_sweeps(objective, start, schedule, whole)
    factors = [source.rows(mode).mine(factor) for mode, factor in enumerate(swept.model.factors)]
    return Fit(
        Kruskal(swept.model.weights, factors),
        swept.history,
        swept.converged,
        residual=swept.model.residual,
    )


def _random_terms(job: Job) -> Kruskal:
    bounds = list(itertools.accumulate(job.source.extents, initial=0))
    rows = job.random.normal(bounds[-1], job.rank)
    runs = zip(itertools.pairwise(bounds), job.constraints.nonnegative, strict=True)
    factors = [np.abs(rows[a:b]) if has_sign else rows[a:b] for (a, b), has_sign in runs]
    return Kruskal(np.zeros(job.rank), factors)
