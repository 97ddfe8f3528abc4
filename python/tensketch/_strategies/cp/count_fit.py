"""The default under the Poisson loss: a start with spare terms, and then split-and-merge EM."""

import math
from typing import NamedTuple, cast

import numpy as np

from ..._base.types import Array
from ..._models.cp.algebra import Kruskal
from ..._numerics.linalg import weighed
from ..._problem.call import Choice
from ..._problem.counts import CountJob, count_term
from ..._problem.cp import CpFit, Job
from ..._runtime.steps import step
from ..._solvers.em import Em, Mixture, SplitMergeEm, merged, spare_terms, summing_to_one, widened
from ..._solvers.loop import Schedule, run_sweeps
from ..._sources.distributed.division import local_slices
from ..._sources.memory.counts import Counts, counts_of
from ..._sources.memory.observed import Observations
from ..gaps.validation import Tried, best_ridge, held_out
from .sweeps import PLAIN, random_factors

_WIDE = PLAIN.but(max_sweeps=4, tol=0.0)
_ON_PATH = PLAIN.but(max_sweeps=20)


class _Tuning:
    """Set with `python bench/run.py peers --only counts`."""

    # Up to this many entries times terms, a split and merge takes about a tenth of a second.
    quick_work: int = 2_000_000
    small_factors: int = 1 << 18  # numbers, up to which the start can afford more spare terms
    # The start runs on a sample, of at least a fifth of the entries and of these counts. On flights
    # by aircraft and on baseball, it then ends as high as on all.
    most_thinning: float = 5.0
    least_sample: int = 50_000
    sample_per_slice: int = 3
    even_fraction: float = 0.01  # of each column, which is spread evenly after such a start
    most_cells_for_sample: float = 1e18  # with more, a rate could underflow even so
    first_ridge: float = 0.3  # of the path, for data with gaps
    merging_ridge: float = 0.01  # a larger one can merge terms, so its fit is no warm start
    worth_a_ridge: float = 0.02  # a ridge must cut the held-out deviance by this fraction


class Start(NamedTuple):
    model: Kruskal
    fixed: dict[int, Array]  # as `CountTerm` takes them
    choice: Choice


def with_spare_terms(job: CountJob) -> Start:
    choice = Choice(job.regularizers.ridge or 0.0, None)
    if job.regularizers.ridge is None and job.has_gaps:
        with step("ridge path"):
            choice = _chosen_ridge(job)
    return Start(*_start(job, job.counts, choice.ridge), choice)


def em_sweeps(job: CountJob, start: Start, schedule: Schedule) -> CpFit:
    def noise(draw: int, count: int) -> list[Array]:
        return random_factors(job.but(random=job.random.child(draw)), count)

    is_quick = job.counts.listed * job.rank <= _Tuning.quick_work
    if job.init is None:
        patience, tol = (1, 1e-4) if is_quick else (0, schedule.tol)
    else:  # whoever brings a model wants its optimum, and only a split and merge can go further
        patience, tol = 2, 1e-7 if is_quick else 1e-4
    term = count_term(job.counts, start.choice.ridge, start.fixed)
    em = SplitMergeEm(term, noise, patience) if job.rank > 1 and not start.fixed else Em(term)
    swept = run_sweeps(em, em.start(start.model, job.init is not None), schedule.but(tol=tol), job)
    weights, factors = swept.model.terms
    for mode in job.regularizers.free_modes if job.has_gaps else ():
        factors[mode] = factors[mode] * (cast(Observations, job.source).counts(mode) > 0)[:, None]
    for whole in job.fixed.values():
        weights = weights / whole.sum(axis=0, dtype=np.float64)
    loss = -swept.model.log_likelihood
    return swept.fit(Kruskal(weights, factors), choice=start.choice, loss=loss)


def _chosen_ridge(job: CountJob) -> Choice:
    """The one of least held-out deviance, unless none does about as well."""
    if (parts := held_out(cast(Observations, job.source), job.random)) is None:
        return Choice(0.0, None)
    train, held = (counts_of(part, job.processes) for part in parts)
    start, fixed = _start(job, train, _Tuning.merging_ridge)
    errors = {}

    def attempt(last: Kruskal, ridge: float) -> Tried[Kruskal]:
        em = Em(count_term(train, ridge, fixed))
        model = run_sweeps(em, em.start(last, True), _ON_PATH, job.as_start()).model.terms
        sums = held.responsibilities(*model.cast(np.float64), [])[1]
        errors[ridge] = math.sqrt(sums.squares / held.energy)
        deviance = max(held.saturated - sums.logs + sums.rates, 0.0) / held.total
        return Tried(start if ridge > _Tuning.merging_ridge else model, ridge, math.sqrt(deviance))

    best = best_ridge(attempt, start, _Tuning.first_ridge, rises=False)
    plain = attempt(best.model, 0.0)
    ridge = best.ridge if best.error**2 < (1 - _Tuning.worth_a_ridge) * plain.error**2 else 0.0
    return Choice(ridge, errors[ridge])


def _start(job: Job, counts: Counts, ridge: float) -> tuple[Kruskal, dict[int, Array]]:
    """The terms, and the fixed modes as `CountTerm` takes them."""
    if job.init is None:
        return _merged_from_wider(job, counts, ridge), {}
    return _with_fixed_sums_of_one(
        _lifted(job, job.init, counts), job.regularizers.fixed_modes, job
    )


def _merged_from_wider(job: Job, counts: Counts, ridge: float) -> Kruskal:
    """Optima differ widely, and spare terms nearly always lead to one of the best."""
    has_room = 3 * job.rank * sum(counts.extents) <= max(counts.listed, _Tuning.small_factors)
    width, sample = job.rank + spare_terms(job.rank, has_room), _sample(job, counts)
    objective = Em(count_term(sample, ridge))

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
            factor += _Tuning.even_fraction / extent
    return Kruskal(weights, factors)


def _sample(job: Job, counts: Counts) -> Counts:
    """Enough of the counts to tell their groups apart."""
    enough = max(_Tuning.least_sample, _Tuning.sample_per_slice * sum(counts.extents))
    ratio = min(counts.listed / enough, _Tuning.most_thinning)
    if (
        ratio < 2
        or not counts.is_complete
        or math.prod(counts.extents) > _Tuning.most_cells_for_sample
    ):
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
        factors[mode], rest[mode] = weighed(factors[mode], 1 / sums), rows / sums
        weights = weights * sums
    return Kruskal(weights, factors), rest
