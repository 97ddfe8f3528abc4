"""Alternating least squares. See `methods.ALS`."""

from ..._problem.cp import Fit, Job
from ...methods import ALS
from .start import starting_terms
from .sweeps import PLAIN, refine


def als(job: Job, options: ALS) -> Fit:
    return refine(job, starting_terms(job, options.start, 1)[0], PLAIN)
