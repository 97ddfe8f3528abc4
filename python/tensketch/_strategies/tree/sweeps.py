"""Exact sweeps, from a start to a fit."""

import numpy as np

from ..._models.tree.algebra import Cores, orthogonalized
from ..._problem.call import Fit
from ..._problem.tree import Job, TreeFit
from ..._solvers.convergence import Settled
from ..._solvers.loop import Schedule, run_sweeps
from ..._solvers.tree_squares import TreeSquares, projected

SWEEPS = Schedule(max_sweeps=50, tol=2e-3, stopping=Settled(patience=1))
# A vector along a longer chain of cores can underflow in float32.
_MOST_SINGLE_MODES = 8


def _starting_precision(form: Cores) -> type[np.floating]:
    return np.float32 if len(form.shape) <= _MOST_SINGLE_MODES else np.float64


def in_starting_precision(form: Cores) -> Cores:
    return form.cast(_starting_precision(form))


def with_best_root(job: Job, form: Cores) -> Cores:
    """In the precision that the sweeps start in."""
    return projected(job.source, form, _starting_precision(form))


def sweeps(job: Job, start: Cores, schedule: Schedule) -> TreeFit:
    """The start is `with_best_root`, or nearly. The fit may still be in float32."""
    swept = run_sweeps(TreeSquares(job.source, start.tree), start, schedule, job)
    return Fit(swept.model, swept.history, swept.converged)


def refine(job: Job, start: Cores) -> TreeFit:
    """Sweeps from any orthogonalized start."""
    return finished(job, with_best_root(job, start), SWEEPS)


def finished(job: Job, start: Cores, schedule: Schedule) -> TreeFit:
    """Sweeps that end on an exact root."""
    fit = sweeps(job, start, schedule)
    if fit.history and fit.model.arrays[0].dtype == np.float64:
        return fit
    job.source.forget()  # in float64 the vectors that sweeps keep would take twice the memory
    return fit._replace(model=projected(job.source, orthogonalized(fit.model)))
