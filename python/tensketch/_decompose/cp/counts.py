"""`ts.cp` under the Poisson loss. `fit_counts` serves any number of fits of prepared counts."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any, NamedTuple, cast

import numpy as np

from ..._base.checks import check_int
from ..._base.memory import require_memory
from ..._base.types import Array
from ..._data.lining_up import lined_up
from ..._fitting.constraints import Constraints
from ..._fitting.loop import Schedule, run_sweeps
from ..._fitting.poisson import Mixture, Poisson, RegroupingPoisson
from ..._fitting.regrouping import merged, spare_terms, summing_to_one, widened
from ..._fitting.stopping import Settled
from ..._models.accuracy import warn_of_impossible_counts
from ..._models.cp import CP, cp_of
from ..._models.cp_algebra import Terms, canonical
from ..._numerics.linalg import in_precision, weighed
from ..._runtime.processes import together
from ..._runtime.threads import thread_count
from ..._sources.counts import Counts, Listing, counts_of
from ..._sources.division import local_extents
from ..._sources.listing import as_listed
from ..._sources.observed import Observations
from ..._sources.prepared import Prepared
from ..call import Keywords, calling, with_report
from ..registry import Registry
from .given import error_of, expanded, oriented, restricted
from .job import Fit, Job
from .start import fresh_beside_fixed, random_factors

# As with least squares, gains shrink slowly and often grow again.
SCHEDULE = Schedule(300, 1e-3, Settled(patience=10), first_ratio=0.8, ratios=(0.8, 0.95))
_WIDE = SCHEDULE.but(max_sweeps=4, tol=0.0)
# Up to this many entries times terms, a regrouping takes about a tenth of a second.
_QUICK_WORK = 2_000_000
_SMALL_FACTORS = 1 << 18  # numbers
# Rates, which go down to about the inverse of the number of cells, must fit in float64.
_MOST_CELLS = 1e250


class Scored(NamedTuple):
    """A fit that is rounded as the model will be. The log-likelihood is of the unscaled data."""

    fit: Fit
    error: float
    log_likelihood: float
    explained: float  # the log-likelihood without the counts that fixed factors rule out


def cp_of_counts(x: Any, methods: Registry, given: Keywords, own: Mapping[str, Any]) -> CP:
    """`own` has the arguments of `ts.cp` that other decompositions lack."""
    _refuse_other_methods(methods, given.method)
    with together(given.comm, given.threads):  # so that every rank hears of a bad share
        is_lined_up = isinstance(x, Prepared) or not isinstance(given.init, CP)
        x = as_listed(x if is_lined_up else lined_up(x, given.init))
    with calling(x, CP, methods, given, **own) as (call, chosen):
        source, init = call.source, given.init
        rank = init.rank if init is not None and own["rank"] is None else own["rank"]
        rank = check_int(rank, "rank", least=1)
        constraints = _constraints(source, own, init)
        counts = counts_of(cast(Listing, source), call.processes)
        _require_room(source, rank)
        terms = None if init is None else oriented(init, rank, constraints)
        start, outside = restricted(terms, source, constraints)
        job = Job(**vars(call), rank=rank, init=start, constraints=constraints, outside=outside)
        held = {m: terms.factors[m] for m in constraints.fixed_modes} if terms else {}
        runs = (_run(job, counts, number, held) for number in range(1 + own["restarts"]))
        fit, error, log_likelihood, _ = max(runs, key=lambda run: run.explained)
        if isinstance(source, Observations):
            source.warn_of_empty_slices(constraints.free_modes, "zeros")
        if log_likelihood == -math.inf:
            warn_of_impossible_counts()
        model = cp_of(expanded(fit.terms, source, held), nonnegative=True, loss="poisson")
        facts = {"loss": "poisson", "log_likelihood": log_likelihood}
        return with_report(model, call, chosen.name, error, fit.history, fit.converged, **facts)


def fit_counts(job: Job, counts: Counts) -> Fit:
    """Of counts that are not all zero. The job's source gives only the numbering of the slices."""

    def noise(draw: int, count: int) -> list[Array]:
        return random_factors(dataclasses.replace(job, random=job.random.child(draw)), count)

    fixed, is_quick = job.constraints.fixed_modes, counts.listed * job.rank <= _QUICK_WORK
    if job.init is None:
        # Optima differ widely, and spare terms nearly always lead to one of the best.
        start = _with_spare_terms(job, counts)
        patience, tol = (1, 1e-4) if is_quick else (0, SCHEDULE.tol)
    else:
        # Whoever brings a model wants its optimum, and from there a regrouping is the only way on.
        start, patience, tol = _lifted(job, job.init, counts), 2, 1e-7 if is_quick else 1e-4
    if fixed:
        start, outside = _with_fixed_sums_of_one(start, fixed, job)
        objective = Poisson(counts, outside)
    else:
        objective = RegroupingPoisson(counts, noise, patience * (job.rank > 1))
    schedule = SCHEDULE.but(tol=tol)
    swept = run_sweeps(objective, objective.start(start, job.init is not None), schedule, job)
    return Fit(swept.model.terms, swept.history, swept.converged)


