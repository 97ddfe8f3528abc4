"""A ridge on complete data: the plain fit is the start of sweeps that shrink it."""

from ..._problem.call import Fit
from ..._problem.tucker import Job, TuckerFit
from ..._solvers.loop import Schedule, run_sweeps
from ..._solvers.tucker_ridge import RidgedSquares
from ..registry import Method

_SWEEPS = Schedule(max_sweeps=200, tol=1e-4)


def with_ridge(method: Method) -> Method:
    return method._replace(solver=lambda job, _: _ridged(job, method))


def _ridged(job: Job, method: Method) -> TuckerFit:
    plain: TuckerFit = method.solve(job.as_start())
    if job.source.energy == 0:  # which a stream shows only now
        return plain
    objective = RidgedSquares(job.source, job.modes, job.ridge or 0.0)
    swept = run_sweeps(objective, objective.start(plain.model), _SWEEPS, job)
    return Fit(objective.finish(swept.model), swept.history, swept.converged, is_projection=False)
