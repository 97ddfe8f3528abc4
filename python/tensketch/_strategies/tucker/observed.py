"""Tucker on observed entries, with a ridge that is chosen on held-out ones."""

import dataclasses
import functools
import math
from typing import NamedTuple, cast

import numpy as np

from ..._base.ranks import core_shape, mapped_ranks
from ..._base.types import Array
from ..._models.cp.algebra import Kruskal
from ..._models.tucker.algebra import TuckerFactors, attainable, orthonormalized, truncated
from ..._numerics.balancing import balanced_model
from ..._numerics.linalg import cast as cast_factors
from ..._numerics.linalg import energy, unfolded
from ..._problem.call import Choice, Fit
from ..._problem.regularizers import Regularizers
from ..._problem.terms import whole_norm
from ..._problem.tucker import Job, TuckerFit, TuckerState
from ..._solvers.loop import Schedule, Sweeps, run_sweeps
from ..._solvers.tucker_observed import ImputingTucker, ObservedTucker
from ..._sources.memory.observed import Observations, Predict
from ..._sources.protocol import Source
from ..gaps.cp_fits import CpFits
from ..gaps.offsets import Level
from ..gaps.validation import (
    FIRST_SHARE,
    STEP,
    Fits,
    Tried,
    blind_choice,
    cross_validated,
    natural_ridge,
    with_weak_parts,
)
from ..registry import Route, always, follow
from ..tuning import GAPS


class _Start(NamedTuple):
    model: TuckerState
    ridge: float
    choice: Choice | None = None
    may_converge: bool = True  # unless the held-out entries showed that more sweeps overfit
    level: Level | None = None  # which the model does not hold


def observed(job: Job, options: None = None) -> TuckerFit:
    return follow(ROUTES, job)


def _observations(job: Job) -> Observations:
    return cast(Observations, job.source)


def _on(job: Job, data: Observations, cut: int = 0) -> Job:
    ranks = attainable(mapped_ranks(job.ranks, lambda rank: rank - cut), data.extents)
    return job.but(source=cast(Source, data), ranks=ranks)


def _first_ridge(job: Job) -> float:
    rank = max(job.rank_of.values())
    return FIRST_SHARE * natural_ridge(_observations(job), rank, len(job.modes) + 1)


def _imputing(job: Job) -> ImputingTucker | None:
    """The solver for no ridge, if enough of every slice is observed."""
    source, cells = _observations(job), math.prod(job.source.extents)

    def build() -> ImputingTucker | None:
        for mode, extent in enumerate(source.extents):
            counts = source.counts(mode)
            if counts[counts > 0].min() < GAPS.thinnest_imputed * cells / extent:
                return None
        array, is_gap = source.to_array()
        # Replicates and weights count unequally, which an array cannot show.
        if abs(energy(array) / source.energy - 1) > 1e-9:
            return None
        return ImputingTucker(array / math.sqrt(source.energy), is_gap)

    if source.count < GAPS.least_imputed * cells or job.processes.is_mpi:
        return None
    return source.kept("imputing", build)


def _imputed_start(job: Job) -> _Start | None:
    if (solver := _imputing(job)) is None:
        return None
    return _Start(TuckerState(*solver.fresh(job.rank_of, job.random.named("start"))), 0.0)


def _warm_start(job: Job) -> _Start:
    return _Start(_widened(job, job.init_parts), job.ridge or 0.0)


def _ridge_path(job: Job) -> _Start:
    """Without larger ridges first, thin slices would be fitted exactly."""
    ridge = job.ridge or 0.0
    model, first = _fresh(job, _first_ridge(job), ridge)
    for stage in range(4):
        model = _rough(job, model, max(first / STEP**stage, ridge))
    return _Start(model, ridge)


