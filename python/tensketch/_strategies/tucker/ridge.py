"""A ridge on complete data: the plain fit is the start of sweeps that shrink it."""

from ..._problem.tucker import Fit, Job
from ..._solvers.loop import Schedule, run_sweeps
from ..._solvers.tucker_ridge import RidgedSquares
from ..registry import Method

_SWEEPS = Schedule(max_sweeps=200, tol=1e-4)


def with_ridge(method: Method, rel_error: float | None) -> Method:
    if method.name not in ("auto", "hooi"):
        raise ValueError(
            f"method {method.name!r} cannot honour ridge; use method='auto' or 'hooi', "
            "on data that can be read more than once"
        )
    if rel_error is not None:
        raise ValueError("a ridge trades error for a smaller model, so give a rank, not rel_error")
    return method._replace(solver=lambda job, _: _ridged(job, method))


def _ridged(job: Job, method: Method) -> Fit:
    plain: Fit = method.solve(job.as_start())
    if job.source.energy == 0:  # which a stream shows only now
        return plain
    objective = RidgedSquares(job.source, job.modes, job.ridge or 0.0)
    swept = run_sweeps(objective, objective.start(plain.parts), _SWEEPS, job)
    return Fit(objective.finish(swept.model), swept.history, swept.converged, is_projection=False)
