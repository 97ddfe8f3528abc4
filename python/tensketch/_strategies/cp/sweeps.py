"""Starting terms, and least squares from them: on complete data, or on a Tucker core of it."""

import dataclasses
import itertools
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ..._base.types import Array
from ..._models.cp.algebra import Kruskal
from ..._models.tucker.algebra import TuckerFactors, canonical
from ..._numerics.linalg import compressed, cross, energy, times
from ..._problem.call import Fit
from ..._problem.cp import CpFit, Job
from ..._problem.terms import CompleteSquares, CpState
from ..._runtime.steps import Monitor
from ..._solvers.als import Als, SmallAls
from ..._solvers.convergence import Settled, implied_error
from ..._solvers.loop import Schedule, run_sweeps
from ..._sources.adapt import all_cells, has_small_shape
from ..._sources.distributed.division import with_all_rows
from ..._sources.memory.dense import DenseSource
from ..._sources.protocol import LinearSketch
from ..initializers import random_columns
from ..tucker.start import range_finder
from .replacement import ReplacingAls


def random_factors(job: Job, rank: int) -> list[Array]:
    return random_columns(job.source, job.random.named("start"), rank, job.regularizers.nonnegative)


def fresh_beside_fixed(job: Job) -> Kruskal | None:
    """What a restart keeps of `init`: the fixed factors, if there are any, beside random ones."""
    if job.init is None or not job.regularizers.fixed_modes:
        return None
    factors = random_factors(job, job.rank)
    for mode in job.regularizers.fixed_modes:
        factors[mode] = job.init.factors[mode]
    return Kruskal(np.zeros(job.rank), factors)


def completed(job: Job, known: Sequence[Array], weights: Array | None = None) -> Kruskal:
    """Append random columns, with no weight, up to the job's rank."""
    missing = job.rank - min(factor.shape[1] for factor in known)
    spare = random_factors(job, missing) if missing else known
    factors = []
    for mode, (mine, extra) in enumerate(zip(known, spare, strict=True)):
        if job.regularizers.nonnegative[mode] and not job.regularizers.fixed[mode]:
            mine = np.abs(mine)
        factors.append(np.hstack([mine, extra[:, : job.rank - mine.shape[1]]]))
    return Kruskal(
        np.zeros(job.rank) if weights is None else np.pad(weights, (0, missing)), factors
    )


def starting_terms(
    job: Job, start: str, oversampling: float = 4, others: Sequence[LinearSketch] = ()
) -> tuple[Kruskal, list[Any]]:
    """The terms, and the answers to the `others`, from at most one pass."""
    if job.init is None and start == "range-finder":
        bases, answers = range_finder(
            job.as_tucker(job.rank), None, math.sqrt(max(oversampling, 1)), others
        )
        return completed(job, [basis for basis in bases if basis is not None]), answers
    answers = job.source.answer(others) if others else []
    if job.init is None:
        return Kruskal(np.zeros(job.rank), random_factors(job, job.rank)), answers
    return completed(job, job.init.factors, job.init.weights), answers


if TYPE_CHECKING:
    from ...methods import ALS

# The gains of ALS shrink slowly, and often grow again, so a quick fall is not believed.
PLAIN = Schedule(300, 1e-3, Settled(patience=10), first_ratio=0.8, ratios=(0.8, 0.95))
RELAXED = PLAIN.but(relaxes=True)
# For each run of sweeps in a small tensor's search, which expects the slowest convergence.
_SEARCH = PLAIN.but(max_sweeps=2000, first_ratio=PLAIN.ratios[1])


class _Tuning:
    # A search that has not settled after twice so many sweeps tries whitened starts.
    crawling = 60
    # So does a Tucker core's, unless its residual is under this multiple of the energy outside it.
    # Smooth fields leave twenty times that or more. An image, at half, gained 1% in twice the time.
    least_inside = 1.0
    # A residual under this fraction of the energy is rounding.
    exact = 1e-24
    # A start whose terms hold this many times the energy of the data is swept in float64.
    most_cancelling = 10
    # `SMALL_WORK` is so many times lower for a rough fit, which a Tucker core's search serves.
    rough_cut = 4
    least_rank = 4  # a small search at a lower rank costs about as much as at this one


# Up to this many multiply-adds in one product, one thread in float64 is the quickest way.
SMALL_WORK = 1 << 20


