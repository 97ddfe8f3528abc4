"""Exact sweeps, from a start to a fit."""

import numpy as np

from ..._fitting.cp_squares import ExactSquares
from ..._fitting.loop import Schedule, run_sweeps
from ..._fitting.stopping import Settled
from ..._models.cp_algebra import Terms
from .job import Fit, Job

# The gains of ALS shrink slowly, and often grow again, so a quick fall is not believed.
PLAIN = Schedule(300, 1e-3, Settled(patience=10), first_ratio=0.8, ratios=(0.8, 0.95))
RELAXED = PLAIN.but(relaxes=True)


def refine(job: Job, start: Terms, schedule: Schedule) -> Fit:
    objective = ExactSquares(job.source, job.constraints, job.outside)
    swept = run_sweeps(objective, objective.start(start, np.float32), schedule, job)
    return Fit(swept.model.terms if swept.history else start, swept.history, swept.converged)