def _with_spare_terms(job: Job, counts: Counts) -> Terms:
    has_room = 3 * job.rank * sum(counts.extents) <= max(counts.listed, _SMALL_FACTORS)
    width, objective = job.rank + spare_terms(job.rank, has_room), Poisson(counts, {})

    def start() -> Mixture:
        # Uneven columns draw apart sooner.
        uneven = [np.square(np.square(factor)) for factor in random_factors(job, width)]
        factors = summing_to_one(Terms(np.ones(width), uneven), counts.rows).factors
        weights = np.full(width, counts.total / width)
        return objective.start(Terms(weights, factors), has_zeros=len(factors) > 5)

    wide = run_sweeps(objective, start(), _WIDE, job.as_start()).model.terms
    return merged(wide, job.rank, counts.rows)


def _lifted(job: Job, init: Terms, counts: Counts) -> Terms:
    """The user's terms with no signs, and with more of them up to the rank."""
    terms = Terms(init.weights, [np.abs(factor) for factor in init.factors])
    if not init.weights.any():
        terms = terms._replace(weights=np.full(len(init.weights), math.sqrt(counts.energy)))
    missing = job.rank - len(terms.weights)
    return widened(terms, random_factors(job, missing), counts.rows) if missing else terms


def _with_fixed_sums_of_one(
    terms: Terms, fixed: tuple[int, ...], job: Job
) -> tuple[Terms, dict[int, Array]]:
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
    return Terms(weights, factors), rest


def _run(job: Job, counts: Counts, number: int, held: Mapping[int, Array]) -> Scored:
    source = job.source
    if counts.total == 0:
        factors = [np.zeros((len(source.slices(m)), job.rank)) for m in range(len(source.shape))]
        return Scored(Fit(Terms(np.zeros(job.rank), factors), [], True), 0.0, 0.0, 0.0)
    if number > 0:
        job = dataclasses.replace(job, random=job.random.named("restart").child(number))
        job = dataclasses.replace(job, init=fresh_beside_fixed(job))
    fit = fit_counts(job, counts)
    weights, factors = fit.terms
    for mode, whole in held.items():
        weights = weights / whole.sum(axis=0, dtype=np.float64)
        factors[mode] = in_precision(whole, source.dtype)[source.slices(mode)]
    terms = canonical(Terms(weights, factors), job.constraints.sign_mode, held.keys(), source.rows)
    return _scored(job, counts, fit._replace(terms=terms.cast(source.dtype).cast(np.float64)))


def _scored(job: Job, counts: Counts, fit: Fit) -> Scored:
    weights, factors = fit.terms
    shortest = int(np.argmin(counts.extents))
    (shares,), sums = counts.shares(weights, factors, [shortest])
    error, rates = math.sqrt(sums.squares / counts.energy), sums.rates
    if counts.is_complete:
        error = error_of(fit.terms, job, sums.inner)
        columns = [counts.rows(mode).column_sums(f) for mode, f in enumerate(factors)]
        for mode, rows in job.outside.items():
            columns[mode] += rows.sum(axis=0)
        rates = float(weights @ math.prod(columns))
    explained = counts.unscaled(sums.logs - rates)
    is_possible = counts.rows(shortest).column_sums(shares).sum() > (1 - 1e-11) * counts.total
    return Scored(fit, error, explained if is_possible else -math.inf, explained)


def _refuse_other_methods(methods: Registry, method: object) -> None:
    if (name := methods.resolve(method).name) != "auto":
        raise ValueError(
            f"method {name!r} minimises squares, and has no Poisson loss; use method='auto'"
        )


def _constraints(source: Any, own: Mapping[str, Any], init: CP | None) -> Constraints:
    asked = {name: own[name] for name in ("nonnegative", "ridge", "l1", "fixed")}
    names = source.labelling.mode_names
    constraints = Constraints.parse(source.shape, names, **asked, has_init=init is not None)
    if constraints.has_penalty:
        raise ValueError("ridge and l1 are penalties for loss='squares'; the Poisson loss has none")
    for mode in constraints.fixed_modes:
        if init is not None and init.factors[mode].min() < 0:
            raise ValueError(
                f"rates cannot be negative, but the fixed factor of mode {mode} has negative "
                "entries; fit init with loss='poisson' or nonnegative=True"
            )
    return dataclasses.replace(constraints, nonnegative=(True,) * len(source.shape))


def _require_room(source: Any, rank: int) -> None:
    if sum(math.log(max(extent, 1)) for extent in source.extents) > math.log(_MOST_CELLS):
        raise ValueError(
            f"the non-empty slices span more than {_MOST_CELLS:g} cells, whose rates are too "
            "small for float64; use fewer modes"
        )
    width = rank + spare_terms(rank)  # only small factors get more
    size = 8 * rank * sum(source.shape) + 8 * width**2 * (3 * len(source.shape) + 4)
    size += 8 * (width + 8) * sum(local_extents(source)) * (6 + min(thread_count(), 4))
    remedy = "lower rank, or renumber the indices if most slices are empty"
    require_memory(size, f"a CP model of shape {source.shape} at this rank", remedy)
