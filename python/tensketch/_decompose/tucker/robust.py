"""Tucker under the sum of the faces' residual norms. See `methods.Robust`."""

import math

import numpy as np

from ..._models.tucker_algebra import Parts
from ..._numerics.linalg import energy, ranks_of
from ...methods import Robust
from ..convergence import implied_error
from .faces import face_mode
from .job import Fit, Job
from .robust_start import robust_start
from .sweeps import in_double, power_step, projected

_TOL = 1e-4
_MAX_SWEEPS = 50
# A difference of energies resolves no smaller residual, as a share of the face's norm.
_LEAST_RESIDUAL = 3e-8


def robust(job: Job, options: Robust) -> Fit:
    source, order = job.source, len(job.ranks)
    faces = face_mode(options.mode, job.modes, order)
    others = tuple(mode for mode in range(order) if mode != faces)
    is_continued = job.init is not None and ranks_of(job.init) == job.ranks
    factors = job.init if job.init is not None and is_continued else robust_start(job, faces)
    energies = source.slice_energies(faces)
    parts, history, previous = projected(source, in_double(factors)), list[float](), math.inf
    limit = _MAX_SWEEPS if job.max_sweeps is None else job.max_sweeps
    tol = _TOL if job.tol is None else job.tol
    stage = job.stage()
    parts, history, previous = stage.resumed(parts, history, previous)
    while True:
        residuals = np.sqrt(np.maximum(energies - np.square(parts.core).sum(axis=others), 0))
        costs = np.maximum(residuals, _LEAST_RESIDUAL * np.sqrt(energies))
        converged, previous = previous - costs.sum() <= tol * costs.sum(), costs.sum()
        if converged or len(history) == limit:
            return Fit(parts, history, converged, face_residuals=(faces, residuals))
        # Least squares with these weights is an upper bound on the loss that touches it here.
        roots = np.expand_dims(np.where(costs > 0, costs, np.inf) ** -0.5, others)
        parts = Parts(parts.core * roots, parts.factors)
        for mode in job.modes:
            parts = power_step(source, parts, mode, roots)
        parts = projected(source, parts.factors)
        history.append(implied_error(energy(parts.core), source.energy))
        stage.save(parts, history, previous)
        job.monitor.sweep_done("sweep", history[-1], limit - len(history))
