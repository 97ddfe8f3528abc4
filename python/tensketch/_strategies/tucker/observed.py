"""Alternating least squares on observed entries, with a ridge that is chosen on held-out ones."""

import dataclasses
import math
from typing import NamedTuple, cast

import numpy as np

from ..._base.ranks import core_shape, mapped_ranks
from ..._base.types import Array
from ..._models.cp.algebra import Kruskal
from ..._models.tucker.algebra import TuckerFactors, attainable, orthonormalized, truncated
from ..._numerics.balancing import balanced_model
from ..._numerics.linalg import energy
from ..._problem.call import Choice, Fit
from ..._problem.regularizers import Regularizers
from ..._problem.terms import whole_norm
from ..._problem.tucker import Job, TuckerFit, TuckerState
from ..._solvers.loop import Schedule, Sweeps, run_sweeps
from ..._solvers.tucker_observed import ObservedTucker
from ..._sources.memory.observed import Observations
from ..._sources.memory.observed_rows import tucker_error
from ..._sources.protocol import Source
from ..gaps.cp_fits import CpFits
from ..gaps.spectral import suits_spectral_start
from ..gaps.validation import (
    FIRST_SHARE,
    STEP,
    Tried,
    best_ridge,
    blind_choice,
    choice_of,
    held_out,
    natural_ridge,
    stopped_early,
    with_weak_parts,
)
from ..table import Route, always, follow
from ..tuning import GAPS


class _Start(NamedTuple):
    model: TuckerState
    ridge: float
    choice: Choice | None = None
    may_converge: bool = True  # unless the held-out entries showed that more sweeps overfit


def observed(job: Job, options: None = None) -> TuckerFit:
    return follow(ROUTES, job)


def _observations(job: Job) -> Observations:
    return cast(Observations, job.source)


def _first_ridge(job: Job) -> float:
    rank = max(job.rank_of.values())
    return FIRST_SHARE * natural_ridge(_observations(job), rank, len(job.modes) + 1)


def _warm_start(job: Job) -> _Start:
    return _Start(_widened(job, job.init_parts), job.ridge or 0.0)


def _ridge_path(job: Job) -> _Start:
    """Without larger ridges first, thin slices would be fitted exactly."""
    ridge = job.ridge or 0.0
    model, first = _fresh(job, _first_ridge(job), ridge)
    for stage in range(4):
        model = _rough(job, model, max(first / STEP**stage, ridge))
    return _Start(model, ridge)


def _cross_validated(job: Job) -> _Start:
    found, choice, may_converge = _chosen_ridge(job, _first_ridge(job))
    if job.init_parts is not None:
        found = _widened(job, job.init_parts)
    elif found is None:
        found = _ridge_path(dataclasses.replace(job, ridge=choice.ridge)).model
    return _Start(found, choice.ridge, choice, may_converge)


def _sweeps(job: Job, start: _Start, schedule: Schedule) -> TuckerFit:
    swept = _swept(
        job, start.model, start.ridge, schedule if start.may_converge else GAPS.rough_sweeps
    )
    core = swept.model.core * math.sqrt(job.source.energy)
    parts = orthonormalized(core, swept.model.factors, job.source.rows)
    return Fit(parts, swept.history, swept.converged, is_projection=False, choice=start.choice)


ROUTES: tuple[Route[Job], ...] = (
    Route(
        "cross-validation", lambda job: job.ridge is None, _cross_validated, _sweeps, GAPS.sweeps
    ),
    Route("warm start", lambda job: job.init_parts is not None, _warm_start, _sweeps, GAPS.sweeps),
    Route("ridge path", always, _ridge_path, _sweeps, GAPS.sweeps),
)


def _chosen_ridge(job: Job, first: float) -> tuple[TuckerState | None, Choice, bool]:
    """The path never starts from `init`, which may have seen the entries that are held out."""
    if (parts := held_out(_observations(job), job.random)) is None:
        return None, blind_choice(first), True
    train, held = parts
    training, norm = (
        dataclasses.replace(job.as_start(), source=cast(Source, train)),
        math.sqrt(train.energy),
    )

    def scored(model: TuckerState, ridge: float) -> Tried[TuckerState]:
        return Tried(model, ridge, tucker_error(held, model.core * norm, model.factors))

    def attempt(model: TuckerState, ridge: float) -> Tried[TuckerState]:
        return scored(_rough(training, model, ridge), ridge)

    def go_on(last: Tried[TuckerState], sweeps: int) -> tuple[Tried[TuckerState], bool]:
        schedule = GAPS.sweeps.but(max_sweeps=sweeps)
        swept = _swept(training, last.model, last.ridge, schedule)
        return scored(swept.model, last.ridge), swept.converged

    best, may_converge = stopped_early(go_on, best_ridge(attempt, *_fresh(training, first)))
    core = best.model.core * (norm / math.sqrt(job.source.energy))
    return TuckerState(core, best.model.factors), choice_of(best), may_converge


