"""Tucker under the sum of the faces' residual norms. See `methods.Robust`."""

from ..._fitting.loop import Schedule, run_sweeps
from ..._fitting.robust_faces import RobustFaces
from ..._fitting.stopping import Settled
from ..._fitting.tucker_squares import in_double, projected
from ..._numerics.linalg import ranks_of
from ...methods import Robust
from .faces import face_mode
from .job import Fit, Job
from .robust_start import robust_start

# At a ratio of one half, the gain still to come is taken to be the last one.
_SWEEPS = Schedule(50, 1e-4, Settled(patience=1), first_ratio=0.5, ratios=(0.5, 0.5))


def robust(job: Job, options: Robust) -> Fit:
    faces = face_mode(options.mode, job.modes, len(job.ranks))
    is_continued = job.init is not None and ranks_of(job.init) == job.ranks
    factors = job.init if job.init is not None and is_continued else robust_start(job, faces)
    objective = RobustFaces(job.source, job.modes, faces)
    swept = run_sweeps(objective, projected(job.source, in_double(factors)), _SWEEPS, job)
    residuals = objective.residuals(swept.model)
    return Fit(swept.model, swept.history, swept.converged, face_residuals=(faces, residuals))
