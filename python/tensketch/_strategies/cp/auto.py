"""The default method: over-relaxed sweeps, of which the early ones run on a smaller problem.

For data that compresses well that problem is a Tucker core, and for skewed counts it is the
heaviest fifth of the entries. Terms that turn out to be of little use are traded for terms of the
residual.
"""

import dataclasses
import math

from ..._models.cp.algebra import Kruskal
from ..._models.tucker.algebra import TuckerFactors
from ..._numerics.linalg import compressed, cross, energy
from ..._numerics.rows import is_divided
from ..._problem.cp import Fit, Job
from ..._sources.protocol import heavy_part, on_all_rows
from ..tucker.auto import unsampled
from ..tucker.sampled import SampledFit, sampled_fit
from .of_core import of_core
from .small import is_small, small_fit
from .start import starting_terms
from .sweeps import RELAXED, refine_and_reseed

# A sweep of the heavy part costs a tenth of a whole one, and gains nearly as much. At a tol of
# 2e-2, real counts took up to 23 whole sweeps afterwards, and at this one 2 to 4.
_HEAVY_SWEEPS = RELAXED.but(max_sweeps=30, tol=3e-3)
# A core is worth finding if the data has this many times its size.
_LEAST_SHRINKING = 20
_EXTRA_COLUMNS = 5


def auto(job: Job, options: None = None) -> Fit:
    if is_small(job) and not job.constraints.has_penalty:
        return small_fit(job, RELAXED)
    start = None
    if job.init is None:
        if (tucker := _compressed(job)) is None:
            start = _small_start(job) or _heavy_start(job)
        elif tucker.leaves_only_noise and not job.constraints.keywords and job.tol is None:
            return _of_projection(job, tucker.parts)
        else:
            # Only the core's own error shows on the core, and it is the smaller part.
            schedule = RELAXED.but(tol=4 * RELAXED.asked(job).tol)
            start = of_core(_as_start(job), tucker.parts, schedule).terms
    is_thorough = start is None and job.init is None
    start = start or starting_terms(job, "range-finder", 1)[0]
    return refine_and_reseed(job, start, RELAXED, is_thorough)


def _as_start(job: Job) -> Job:
    """A penalty would drive a term to zero before it has found its place."""
    return dataclasses.replace(job.as_start(), constraints=job.constraints.without_penalty())


def _small_start(job: Job) -> Kruskal | None:
    return small_fit(_as_start(job), RELAXED).terms if is_small(job) else None


def _compressed(job: Job) -> SampledFit | None:
    """A Tucker model that is a little wider than the rank, if its core is much the smaller."""
    source, tucker = job.source, job.as_tucker(job.rank + _EXTRA_COLUMNS)
    cells, core = math.prod(source.extents), math.prod(tucker.rank_of.values())
    shrinks = source.cost.visits_every_cell and cells >= _LEAST_SHRINKING * core
    if any(job.constraints.nonnegative) or is_divided(source) or is_small(job) or not shrinks:
        return None
    start = tucker.as_start().with_sweeps(0)
    found = sampled_fit(start, unsampled, _EXTRA_COLUMNS)
    return found or SampledFit(unsampled(start).model, leaves_only_noise=False)


def _of_projection(job: Job, parts: TuckerFactors) -> Fit:
    """Where the core holds all the signal, sweeps on the data could only fit some of its noise."""
    fit = of_core(job, parts, RELAXED)
    # ‖X − M‖² = ‖X‖² − ‖G‖² + ‖G − M ×ₙ Uₙᵀ‖², since M lies in the span of the factors Uₙ.
    inside = [cross(basis, fit.terms.factors[mode]) for mode, basis in compressed(parts.factors)]
    lost = energy(
        parts.core - Kruskal(fit.terms.weights, inside).block([slice(None)] * len(inside))
    )
    if fit.history:
        job.monitor.sweep_done("sweep", fit.history[-1], 0)
    return fit._replace(residual=job.source.energy - energy(parts.core) + lost)


def _heavy_start(job: Job) -> Kruskal | None:
    if (split := heavy_part(job.source)) is None:
        return None
    heavy = split.heavy
    part = dataclasses.replace(_as_start(job), source=heavy)
    start = starting_terms(part, "range-finder", 1)[0]
    weights, factors = refine_and_reseed(part, start, _HEAVY_SWEEPS).terms
    return Kruskal(weights, on_all_rows(factors, heavy, job.source))