def als(job: Job, options: "ALS") -> CpFit:
    """See `methods.ALS`."""
    return refine(job, starting_terms(job, options.start, 1)[0], PLAIN)


def refine(job: Job, start: Kruskal, schedule: Schedule, solver: Als | None = None) -> CpFit:
    solver = solver or Als(CompleteSquares(job.source, job.outside), job.regularizers)
    state = solver.term.start(start, np.float32)
    # Terms that cancel each other so far would be spoilt by a single sweep in float32.
    if energy(state.sizes()) > _Tuning.most_cancelling * job.source.energy:
        state = solver.term.start(start, np.float64)
    swept = run_sweeps(solver, state, schedule, job)
    return Fit(swept.model.model if swept.history else start, swept.history, swept.converged)


def replacing(
    job: Job, start: Kruskal, schedule: Schedule, unseen: float = math.inf, is_heavy: bool = False
) -> CpFit:
    """With component replacement, unless each term is bound to its fixed columns.

    `unseen` bounds the energy of what the start's own search could not see. If the data `is_heavy`,
    it has been chosen for its large entries, and no block of small ones is sought among them.
    """
    return refine(job, start, schedule, None if job.fixed else ReplacingAls(job, unseen, is_heavy))


def is_small(job: Job) -> bool:
    extents = job.source.extents
    work = max(job.rank, _Tuning.least_rank) * math.prod(extents) + 8 * job.rank**2 * sum(extents)
    most = SMALL_WORK // _Tuning.rough_cut if job.is_rough else SMALL_WORK
    return work <= most and has_small_shape(job.source) and not job.fixed


def small_search(job: Job, outside: float | None = None) -> tuple[SmallAls | None, CpState]:
    """The solver for a small tensor, and its start, on all the rows. It leaves out any penalty.

    A Tucker core comes with the energy that lies `outside` it.
    """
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
    start, schedule = Kruskal(np.zeros(job.rank), factors), _search_schedule(job)
    if any(job.regularizers.nonnegative) or job.rank == 1 or schedule.max_sweeps < _Tuning.crawling:
        return solver, solver.search(start, schedule)
    rough = schedule.but(max_sweeps=_Tuning.crawling)
    state = solver.settle(solver.search(start, rough).model, rough)
    if outside is None and solver.last_sweeps < _Tuning.crawling:
        return solver, state
    start = _whitened(job, cells, state.model, state.residual, outside or 0.0)
    return solver, solver.settle(start, schedule)


def _search_schedule(job: Job) -> Schedule:
    return _SEARCH.but(max_sweeps=min(_SEARCH.max_sweeps, _SEARCH.asked(job).max_sweeps))


def _whitened(job: Job, cells: Array, first: Kruskal, residual: float, outside: float) -> Kruskal:
    if residual <= max(_Tuning.least_inside * outside, _Tuning.exact * job.source.energy):
        return first
    from .whitening import whitened_search

    random = job.random.named("whitened")
    return whitened_search(cells, first, residual, outside, random, _search_schedule(job))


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
    source, total = DenseSource(core), job.source.energy
    outside = max(total * source.scale**2 - source.energy, 0.0)
    small = dataclasses.replace(job, source=source, monitor=Monitor())
    start = completed(small, [np.eye(side, min(side, job.rank)) for side in core.shape])
    if job.init is not None:
        inside = [cross(basis, job.init.factors[mode]) for mode, basis in compressed(bases)]
        start = Kruskal(job.init.weights * source.scale, inside)
        small = dataclasses.replace(small, init=start)
    if source.energy == 0:
        fit = Fit(start, [], True)
    elif is_small(small):
        fit = small_sweeps(small, small_search(small, outside), schedule)
    else:
        if job.init is None:
            rough = replacing(small.as_start(), start, schedule.but(max_sweeps=_Tuning.crawling))
            residual, first = rough.history[-1] ** 2 * source.energy, rough.model.cast(np.float64)
            start = _whitened(small, all_cells(source), first, residual, outside)
        fit = replacing(small, start, schedule)
    lifted = [times(basis, fit.model.factors[mode]) for mode, basis in compressed(bases)]
    history = [implied_error((1 - e**2) * energy(core), total) for e in fit.history]
    return Fit(Kruskal(fit.model.weights / source.scale, lifted), history, fit.converged)
