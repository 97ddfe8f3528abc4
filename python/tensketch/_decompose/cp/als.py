"""Alternating least squares. See `methods.ALS`."""

from ...methods import ALS
from .job import Fit, Job
from .start import starting_terms
from .sweeps import refine

_TOL = 1e-3


def als(job: Job, options: ALS) -> Fit:
    tol = _TOL if job.tol is None else job.tol
    return refine(job, starting_terms(job, options.start, 1)[0], tol, relaxes=False)
