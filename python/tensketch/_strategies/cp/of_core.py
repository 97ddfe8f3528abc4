"""CP of a Tucker model, found on its core."""

import dataclasses

import numpy as np

from ..._models.cp.algebra import Kruskal
from ..._models.tucker.algebra import TuckerFactors, canonical
from ..._numerics.linalg import compressed, energy, times
from ..._problem.cp import Fit, Job
from ..._runtime.progress import Monitor
from ..._solvers.convergence import implied_error
from ..._solvers.loop import Schedule
from ..._sources.memory.dense import DenseSource
from .small import is_small, small_fit
from .start import completed
from .sweeps import refine_and_reseed


def of_core(job: Job, parts: TuckerFactors, schedule: Schedule) -> Fit:
    """ALS on the core, from its HOSVD. The history holds errors relative to the data."""
    core, factors = canonical(parts)
    small = dataclasses.replace(job, source=DenseSource(core), monitor=Monitor())
    start = completed(small, [np.eye(side, min(side, job.rank)) for side in core.shape])
    if small.source.energy == 0:
        fit = Fit(start, [], True)
    elif is_small(small):
        fit = small_fit(small, schedule)
    else:
        fit = refine_and_reseed(small, start, schedule)
    lifted = [
        times(basis, f)
        for (_, basis), f in zip(compressed(factors), fit.terms.factors, strict=True)
    ]
    history = [implied_error((1 - e**2) * energy(core), job.source.energy) for e in fit.history]
    return Fit(Kruskal(fit.terms.weights / small.source.scale, lifted), history, fit.converged)
