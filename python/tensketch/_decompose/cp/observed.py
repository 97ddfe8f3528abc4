"""Alternating least squares on observed entries, with a ridge that is chosen on held-out ones."""

import numpy as np

from ..._base.checks import warn
from ..._models.cp_algebra import Terms
from ..._models.report import AccuracyWarning
from ..._sources.observed import Observations
from ..observed.cp_fits import FINAL, CpFits
from ..observed.ridge import Choice, held_out
from .job import Fit, Job

# What is left of a term that a penalty has removed, beside the data's norm.
_REMOVED = 1e-10


def observed(job: Job, options: object = None) -> Fit:
    source, ridge, choice = job.source, job.constraints.ridge, None
    assert isinstance(source, Observations)
    is_given = job.init is not None and bool(job.init.weights.any())
    start = None
    if ridge is None:
        start, choice = _chosen_ridge(job, source)
        ridge = choice.ridge
    fits = CpFits(source, job.constraints, job.as_start())
    if is_given:
        start = fits.widened(job.init, job.rank, job.random)
    elif start is None:
        start = fits.annealed(_fresh(job, fits), ridge)
    swept = fits.swept(start, ridge, FINAL, job)
    weights, factors = swept.model.terms if swept.history else start
    if ridge or any(job.constraints.l1):
        weights = np.where(weights > _REMOVED * source.energy**0.5, weights, 0.0)
    if choice is not None and swept.history and not weights.any():
        warn(
            "no fit predicted the held-out entries better than zeros, so the model is all zeros; "
            "ts.complete fits a mean and offsets first, and ridge= sets a smaller penalty",
            AccuracyWarning,
        )
    return Fit(Terms(weights, factors), swept.history, swept.converged, choice=choice)


def _chosen_ridge(job: Job, source: Observations) -> tuple[Terms | None, Choice]:
    """The path never starts from `init`, which may have seen the entries that are held out."""
    parts = held_out(source, job.random)
    fits = CpFits(source if parts is None else parts[0], job.constraints, job.as_start())
    first = fits.first_ridge(job.rank)
    if parts is None:
        return None, Choice.blind(first)
    best = fits.with_best_ridge(_fresh(job, fits), first, parts[1])
    return best.model, Choice(best.ridge, best.error)


def _fresh(job: Job, fits: CpFits) -> Terms:
    terms = fits.widened(None, job.rank, job.random)
    for mode in job.constraints.fixed_modes:
        assert job.init is not None
        terms.factors[mode] = job.init.factors[mode]
    return terms
