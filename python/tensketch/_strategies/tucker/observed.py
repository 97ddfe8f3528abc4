"""Alternating least squares on observed entries, with a ridge that is chosen on held-out ones."""

import dataclasses
import math

import numpy as np

from ..._base.ranks import core_shape, mapped_ranks
from ..._base.types import Array
from ..._models.cp.algebra import Kruskal
from ..._models.tucker.algebra import TuckerFactors, orthonormalized, truncated
from ..._models.tucker.ranks import attainable
from ..._numerics.balancing import balanced_model
from ..._numerics.linalg import energy
from ..._problem.call import Choice, Fit
from ..._problem.regularizers import Constraints
from ..._problem.tucker import Job, TuckerFit, TuckerState
from ..._solvers.cp_observed import whole_norm
from ..._solvers.loop import Run, Schedule, Sweeps, run_sweeps
from ..._solvers.tucker_observed import ObservedTucker
from ..._sources.memory.observed import Observations
from ..._sources.memory.observed_core import tucker_error
from ..gaps.cp_fits import CpFits
from ..gaps.spectral import suits_spectral_start
from ..gaps.validation import (
    FIRST_SHARE,
    STEP,
    Tried,
    best_ridge,
    blind_choice,
    choice_of,
    deepened,
    held_out,
    natural_ridge,
    with_weak_parts,
)
from ..tuning import GAPS


def observed(job: Job, options: None = None) -> TuckerFit:
    source, ridge, choice, start = job.source, job.ridge, None, None
    assert isinstance(source, Observations)
    rank = max(job.rank_of.values())
    first = FIRST_SHARE * natural_ridge(source, rank, len(job.modes) + 1)
    may_converge = True
    if ridge is None:
        start, choice, may_converge = _chosen_ridge(job, source, first)
        ridge = choice.ridge
    if job.init_parts is not None:
        start = _widened(job, source, job.init_parts)
    elif start is None:
        start, first = _fresh(job, source, first, ridge)
        for stage in range(4):  # without larger ridges first, thin slices would be fitted exactly
            start = _rough(job, source, start, max(first / STEP**stage, ridge))
    swept = _swept(
        job, source, start, ridge, GAPS.sweeps if may_converge else GAPS.rough_sweeps, job
    )
    core = swept.model.core * math.sqrt(source.energy)
    parts = orthonormalized(core, swept.model.factors, source.rows)
    return Fit(parts, swept.history, swept.converged, is_projection=False, choice=choice)


def _chosen_ridge(
    job: Job, source: Observations, first: float
) -> tuple[TuckerState | None, Choice, bool]:
    """The path never starts from `init`, which may have seen the entries that are held out."""
    if (parts := held_out(source, job.random)) is None:
        return None, blind_choice(first), True
    train, held = parts
    norm = math.sqrt(train.energy)

    def scored(model: TuckerState, ridge: float) -> Tried[TuckerState]:
        return Tried(model, ridge, tucker_error(held, model.core * norm, model.factors))

    def attempt(model: TuckerState, ridge: float) -> Tried[TuckerState]:
        return scored(_rough(job, train, model, ridge), ridge)

    def go_on(last: Tried[TuckerState], sweeps: int) -> tuple[Tried[TuckerState], bool]:
        schedule = GAPS.sweeps.but(max_sweeps=sweeps)
        swept = _swept(job, train, last.model, last.ridge, schedule, job.as_start())
        return scored(swept.model, last.ridge), swept.converged

    best, may_converge = deepened(go_on, best_ridge(attempt, *_fresh(job, train, first)))
    core = best.model.core * (norm / math.sqrt(source.energy))
    return TuckerState(core, best.model.factors), choice_of(best), may_converge


def _fresh(
    job: Job, source: Observations, first: float, least: float = 0.0
) -> tuple[TuckerState, float]:
    """A start, and the ridge that suits it. Where that is quick, it is cut from a wider fit."""
    spare = mapped_ranks(job.ranks, lambda rank: rank + GAPS.spare_columns)
    wide = dataclasses.replace(job, ranks=attainable(spare, source.extents))
    if source.count * math.prod(core_shape(wide.ranks, source.extents)) > GAPS.quick_work:
        return _first_guess(job, source), first

    def fitted(start: TuckerState, ridge: float) -> Tried[TuckerState]:
        found = _rough(wide, source, start, ridge)
        return Tried(found, ridge, math.sqrt(found.squares))

    start = fitted(_first_guess(wide, source), first)
    best = with_weak_parts(lambda last, ridge: fitted(last.model, ridge), start, least)
    cut = truncated(orthonormalized(best.model.core, best.model.factors, source.rows), job.ranks)
    return TuckerState(*balanced_model(*cut, rows=source.rows), best.model.squares), best.ridge


def _first_guess(job: Job, source: Observations) -> TuckerState:
    """Where very few cells are observed, random columns find nothing, but the start of CP does."""
    if not suits_spectral_start(source):
        return _widened(job, source, None)
    fits = CpFits(source, Constraints.parse(source.shape), job.as_start())
    terms, _ = fits.fresh(max(job.rank_of.values()), job.random.named("terms"))
    weights, columns = terms.cast(np.float64)
    bases: list[Array | None] = [None] * len(columns)
    for mode, rank in job.rank_of.items():
        bases[mode] = basis = np.linalg.qr(columns[mode][:, :rank]).Q
        columns[mode] = basis.T @ columns[mode]
    core = Kruskal(weights / math.sqrt(source.energy), columns).block([slice(None)] * len(bases))
    least = GAPS.revived * _unit_norm(source)
    return TuckerState(*balanced_model(core, bases, least))


def _swept(
    job: Job, source: Observations, start: TuckerState, ridge: float, schedule: Schedule, run: Run
) -> Sweeps[TuckerState]:
    model = TuckerState(start.core, list(start.factors))
    return run_sweeps(ObservedTucker(source, job.modes, ridge), model, schedule, run)


def _rough(job: Job, source: Observations, start: TuckerState, ridge: float) -> TuckerState:
    if not math.isnan(start.squares):
        least = GAPS.revived * math.sqrt(start.squares) * _unit_norm(source)
        start = TuckerState(*balanced_model(start.core, start.factors, least, source.rows))
    return _swept(job, source, start, ridge, GAPS.rough_sweeps, job.as_start()).model


def _unit_norm(source: Observations) -> float:
    """Over all the cells, of data whose observations have a norm of 1."""
    return whole_norm(source) / math.sqrt(source.energy)


def _widened(job: Job, source: Observations, given: TuckerFactors | None) -> TuckerState:
    """At the job's ranks. What is not given is random, and small if anything is given."""
    shape, random = core_shape(job.ranks, source.extents), job.random.named("start")
    core = random.normal(math.prod(shape[:-1]), shape[-1]).reshape(shape)
    core *= _unit_norm(source) / math.sqrt(energy(core))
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
