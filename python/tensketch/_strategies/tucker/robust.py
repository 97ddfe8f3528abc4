"""Tucker under the sum of the faces' residual norms. See `methods.Robust`."""

import numpy as np

from ..._base.checks import check_mode
from ..._base.types import Array, Factors
from ..._models.tucker.algebra import TuckerFactors
from ..._numerics.linalg import qr
from ..._problem.call import Fit
from ..._problem.tucker import Job, TuckerFit
from ..._solvers.convergence import Settled
from ..._solvers.loop import Schedule, Sweeps, run_sweeps
from ..._solvers.robust_faces import RobustFaces
from ..._solvers.tucker_squares import in_float64, projected
from ...methods import Robust
from .auto import auto
from .robust_start import robust_start
from .start import continues_init

# At a ratio of one half, the gain still to come is taken to be the last one.
_SWEEPS = Schedule(50, 1e-4, Settled(patience=1), first_ratio=0.5, ratios=(0.5, 0.5))


def robust(job: Job, options: Robust) -> TuckerFit:
    faces = check_mode(options.mode, len(job.ranks))  # which the driver has filled in
    objective = RobustFaces(job.source, job.modes, faces)

    def swept_from(factors: Factors) -> Sweeps[TuckerFactors]:
        return run_sweeps(objective, projected(job.source, in_float64(factors)), _SWEEPS, job)

    if job.init is not None and continues_init(job) and not options.bicriteria:
        swept = swept_from(job.init)
    else:
        swept = swept_from(robust_start(job, faces, options))
        # Sweeps never raise the loss, so this ends no higher than least squares does.
        plain = auto(job.as_start()).model
        if objective.residuals(plain).sum() < objective.residuals(swept.model).sum():
            swept = swept_from(_widened(plain.factors, swept.model.factors))
    residuals = objective.residuals(swept.model)
    return Fit(swept.model, swept.history, swept.converged, face_residuals=(faces, residuals))


def _widened(factors: Factors, wider: Factors) -> list[Array | None]:
    """With further columns from factors of the bicriteria ranks."""
    return [
        None if own is None or more is None else qr(np.hstack([own, more])[:, : more.shape[1]])[0]
        for own, more in zip(factors, wider, strict=True)
    ]