class _Path(Fits[TuckerState]):
    def __init__(self, job: Job) -> None:
        self._job, self.source, self.powers = job, _observations(job), len(job.modes) + 1

    def first(self, held: Observations) -> tuple[TuckerState, float]:
        return _fresh(self._job, _first_ridge(self._job), held=held)

    def rough(self, start: TuckerState, ridge: float) -> TuckerState:
        return _rough(self._job, start, ridge)

    def continued(self, start: TuckerState, ridge: float, sweeps: int) -> tuple[TuckerState, bool]:
        swept = _swept(self._job, start, ridge, GAPS.sweeps.but(max_sweeps=sweeps))
        return swept.model, swept.converged

    def values(self, model: TuckerState) -> Predict:
        core = model.core * math.sqrt(self.source.energy)
        parts = TuckerFactors(core, self.source.local(model.factors))
        if math.prod(self.source.extents) * GAPS.least_imputed <= self.source.count:
            array = parts.block([slice(None)] * core.ndim)
            return lambda ids: array[tuple(ids)]
        return lambda ids: parts.entries(np.array(ids, np.int64))

    def searched(
        self, held: Observations, warm: Tried[TuckerState] | None = None
    ) -> tuple[Tried[TuckerState], bool]:
        """Where much is seen, a fit with no ridge is kept unless it overfits."""
        if warm is not None or (start := _imputed_start(self._job)) is None:
            return super().searched(held, warm)
        found, may_converge = self.scored(self.rough(start.model, 0.0), 0.0, held), True
        if found.error > GAPS.determined * math.sqrt(found.model.squares):
            found, may_converge = self.stopped_early(found, held)
        self.is_determined = found.error >= GAPS.recovered and not self._overfits(found)
        if found.error < GAPS.recovered or self.is_determined:
            return found, may_converge
        other = super().searched(held)  # on a tie the ridge is the safer choice
        return (found, may_converge) if GAPS.overfitting * found.error < other[0].error else other

    def _overfits(self, tried: Tried[TuckerState]) -> bool:
        """A direction as weak as noise gains a little from a ridge, if the path is quick."""
        source, core, squares = self.source, tried.model.core, tried.model.squares
        if tried.error > GAPS.overfitting * math.sqrt(squares):
            return True
        noise = squares * math.prod(source.extents) / source.count**2
        return source.count * core.size <= GAPS.quick_work and any(
            np.linalg.svd(unfolded(core, mode), compute_uv=False)[-1] ** 2
            < GAPS.like_noise
            * noise
            * (source.extents[mode] ** 0.5 + (core.size / rank) ** 0.5) ** 2
            for mode, rank in self._job.rank_of.items()
        )


def _cross_validated(job: Job) -> _Start:
    """The path never starts from `init`, which may have seen the entries that are held out."""
    paths = {}

    def path_of(data: Observations, cut: int) -> _Path:
        paths[cut] = _Path(_on(job.as_start(), data, cut))
        return paths[cut]

    may_level = job.init_parts is None and min(job.rank_of.values()) > 1
    if (found := cross_validated(_observations(job), job.random, path_of, may_level)) is None:
        choice = blind_choice(_first_ridge(job))
        blind = job.but(ridge=choice.ridge)
        return (_warm_start if job.init_parts else _ridge_path)(blind)._replace(choice=choice)
    if job.init_parts is not None:
        return _Start(_widened(job, job.init_parts), *found[1:])
    # The model is of the training entries divided by their norm.
    whole = _without(job, found.level).source.energy
    core = found.model.core * math.sqrt(paths[found.level is not None].source.energy / whole)
    return _Start(TuckerState(core, found.model.factors), *found[1:])


def _without(job: Job, level: Level | None) -> Job:
    return job if level is None else _on(job, _observations(job).less(level.predict), 1)


def _sweeps(job: Job, start: _Start, schedule: Schedule) -> TuckerFit:
    own = _without(job, start.level)
    schedule = schedule if start.may_converge else GAPS.rough_sweeps
    swept = _swept(own, start.model, start.ridge, schedule)
    core, factors = swept.model.core * math.sqrt(own.source.energy), swept.model.factors
    if start.level is not None:
        core, factors = _with_term(core, factors, start.level.term)
    parts = orthonormalized(core, factors, job.source.rows)
    share = own.source.energy / job.source.energy
    history = [math.sqrt(share) * error for error in swept.history]
    return Fit(parts, history, swept.converged, is_projection=False, choice=start.choice)


def _with_term(core: Array, factors: list[Array | None], term: Kruskal) -> TuckerFactors:
    core = np.pad(core, [(0, int(factor is not None)) for factor in factors])
    columns, wider = [], list(factors)
    for mode, (factor, column) in enumerate(zip(factors, term.factors, strict=True)):
        columns.append(column[:, 0] if factor is None else np.eye(core.shape[mode])[-1])
        wider[mode] = None if factor is None else np.hstack([factor, column])
    return TuckerFactors(core + functools.reduce(np.multiply.outer, columns), wider)


