"""CP of a Tucker model's core. See `methods.ViaTucker`."""

import dataclasses

import numpy as np

from ..._accumulators.sizes import checked_sizes
from ..._linalg import compressed, energy, times
from ..._models.cp_algebra import Terms
from ..._models.tucker_algebra import Parts, canonical
from ..._progress import Monitor
from ..._sources.dense import DenseSource
from ..._types import Shape
from ...methods import OnePass, ViaTucker
from ..convergence import implied_error
from ..tucker.registry import TUCKER
from .job import Fit, Job
from .sketched import finished
from .start import completed
from .sweeps import refine

_TOL = 1e-4
_SMALL_SKETCH = 1 << 22


def via_tucker(job: Job, options: ViaTucker) -> Fit:
    if job.nonnegative:
        raise ValueError(
            "a Tucker core has signs of its own, so 'via-tucker' cannot be nonnegative; "
            "use method='auto', or 'network-als' on a stream that can be read only once"
        )
    method = TUCKER.suited(TUCKER.resolve(options.tucker), job.source, False, {})
    if options.tucker == "auto" and not job.source.can_reread:
        method = TUCKER.resolve(_generous_one_pass(job.source.shape, options.rank or job.rank))
    quiet = dataclasses.replace(
        job.as_tucker(options.rank or job.rank), monitor=job.monitor.as_start()
    )
    tucker = method.solve(quiet)
    fit = of_core(job, tucker.parts, _TOL if job.tol is None else job.tol)
    return finished(job, fit, options.exact_sweeps, tucker.remedy)


def _generous_one_pass(shape: Shape, rank: int) -> OnePass:
    """Twice the usual k, if that is still a small sketch: the core's noise goes into every term."""
    k = 4 * rank + 1
    return OnePass(k=k) if checked_sizes(shape, k).numbers(shape) <= _SMALL_SKETCH else OnePass()


def of_core(job: Job, parts: Parts, tol: float) -> Fit:
    """ALS on the core, from its HOSVD. The history holds errors relative to the data."""
    core, factors = canonical(parts)
    small = dataclasses.replace(job, source=DenseSource(core), monitor=Monitor())
    start = completed(small, [np.eye(side, min(side, job.rank)) for side in core.shape])
    fit = refine(small, start, tol, relaxes=True) if small.source.energy else Fit(start, [], True)
    lifted = [
        times(basis, f)
        for (_, basis), f in zip(compressed(factors), fit.terms.factors, strict=True)
    ]
    history = [implied_error((1 - e**2) * energy(core), job.source.energy) for e in fit.history]
    return Fit(Terms(fit.terms.weights / small.source.scale, lifted), history, fit.converged)
