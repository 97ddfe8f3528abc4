"""What the sketched CP methods share: their size, their sweeps and their finish."""

import math

import numpy as np

from ..._models.cp.algebra import Kruskal
from ..._problem.call import Fit
from ..._problem.cp import CpFit, Job
from ..._problem.terms import SketchedProblem, SketchedSquares
from ..._solvers.als import Als
from ..._solvers.convergence import Steady
from ..._solvers.loop import Schedule, run_sweeps
from .sweeps import RELAXED, refine

# Ma and Solomonik's experiments make 30 sweeps.
_SWEEPS = Schedule(30, 1e-6, Steady())


def sketch_size(job: Job, oversampling: float, rows_per_unit: int) -> int:
    size = math.ceil(oversampling * rows_per_unit)
    if size < job.rank:
        raise ValueError(
            f"oversampling={oversampling:g} gives a sketch of {size} rows, too few for this rank; "
            f"the smallest size that works is {job.rank}, "
            f"at oversampling={job.rank / rows_per_unit:.3g}"
        )
    return size


def sketched_sweeps(job: Job, start: Kruskal, problem: SketchedProblem) -> CpFit:
    term = SketchedSquares(job.source, job.outside, problem)
    swept = run_sweeps(Als(term, job.regularizers), term.start(start, np.float64), _SWEEPS, job)
    return Fit(swept.model.model, swept.history, swept.converged)


def finished(job: Job, fit: CpFit, exact_sweeps: int, remedy: str | None) -> CpFit:
    if exact_sweeps == 0:
        return fit._replace(remedy=remedy and f"{remedy}, or set exact_sweeps")
    exact = refine(job.with_sweeps(exact_sweeps), fit.model, RELAXED.but(tol=0.0))
    return Fit(exact.model, fit.history + exact.history, fit.converged or exact.converged)
