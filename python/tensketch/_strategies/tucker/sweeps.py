"""Exact sweeps, from a start to a fit."""

from ..._models.tucker.algebra import TuckerFactors
from ..._problem.call import Fit
from ..._problem.tucker import Job, TuckerFit
from ..._solvers.loop import Schedule, Sweeps, run_sweeps
from ..._solvers.tucker_squares import Orthonormal, PowerSteps, in_float64, projected

# On the benchmark's tensors this gives 99.5% or more of the best energy known.
SWEEPS = Schedule(max_sweeps=100, tol=2e-3)


def wide_sweeps(job: Job, start: TuckerFactors, schedule: Schedule) -> Sweeps[Orthonormal]:
    """Sweeps that only lead to a start."""
    objective = PowerSteps(job.source, job.modes)
    return run_sweeps(objective, Orthonormal(start), schedule, job.as_start())


def refine(
    job: Job, start: TuckerFactors, schedule: Schedule, objective: PowerSteps | None = None
) -> TuckerFit:
    """Sweep from a projection of the data, and end on an exact core."""
    swept = run_sweeps(
        objective or PowerSteps(job.source, job.modes), Orthonormal(start), schedule, job
    )
    exact = projected(job.source, in_float64(swept.model.parts.factors, job.source.rows))
    return Fit(exact, swept.history, swept.converged)
