"""`ts.cp` under the Poisson loss: checks the arguments, fits and writes the report."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any, NamedTuple, cast

import numpy as np

from .._base.checks import check_int
from .._base.memory import require_memory
from .._base.types import Array
from .._data.lining_up import lined_up
from .._models.accuracy import warn_of_impossible_counts
from .._models.cp.algebra import Kruskal, canonical
from .._models.cp.design import RowPrior
from .._models.cp.model import CP, cp_of
from .._numerics.linalg import in_precision
from .._problem.call import Choice
from .._problem.cp import Fit, Job
from .._problem.regularizers import Constraints
from .._runtime.processes import together
from .._runtime.threads import thread_count
from .._solvers.count_prior import CountPrior
from .._solvers.split_merge import spare_terms
from .._sources.distributed.division import local_extents
from .._sources.listing import as_listed
from .._sources.memory.counts import Counts, Listing, counts_of
from .._sources.memory.observed import Observations
from .._sources.prepared import Prepared
from .._strategies.cp.count_fit import chosen_ridge, fit_counts
from .._strategies.cp.start import fresh_beside_fixed
from .._strategies.registry import Registry
from .driver import Keywords, calling, with_report
from .given import error_of, expanded, oriented, restricted

# Rates, which go down to about the inverse of the number of cells, must fit in float64.
_MOST_CELLS = 1e250


class Scored(NamedTuple):
    """A fit that is rounded as the model will be. The log-likelihood is of the unscaled data."""

    fit: Fit
    error: float
    log_likelihood: float
    objective: float  # what the sweeps raised, by which restarts are compared


def cp_of_counts(x: Any, methods: Registry, given: Keywords, own: Mapping[str, Any]) -> CP:
    """`own` has the arguments of `ts.cp` that other decompositions lack."""
    _refuse_other_methods(methods, given.method)
    with together(
        given.comm, given.threads
    ) as processes:  # so that every rank hears of a bad share
        is_lined_up = isinstance(x, Prepared) or not isinstance(given.init, CP)
        x = as_listed(x if is_lined_up else lined_up(x, given.init), processes)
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
        choice = Choice(constraints.ridge or 0.0, None)
        if constraints.ridge is None and isinstance(source, Observations) and counts.total:
            choice = chosen_ridge(job, source)
        runs = (
            _run(job, counts, choice.ridge, number, held) for number in range(1 + own["restarts"])
        )
        fit, error, log_likelihood, _ = max(runs, key=lambda run: run.objective)
        if isinstance(source, Observations):
            source.warn_of_empty_slices(constraints.free_modes, "zeros")
        if log_likelihood == -math.inf:
            warn_of_impossible_counts()
        for_rows = None
        if choice.ridge and counts.total:
            prior = CountPrior(counts, choice.ridge)
            events = [prior.events(rank, mode) / counts.scale for mode in range(len(source.shape))]
            for_rows = RowPrior(prior.exposure, events)
        model = cp_of(expanded(fit.terms, source, held), True, loss="poisson", prior=for_rows)
        facts = {"loss": "poisson", "log_likelihood": log_likelihood, **choice._asdict()}
        return with_report(model, call, chosen.name, error, fit.history, fit.converged, **facts)


def _run(job: Job, counts: Counts, ridge: float, number: int, held: Mapping[int, Array]) -> Scored:
    source = job.source
    if counts.total == 0:
        factors = [np.zeros((len(source.slices(m)), job.rank)) for m in range(len(source.shape))]
        return Scored(Fit(Kruskal(np.zeros(job.rank), factors), [], True), 0.0, 0.0, 0.0)
    if number > 0:
        job = dataclasses.replace(job, random=job.random.named("restart").child(number))
        job = dataclasses.replace(job, init=fresh_beside_fixed(job))
    fit, objective = fit_counts(job, counts, ridge)
    weights, factors = fit.terms
    if isinstance(source, Observations):
        for mode in job.constraints.free_modes:
            factors[mode] = factors[mode] * (source.counts(mode) > 0)[:, None]
    for mode, whole in held.items():
        weights = weights / whole.sum(axis=0, dtype=np.float64)
        factors[mode] = in_precision(whole, source.dtype)[source.slices(mode)]
    terms = canonical(
        Kruskal(weights, factors), job.constraints.sign_mode, held.keys(), source.rows
    )
    fit = fit._replace(terms=terms.cast(source.dtype).cast(np.float64))
    return Scored(fit, *_measured(job, counts, fit), objective)


def _measured(job: Job, counts: Counts, fit: Fit) -> tuple[float, float]:
    """The error and the log-likelihood."""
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
    is_possible = counts.rows(shortest).column_sums(shares).sum() > (1 - 1e-11) * counts.total
    return error, counts.unscaled(sums.logs - rates) if is_possible else -math.inf


def _refuse_other_methods(methods: Registry, method: object) -> None:
    if (name := methods.resolve(method).name) != "auto":
        raise ValueError(
            f"method {name!r} minimises squares, and has no Poisson loss; use method='auto'"
        )


def _constraints(source: Any, own: Mapping[str, Any], init: CP | None) -> Constraints:
    asked = {name: own[name] for name in ("nonnegative", "ridge", "l1", "fixed")}
    names = source.labelling.mode_names
    constraints = Constraints.parse(source.shape, names, **asked, has_init=init is not None)
    if any(constraints.l1):
        raise ValueError("l1 is a penalty for loss='squares'; the Poisson loss takes only ridge")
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
