"""One Poisson fit of prepared counts: its start, its sweeps, and its ridge where there are gaps."""

import dataclasses
import math

import numpy as np

from ..._base.types import Array
from ..._models.cp.algebra import Kruskal
from ..._numerics.linalg import in_precision, weighed
from ..._problem.call import Choice
from ..._problem.cp import Fit, Job
from ..._solvers.convergence import Settled
from ..._solvers.em import Mixture, Poisson, RegroupingPoisson
from ..._solvers.loop import Schedule, run_sweeps
from ..._solvers.split_merge import merged, spare_terms, summing_to_one, widened
from ..._sources.distributed.division import local_slices
from ..._sources.memory.counts import Counts, counts_of
from ..._sources.memory.observed import Observations
from ..gaps.validation import held_out
from .start import random_factors

# As with least squares, gains shrink slowly and often grow again.
SCHEDULE = Schedule(300, 1e-3, Settled(patience=10), first_ratio=0.8, ratios=(0.8, 0.95))
_WIDE = SCHEDULE.but(max_sweeps=4, tol=0.0)
# Up to this many entries times terms, a regrouping takes about a tenth of a second.
_QUICK_WORK = 2_000_000
_SMALL_FACTORS = 1 << 18  # numbers
# On flights by aircraft and on baseball, a start on a fifth of the entries ends as high as on all.
_MOST_THINNING, _LEAST_SAMPLE, _SAMPLE_PER_SLICE = 5.0, 50_000, 3
# This share of each column is then spread evenly. With more cells, a rate could still underflow.
_EVEN_SHARE, _MOST_CELLS_FOR_SAMPLE = 0.01, 1e18
_RIDGES = 0.3, 0.1, 0.03, 0.01, 0.003, 0.001, 0.0
_ON_PATH = SCHEDULE.but(max_sweeps=20)
# The plain maximum of the likelihood is kept unless a ridge cuts the held-out deviance by more.
_WORTH_A_RIDGE = 0.02


def fit_counts(job: Job, counts: Counts, ridge: float) -> tuple[Fit, float]:
    """The fit of counts that are not all zero, and the value that it has raised."""

    def noise(draw: int, count: int) -> list[Array]:
        return random_factors(dataclasses.replace(job, random=job.random.child(draw)), count)

    is_quick = counts.listed * job.rank <= _QUICK_WORK
    if job.init is None:
        patience, tol = (1, 1e-4) if is_quick else (0, SCHEDULE.tol)
    else:
        # Whoever brings a model wants its optimum, and from there a regrouping is the only way on.
        patience, tol = 2, 1e-7 if is_quick else 1e-4
    start, outside = _start(job, counts, ridge)
    if outside:
        objective = Poisson(counts, outside, ridge)
    else:
        objective = RegroupingPoisson(counts, ridge, noise, patience * (job.rank > 1))
    schedule = SCHEDULE.but(tol=tol)
    swept = run_sweeps(objective, objective.start(start, job.init is not None), schedule, job)
    return Fit(swept.model.terms, swept.history, swept.converged), swept.model.log_likelihood


def chosen_ridge(job: Job, source: Observations) -> Choice:
    """The one of least held-out deviance, on a path along which each fit starts from the last."""
    if (parts := held_out(source, job.random)) is None:
        return Choice(0.0, None)
    train, held = (counts_of(part, job.processes) for part in parts)
    terms, outside = _start(job, train, _RIDGES[3])
    tried: list[tuple[float, Choice]] = []
    for ridge in _RIDGES:
        objective = Poisson(train, outside, ridge)
        # Each fit begins at the start again while the ridge is large enough to merge terms.
        found = run_sweeps(objective, objective.start(terms, True), _ON_PATH, job.as_start()).model
        terms = terms if ridge > _RIDGES[3] else found.terms
        factors = [in_precision(factor, np.float64) for factor in found.terms.factors]
        _, sums = held.shares(found.terms.weights, factors, [])
        deviance = held.saturated - sums.logs + sums.rates
        tried.append((deviance, Choice(ridge, math.sqrt(sums.squares / held.energy))))
    least, best = min(tried)
    return best if least < (1 - _WORTH_A_RIDGE) * tried[-1][0] else tried[-1][1]


def _start(job: Job, counts: Counts, ridge: float) -> tuple[Kruskal, dict[int, Array]]:
    """The terms, and the fixed modes as `Poisson` takes them."""
    if job.init is None:
        return _with_spare_terms(job, counts, ridge), {}
    return _with_fixed_sums_of_one(_lifted(job, job.init, counts), job.constraints.fixed_modes, job)


def _with_spare_terms(job: Job, counts: Counts, ridge: float) -> Kruskal:
    """Optima differ widely, and spare terms nearly always lead to one of the best."""
    has_room = 3 * job.rank * sum(counts.extents) <= max(counts.listed, _SMALL_FACTORS)
    width, sample = job.rank + spare_terms(job.rank, has_room), _sample(job, counts)
    objective = Poisson(sample, {}, ridge)

    def start() -> Mixture:
        # Uneven columns draw apart sooner.
        uneven = [np.square(np.square(f, out=f), out=f) for f in random_factors(job, width)]
        factors = summing_to_one(Kruskal(np.ones(width), uneven), counts.rows).factors
        weights = np.full(width, counts.total / width)
        return objective.start(Kruskal(weights, factors), has_zeros=len(factors) > 5)

    wide = run_sweeps(objective, start(), _WIDE, job.as_start()).model.terms
    weights, factors = merged(wide, job.rank, counts.rows)
    if sample is not counts:  # which may have missed whole slices
        for factor, extent in zip(factors, counts.extents, strict=True):
            factor += _EVEN_SHARE / extent
    return Kruskal(weights, factors)


def _sample(job: Job, counts: Counts) -> Counts:
    """Enough of the counts to tell their groups apart."""
    enough = max(_LEAST_SAMPLE, _SAMPLE_PER_SLICE * sum(counts.extents))
    ratio = min(counts.listed / enough, _MOST_THINNING)
    if ratio < 2 or not counts.is_complete or math.prod(counts.extents) > _MOST_CELLS_FOR_SAMPLE:
        return counts
    random = job.random.named("sample")
    slices = (local_slices(job.source, mode) for mode in range(len(counts.extents)))
    return counts.thinned(ratio, [random.child(m).normal(s, 1)[:, 0] for m, s in enumerate(slices)])


def _lifted(job: Job, init: Kruskal, counts: Counts) -> Kruskal:
    """The user's terms with no signs, and with more of them up to the rank."""
    terms = Kruskal(init.weights, [np.abs(factor) for factor in init.factors])
    if not init.weights.any():
        terms = terms._replace(weights=np.full(len(init.weights), math.sqrt(counts.energy)))
    missing = job.rank - len(terms.weights)
    return widened(terms, random_factors(job, missing), counts.rows) if missing else terms


def _with_fixed_sums_of_one(
    terms: Kruskal, fixed: tuple[int, ...], job: Job
) -> tuple[Kruskal, dict[int, Array]]:
    """The terms, and each fixed factor's rows on the empty slices, which count towards its sums."""
    weights, factors, rest = terms.weights, list(terms.factors), {}
    for mode in fixed:
        rows = job.outside.get(mode, np.zeros((0, len(weights))))
        sums = job.source.rows(mode).column_sums(factors[mode]) + rows.sum(axis=0)
        factors[mode], rest[mode], weights = (
            weighed(factors[mode], 1 / sums),
            rows / sums,
            weights * sums,
        )
    return Kruskal(weights, factors), rest