ROUTES: tuple[Route[Job], ...] = (
    Route(
        "cross-validation", lambda job: job.ridge is None, _cross_validated, _sweeps, GAPS.sweeps
    ),
    Route("warm start", lambda job: job.init_parts is not None, _warm_start, _sweeps, GAPS.sweeps),
    Route("mean fill", lambda job: job.ridge == 0, _imputed_start, _sweeps, GAPS.sweeps),
    Route("ridge path", always, _ridge_path, _sweeps, GAPS.sweeps),
)


def _fresh(
    job: Job, first: float, least: float = 0.0, held: Observations | None = None
) -> tuple[TuckerState, float]:
    """A start, and the ridge that suits it. Where that is quick, it is cut from a wider fit."""
    source = _observations(job)
    spare = mapped_ranks(job.ranks, lambda rank: rank + GAPS.spare_columns)
    wide = job.but(ranks=attainable(spare, source.extents))
    if source.count * math.prod(core_shape(wide.ranks, source.extents)) > GAPS.quick_work:
        wide = job

    def fitted(start: TuckerState, ridge: float) -> Tried[TuckerState]:
        found = _rough(wide, start, ridge)
        return Tried(found, ridge, math.sqrt(found.squares))

    fits = CpFits(source, Regularizers.parse(source.shape), job.as_start())
    rank = min(2 * max(job.rank_of.values()), GAPS.most_terms)
    terms = fits.fresh(rank, job.random.named("terms"), held=held)[0].cast(np.float64)
    # A ridge that suits what CP left, since a larger one would undo its terms.
    left = min((held or source).error(fits.values(terms)), 1.0) ** 2
    start = fitted(_hosvd(wide, terms), max(first * left, min(least, first), 1e-6 * first))
    if wide is job:
        return start.model, start.ridge
    best = with_weak_parts(lambda last, ridge: fitted(last.model, ridge), start, least)
    cut = truncated(orthonormalized(best.model.core, best.model.factors, source.rows), job.ranks)
    return TuckerState(*balanced_model(*cut, rows=source.rows), best.model.squares), best.ridge


def _hosvd(job: Job, terms: Kruskal) -> TuckerState:
    """Of a CP fit, whose sweeps are cheaper than Tucker's and miss less."""
    source = job.source
    grams = [source.rows(mode).cross(f, f) for mode, f in enumerate(terms.factors)]
    columns, bases = list(terms.factors), list[Array | None]([None] * len(grams))
    for mode, most in job.rank_of.items():
        values, axes = np.linalg.eigh(grams[mode])
        is_live = values > 1e-10 * values[-1]
        root = axes[:, is_live] * np.sqrt(values[is_live])  # the factor is Q rootᵀ
        others = math.prod(grams[:mode] + grams[mode + 1 :]) * np.outer(*[terms.weights] * 2)
        leading = np.linalg.eigh(root.T @ others @ root)[1][:, ::-1][:, :most]
        bases[mode] = terms.factors[mode] @ (root / values[is_live] @ leading)
        columns[mode] = leading.T @ root.T
    core = Kruskal(terms.weights, columns).block([slice(None)] * len(bases))
    return _widened(job, TuckerFactors(core, bases))


def _swept(job: Job, start: TuckerState, ridge: float, schedule: Schedule) -> Sweeps[TuckerState]:
    if ridge == 0 and (solver := _imputing(job)) is not None:
        first = solver.start(
            orthonormalized(start.core, start.factors),
            np.float64 if start.squares < GAPS.recovered**2 else np.float32,
        )
        found = run_sweeps(solver, first, schedule, job)
        core, factors = found.model.parts if found.history else start.parts
        state = TuckerState(
            core.astype(np.float64), cast_factors(factors, np.float64), found.model.squares
        )
        return dataclasses.replace(cast(Sweeps[TuckerState], found), model=state)
    model = TuckerState(start.core, list(start.factors))
    return run_sweeps(ObservedTucker(_observations(job), job.modes, ridge), model, schedule, job)


def _rough(job: Job, start: TuckerState, ridge: float) -> TuckerState:
    if ridge and not math.isnan(start.squares):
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
