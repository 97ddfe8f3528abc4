"""Least squares on complete data, from a start to a fit: on the data, or on a Tucker core of it."""

import dataclasses
import itertools
import math
from typing import TYPE_CHECKING

import numpy as np

from ..._models.cp.algebra import Kruskal
from ..._models.tucker.algebra import TuckerFactors, canonical
from ..._numerics.linalg import compressed, energy, times
from ..._problem.call import Fit
from ..._problem.cp import CpFit, Job
from ..._problem.state import CpState
from ..._problem.terms import CompleteSquares
from ..._runtime.steps import Monitor
from ..._solvers.als import Als, SmallAls
from ..._solvers.convergence import Settled, implied_error
from ..._solvers.loop import Schedule, run_sweeps
from ..._sources.adapt import all_cells, has_small_shape
from ..._sources.distributed.division import with_all_rows
from ..._sources.memory.dense import DenseSource
from ...methods import ALS
from .replacement import ReplacingAls
from .start import completed, starting_terms

if TYPE_CHECKING:
    from ...methods import ALS

# The gains of ALS shrink slowly, and often grow again, so a quick fall is not believed.
PLAIN = Schedule(300, 1e-3, Settled(patience=10), first_ratio=0.8, ratios=(0.8, 0.95))
RELAXED = PLAIN.but(relaxes=True)
# For each run of sweeps in a small tensor's search, which expects the slowest convergence.
_SEARCH = PLAIN.but(max_sweeps=2000, first_ratio=PLAIN.ratios[1])

# Up to this many multiply-adds in one product, one thread in float64 is the quickest way.
SMALL_WORK = 1 << 20


def als(job: Job, options: "ALS") -> CpFit:
    """See `methods.ALS`."""
    return refine(job, starting_terms(job, options.start, 1)[0], PLAIN)


def refine(job: Job, start: Kruskal, schedule: Schedule, solver: Als | None = None) -> CpFit:
    solver = solver or Als(CompleteSquares(job.source, job.outside), job.regularizers)
    swept = run_sweeps(solver, solver.term.start(start, np.float32), schedule, job)
    return Fit(swept.model.model if swept.history else start, swept.history, swept.converged)


def replacing(job: Job, start: Kruskal, schedule: Schedule) -> CpFit:
    """With component replacement, unless each term is bound to its fixed columns."""
    return refine(job, start, schedule, None if job.fixed else ReplacingAls(job))


def is_small(job: Job) -> bool:
    extents = job.source.extents
    work = job.rank * (math.prod(extents) + 8 * job.rank * sum(extents))
    return work <= SMALL_WORK and has_small_shape(job.source) and not job.fixed


def small_search(job: Job) -> tuple[SmallAls | None, CpState]:
    """The solver for a small tensor, and its start, on all the rows. It leaves out any penalty."""
    source, cells = job.source, all_cells(job.source)
    if source.energy == 0:  # which a stream shows only now
        return None, CpState(*completed(job, [np.zeros((side, 1)) for side in cells.shape]))
    solver = SmallAls(cells, source.energy, job.regularizers.nonnegative)
    if job.init is not None:
        weights, factors = completed(job, job.init.factors, job.init.weights)
        return solver, CpState(weights, [source.rows(m).whole(f) for m, f in enumerate(factors)])
    bounds = list(itertools.accumulate(source.extents, initial=0))
    rows = job.random.normal(bounds[-1], job.rank)
    runs = zip(itertools.pairwise(bounds), job.regularizers.nonnegative, strict=True)
    factors = [np.abs(rows[a:b]) if has_sign else rows[a:b] for (a, b), has_sign in runs]
    schedule = _SEARCH.but(max_sweeps=min(_SEARCH.max_sweeps, _SEARCH.asked(job).max_sweeps))
    return solver, solver.search(Kruskal(np.zeros(job.rank), factors), schedule)


def small_sweeps(job: Job, start: tuple[SmallAls | None, CpState], schedule: Schedule) -> CpFit:
    solver, state = start
    if solver is None:
        return Fit(state.model, [], True)
    whole = dataclasses.replace(job, source=with_all_rows(job.source))  # as a checkpoint must know
    swept = run_sweeps(solver, state, schedule, whole)
    factors = [job.source.rows(mode).mine(f) for mode, f in enumerate(swept.model.factors)]
    model = Kruskal(swept.model.weights, factors)
    return Fit(model, swept.history, swept.converged, residual=swept.model.residual)


def of_core(job: Job, tucker: TuckerFactors, schedule: Schedule) -> CpFit:
    """CP of a Tucker model, found on its core. The history holds errors relative to the data."""
    core, bases = canonical(tucker)
    small = dataclasses.replace(job, source=DenseSource(core), monitor=Monitor())
    start = completed(small, [np.eye(side, min(side, job.rank)) for side in core.shape])
    if small.source.energy == 0:
        fit = Fit(start, [], True)
    elif is_small(small):
        fit = small_sweeps(small, small_search(small), schedule)
    else:
        fit = replacing(small, start, schedule)
    lifted = [times(basis, fit.model.factors[mode]) for mode, basis in compressed(bases)]
    history = [implied_error((1 - e**2) * energy(core), job.source.energy) for e in fit.history]
    return Fit(Kruskal(fit.model.weights / small.source.scale, lifted), history, fit.converged)
