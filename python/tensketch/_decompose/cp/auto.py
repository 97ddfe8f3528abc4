"""The default method: over-relaxed sweeps, of which the early ones run on a smaller problem.

For data that compresses well that problem is a Tucker core, and for skewed counts it is the
heaviest fifth of the entries.
"""

import dataclasses
import math

from ..._models.cp_algebra import Terms
from ..._numerics.empty_slices import with_empty_slices
from ..._sources.protocol import heavy_part
from ..tucker.auto import auto as tucker_auto
from .job import Fit, Job
from .of_core import of_core
from .start import starting_terms
from .sweeps import RELAXED, refine

_HEAVY_SWEEPS = RELAXED.but(max_sweeps=12, tol=2e-2)
# A core is worth finding if the data has this many times its size.
_LEAST_SHRINKING = 20
_EXTRA_COLUMNS = 5


def auto(job: Job, options: None = None) -> Fit:
    start = None if job.init is not None else _core_start(job) or _heavy_start(job)
    return refine(job, start or starting_terms(job, "range-finder", 1)[0], RELAXED)


def _core_start(job: Job) -> Terms | None:
    source, tucker = job.source, job.as_tucker(job.rank + _EXTRA_COLUMNS)
    cells, core = math.prod(source.extents), math.prod(tucker.rank_of.values())
    shrinks = source.cost.visits_every_cell and cells >= _LEAST_SHRINKING * core
    if any(job.constraints.nonnegative) or not shrinks:
        return None
    parts = tucker_auto(tucker.as_start().with_sweeps(0)).parts
    # Only the core's own error shows on the core, and it is the smaller part.
    plain = dataclasses.replace(job.as_start(), constraints=job.constraints.without_penalty())
    return of_core(plain, parts, RELAXED.but(tol=4 * RELAXED.asked(job).tol)).terms


def _heavy_start(job: Job) -> Terms | None:
    if (split := heavy_part(job.source)) is None:
        return None
    heavy = split.heavy
    part = dataclasses.replace(
        job.as_start(), source=heavy, constraints=job.constraints.without_penalty()
    )
    start = starting_terms(part, "range-finder", 1)[0]
    weights, factors = refine(part, start, _HEAVY_SWEEPS).terms
    return Terms(
        weights,
        [with_empty_slices(f, heavy.slices(m), heavy.shape[m], 0) for m, f in enumerate(factors)],
    )
