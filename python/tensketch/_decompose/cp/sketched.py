"""What the sketched CP methods share: their size, their loop and their finish."""

import dataclasses
import math
from collections.abc import Callable

import numpy as np

from ..._base.types import Array
from ..._models.cp_algebra import Terms
from ..convergence import implied_error
from .iterate import Iterate
from .job import Fit, Job
from .sweeps import refine

# Ma and Solomonik's experiments make 30 sweeps.
_MAX_SWEEPS = 30
_TOL = 1e-6

# For a sweep's number, a mode and the model: the sketched design, and the sketched MTTKRP.
Problem = Callable[[int, int, Iterate], tuple[Array, Array]]


def sketch_size(job: Job, oversampling: float, rows_per_unit: int) -> int:
    size = math.ceil(oversampling * rows_per_unit)
    if size < job.rank:
        raise ValueError(
            f"oversampling={oversampling:g} gives a sketch of {size} rows, too few for this rank; "
            f"the smallest size that works is {job.rank}, "
            f"at oversampling={job.rank / rows_per_unit:.3g}"
        )
    return size


def sketched_sweeps(job: Job, start: Terms, problem: Problem) -> Fit:
    """The errors in the history are those that the model's energy implies, which are optimistic."""
    model, history = Iterate(start, np.float64, job.nonnegative), list[float]()
    limit = max(_MAX_SWEEPS if job.max_sweeps is None else job.max_sweeps, 1)
    tol, converged = _TOL if job.tol is None else job.tol, False
    total, stage = job.source.energy, job.stage()  # a stream's first pass is no part of a sweep
    model, history, converged = stage.resumed(model, history, converged)
    while len(history) < limit and not converged:
        sizes = model.sizes()
        for mode in range(len(model.factors)):
            design, product = problem(len(history), mode, model)
            model.update(mode, product, design.T @ design)
        converged = bool(np.abs(model.sizes() - sizes).max() <= tol * sizes.max())
        history.append(implied_error(model.energy(), total))
        stage.save(model, history, converged)
        job.monitor.sweep_done("sweep", history[-1], limit - len(history))
    return Fit(model.terms, history, converged)


def finished(job: Job, fit: Fit, exact_sweeps: int, remedy: str | None) -> Fit:
    if exact_sweeps == 0:
        return fit._replace(remedy=remedy and f"{remedy}, or set exact_sweeps")
    exact = refine(
        dataclasses.replace(job, max_sweeps=exact_sweeps), fit.terms, job.tol or 0.0, True
    )
    return Fit(exact.terms, fit.history + exact.history, fit.converged or exact.converged)
