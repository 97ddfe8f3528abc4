"""The default method: over-relaxed sweeps, of which the early ones run on a smaller problem.

For data that compresses well that problem is a Tucker core, and for skewed counts it is the
heaviest fifth of the entries.
"""

import dataclasses
import math

from ..._models.cp_algebra import Terms
from ..._numerics.empty_slices import with_empty_slices
from ..tucker.auto import auto as tucker_auto
from .job import Fit, Job
from .of_core import of_core
from .start import starting_terms
from .sweeps import refine

_TOL = 1e-3
_HEAVY_TOL = 2e-2
_MAX_HEAVY_SWEEPS = 12
# A core is worth finding if the data has this many times its size.
_LEAST_SHRINKING = 20
_EXTRA_COLUMNS = 5


def auto(job: Job, options: None = None) -> Fit:
    tol = _TOL if job.tol is None else job.tol
    start = None if job.init is not None else _core_start(job, tol) or _heavy_start(job)
    return refine(job, start or starting_terms(job, "range-finder", 1)[0], tol, relaxes=True)


def _core_start(job: Job, tol: float) -> Terms | None:
    source, tucker = job.source, job.as_tucker(job.rank + _EXTRA_COLUMNS)
    cells, core = math.prod(source.extents), math.prod(rank or 1 for rank in tucker.ranks)
    if job.nonnegative or source.stored < cells or cells < _LEAST_SHRINKING * core:
        return None
    parts = tucker_auto(
        dataclasses.replace(tucker, max_sweeps=0, monitor=job.monitor.as_start())
    ).parts
    # Only the core's own error shows on the core, and it is the smaller part.
    return of_core(dataclasses.replace(job, max_sweeps=None), parts, 4 * tol).terms


def _heavy_start(job: Job) -> Terms | None:
    if (split := job.source.heavy_part()) is None:
        return None
    heavy = split.heavy
    part = dataclasses.replace(
        job, source=heavy, max_sweeps=_MAX_HEAVY_SWEEPS, monitor=job.monitor.as_start()
    )
    start = starting_terms(part, "range-finder", 1)[0]
    weights, factors = refine(part, start, _HEAVY_TOL, relaxes=True).terms
    return Terms(
        weights,
        [with_empty_slices(f, heavy.slices(m), heavy.shape[m], 0) for m, f in enumerate(factors)],
    )