def _fresh(job: Job, first: float, least: float = 0.0) -> tuple[TuckerState, float]:
    """A start, and the ridge that suits it. Where that is quick, it is cut from a wider fit."""
    source = _observations(job)
    spare = mapped_ranks(job.ranks, lambda rank: rank + GAPS.spare_columns)
    wide = dataclasses.replace(job, ranks=attainable(spare, source.extents))
    if source.count * math.prod(core_shape(wide.ranks, source.extents)) > GAPS.quick_work:
        return _first_guess(job), first

    def fitted(start: TuckerState, ridge: float) -> Tried[TuckerState]:
        found = _rough(wide, start, ridge)
        return Tried(found, ridge, math.sqrt(found.squares))

    start = fitted(_first_guess(wide), first)
    best = with_weak_parts(lambda last, ridge: fitted(last.model, ridge), start, least)
    cut = truncated(orthonormalized(best.model.core, best.model.factors, source.rows), job.ranks)
    return TuckerState(*balanced_model(*cut, rows=source.rows), best.model.squares), best.ridge


def _first_guess(job: Job) -> TuckerState:
    """Where very few cells are observed, random columns find nothing, but the start of CP does."""
    source = _observations(job)
    if not suits_spectral_start(source):
        return _widened(job, None)
    fits = CpFits(source, Regularizers.parse(source.shape), job.as_start())
    terms, _ = fits.fresh(max(job.rank_of.values()), job.random.named("terms"))
    weights, columns = terms.cast(np.float64)
    bases: list[Array | None] = [None] * len(columns)
    for mode, rank in job.rank_of.items():
        bases[mode] = basis = np.linalg.qr(columns[mode][:, :rank]).Q
        columns[mode] = basis.T @ columns[mode]
    core = Kruskal(weights / math.sqrt(source.energy), columns).block([slice(None)] * len(bases))
    least = GAPS.revived * _unit_norm(job)
    return TuckerState(*balanced_model(core, bases, least))


def _swept(job: Job, start: TuckerState, ridge: float, schedule: Schedule) -> Sweeps[TuckerState]:
    model = TuckerState(start.core, list(start.factors))
    return run_sweeps(ObservedTucker(_observations(job), job.modes, ridge), model, schedule, job)


def _rough(job: Job, start: TuckerState, ridge: float) -> TuckerState:
    if not math.isnan(start.squares):
        least = GAPS.revived * math.sqrt(start.squares) * _unit_norm(job)
        start = TuckerState(*balanced_model(start.core, start.factors, least, job.source.rows))
    return _swept(job.as_start(), start, ridge, GAPS.rough_sweeps).model


def _unit_norm(job: Job) -> float:
    """Over all the cells, of data whose observations have a norm of 1."""
    return whole_norm(_observations(job)) / math.sqrt(job.source.energy)


def _widened(job: Job, given: TuckerFactors | None) -> TuckerState:
    """At the job's ranks. What is not given is random, and small if anything is given."""
    source = job.source
    shape, random = core_shape(job.ranks, source.extents), job.random.named("start")
    core = random.normal(math.prod(shape[:-1]), shape[-1]).reshape(shape)
    core *= _unit_norm(job) / math.sqrt(energy(core))
    factors: list[np.ndarray | None] = [None] * len(shape)
    for mode, rank in job.rank_of.items():
        factor = random.child(mode).normal(source.slices(mode), rank)
        factor[:, 0] += 2  # most data has a mean
        factor /= source.rows(mode).column_lengths(factor)
        if given is not None and (known := given.factors[mode]) is not None:
            factor[:, : known.shape[1]] = known
        factors[mode] = factor
    if given is not None and given.core.any():
        core *= 1e-2
        core[tuple(map(slice, given.core.shape))] = given.core / math.sqrt(source.energy)
    return TuckerState(*balanced_model(core, factors, rows=source.rows))
