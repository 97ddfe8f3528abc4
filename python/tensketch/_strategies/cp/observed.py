"""Alternating least squares on observed entries, with a ridge that is chosen on held-out ones."""

from typing import NamedTuple, cast

import numpy as np

from ..._models.cp.algebra import Kruskal
from ..._problem.call import Choice, Fit
from ..._problem.cp import CpFit, Job
from ..._solvers.loop import Schedule
from ..._sources.memory.observed import Observations
from ..gaps.cp_fits import CpFits
from ..gaps.validation import blind_choice, choice_of, held_out


class Start(NamedTuple):
    fits: CpFits
    model: Kruskal
    ridge: float
    choice: Choice | None
    cautious: Schedule | None  # a short one, if held-out entries showed that more sweeps overfit
    revives: bool  # whether a term of no weight may grow again


def ridge_path(job: Job) -> Start:
    """Unless the ridge is given, it is chosen on held-out entries."""
    source, ridge = cast(Observations, job.source), job.regularizers.ridge
    is_given = job.init is not None and bool(job.init.weights.any())
    start, choice, cautious = None, None, None
    if ridge is None:
        start, choice, cautious = _chosen_ridge(job, source)
        ridge = choice.ridge
    # What the path removed stays so, as it was in the fit that was scored.
    revives = is_given or start is None
    fits = CpFits(source, job.regularizers, job.as_start())
    if is_given:
        start = fits.widened(job.init, job.rank, job.random)
    elif start is None:
        start, reached = _fresh(job, fits, ridge)
        start = fits.annealed(start, ridge, reached)
    return Start(fits, start, ridge, choice, cautious, revives)


def observed_sweeps(job: Job, start: Start, schedule: Schedule) -> CpFit:
    swept = start.fits.swept(
        start.model, start.ridge, start.cautious or schedule, job, start.revives
    )
    weights, factors = swept.model.model if swept.history else start.model
    if start.ridge or any(job.regularizers.l1):
        weights = np.where(weights > start.fits.term.least_weight, weights, 0.0)
    return Fit(Kruskal(weights, factors), swept.history, swept.converged, choice=start.choice)


def _chosen_ridge(job: Job, source: Observations) -> tuple[Kruskal | None, Choice, Schedule | None]:
    """The path never starts from `init`, which may have seen the entries that are held out."""
    parts = held_out(source, job.random)
    fits = CpFits(source if parts is None else parts[0], job.regularizers, job.as_start())
    if parts is None:
        return None, blind_choice(fits.first_ridge(job.rank)), None
    best = fits.with_best_ridge(*_fresh(job, fits, held=parts[1]), parts[1])
    best, may_converge = fits.stopped_early(best, parts[1])
    return best.model, choice_of(best), None if may_converge else fits.cautious


def _fresh(
    job: Job, fits: CpFits, least: float = 0.0, held: Observations | None = None
) -> tuple[Kruskal, float]:
    """A start, and the ridge that suits it."""
    if not job.regularizers.fixed_modes:
        return fits.fresh(job.rank, job.random, least, held)
    terms = fits.widened(None, job.rank, job.random)
    for mode in job.regularizers.fixed_modes:
        assert job.init is not None
        terms.factors[mode] = job.init.factors[mode]
    return terms, fits.first_ridge(job.rank)
