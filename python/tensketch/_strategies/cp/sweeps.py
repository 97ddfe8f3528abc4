"""Exact sweeps, from a start to a fit."""

import dataclasses

import numpy as np

from ..._base.types import Array
from ..._models.cp.algebra import Kruskal
from ..._problem.cp import Fit, Job
from ..._solvers.als import ExactSquares
from ..._solvers.convergence import Settled
from ..._solvers.loop import Schedule, run_sweeps
from ..._solvers.replacement import Reseeding
from .start import random_factors

# The gains of ALS shrink slowly, and often grow again, so a quick fall is not believed.
PLAIN = Schedule(300, 1e-3, Settled(patience=10), first_ratio=0.8, ratios=(0.8, 0.95))
RELAXED = PLAIN.but(relaxes=True)


def refine(job: Job, start: Kruskal, schedule: Schedule) -> Fit:
    return _fit(job, ExactSquares(job.source, job.constraints, job.outside), start, schedule)


def refine_and_reseed(
    job: Job, start: Kruskal, schedule: Schedule, is_thorough: bool = True
) -> Fit:
    """Also trades the least useful terms for terms of the residual. See `Reseeding`."""
    if job.constraints.fixed_modes:  # each term is bound to its fixed columns
        return refine(job, start, schedule)

    def draw(sweep: int, count: int) -> list[Array]:
        random = job.random.named("reseed").child(sweep)
        return random_factors(dataclasses.replace(job, random=random), count)

    return _fit(job, Reseeding(job.source, job.constraints, draw, is_thorough), start, schedule)


def _fit(job: Job, objective: ExactSquares, start: Kruskal, schedule: Schedule) -> Fit:
    swept = run_sweeps(objective, objective.start(start, np.float32), schedule, job)
    return Fit(swept.model.terms if swept.history else start, swept.history, swept.converged)
