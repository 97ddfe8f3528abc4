"""Alternating least squares on observed entries, with a ridge that is chosen on held-out ones."""

import numpy as np

from ..._models.cp.algebra import Kruskal
from ..._problem.call import Choice
from ..._problem.cp import Fit, Job
from ..._solvers.cp_observed import removed_weight
from ..._solvers.loop import Schedule
from ..._sources.memory.observed import Observations
from ..gaps.cp_fits import FINAL, CpFits
from ..gaps.validation import blind_choice, choice_of, held_out


def observed(job: Job, options: object = None) -> Fit:
    source, ridge, choice = job.source, job.constraints.ridge, None
    assert isinstance(source, Observations)
    is_given = job.init is not None and bool(job.init.weights.any())
    start, schedule = None, FINAL
    if ridge is None:
        start, choice, schedule = _chosen_ridge(job, source)
        ridge = choice.ridge
    # What the path removed stays so, as it was in the fit that was scored.
    revives = is_given or start is None
    fits = CpFits(source, job.constraints, job.as_start())
    if is_given:
        start = fits.widened(job.init, job.rank, job.random)
    elif start is None:
        start, reached = _fresh(job, fits, ridge)
        start = fits.annealed(start, ridge, reached)
    swept = fits.swept(start, ridge, schedule, job, revives)
    weights, factors = swept.model.terms if swept.history else start
    if ridge or any(job.constraints.l1):
        weights = np.where(weights > removed_weight(source), weights, 0.0)
    return Fit(Kruskal(weights, factors), swept.history, swept.converged, choice=choice)


def _chosen_ridge(job: Job, source: Observations) -> tuple[Kruskal | None, Choice, Schedule]:
    """The path never starts from `init`, which may have seen the entries that are held out."""
    parts = held_out(source, job.random)
    fits = CpFits(source if parts is None else parts[0], job.constraints, job.as_start())
    if parts is None:
        return None, blind_choice(fits.first_ridge(job.rank)), FINAL
    best = fits.with_best_ridge(*_fresh(job, fits, held=parts[1]), parts[1])
    best, may_converge = fits.deepened(best, parts[1])
    return best.model, choice_of(best), FINAL if may_converge else fits.cautious


def _fresh(
    job: Job, fits: CpFits, least: float = 0.0, held: Observations | None = None
) -> tuple[Kruskal, float]:
    """A start, and the ridge that suits it."""
    if not job.constraints.fixed_modes:
        return fits.fresh(job.rank, job.random, least, held)
    terms = fits.widened(None, job.rank, job.random)
    for mode in job.constraints.fixed_modes:
        assert job.init is not None
        terms.factors[mode] = job.init.factors[mode]
    return terms, fits.first_ridge(job.rank)
