"""Exact sweeps: in float32 while that resolves the gains, and in float64 after."""

from collections.abc import Callable

import numpy as np

from ..._base.types import Array, Factors
from ..._models.tucker_algebra import Parts
from ..._numerics.linalg import (
    compressed,
    energy,
    fibres,
    from_fibres,
    in_precision,
    precision_of,
    qr,
    times,
)
from ..._sources.protocol import Source
from ..convergence import DOUBLE_EPS, SINGLE_EPS, Convergence
from .job import Fit, Job

_MAX_SWEEPS = 100

# From a model whose core is the data's projection, to a better one with ‖core‖² energy explained.
# It may keep an array for each mode from one sweep to the next.
Sweep = Callable[[Parts, Convergence, dict[int, Array]], Parts]


def projected(source: Source, factors: Factors) -> Parts:
    return Parts(source.project(factors), list(factors))


def in_double(factors: Factors) -> list[Array | None]:
    return [
        f if f is None or f.dtype == np.float64 else qr(in_precision(f, np.float64))[0]
        for f in factors
    ]


def power_step(source: Source, parts: Parts, mode: int, weights: Array | float = 1) -> Parts:
    """The best factor for `mode`, given the others and the span of the core's unfolding.

    It takes one pass over the data, and never lowers the energy explained. With `weights` along a
    mode that is not compressed, the model is one of the weighted data.
    """
    shape, factors = parts.core.shape, list(parts.factors)
    dtype = precision_of(factors)
    span = qr(fibres(parts.core, mode).astype(dtype, copy=False))[0]
    factors[mode], triangle = qr(
        source.contract(factors, from_fibres(span, shape, mode) * weights, mode)
    )
    return Parts(from_fibres(times(span, triangle.T), shape, mode), factors)


def power_sweep(source: Source, parts: Parts) -> Parts:
    for mode, _ in compressed(parts.factors):
        parts = power_step(source, parts, mode)
    return parts


def refine(job: Job, start: Parts, progress: Convergence, sweep: Sweep | None = None) -> Fit:
    """Sweep from a projection of the data until `progress` settles, and end on an exact core."""
    source, parts, history = job.source, start, list[float]()
    is_projection, converged, flat_sweeps = True, False, 0
    limit = _MAX_SWEEPS if job.max_sweeps is None else job.max_sweeps
    sweep, stage = sweep or (lambda parts, *_: power_sweep(source, parts)), job.stage()
    parts, is_projection, progress, history, converged, flat_sweeps, kept = stage.resumed(
        parts, is_projection, progress, history, converged, flat_sweeps, dict[int, Array]()
    )
    while len(history) < limit and not converged:
        is_single = precision_of(parts.factors) == np.float32
        if is_single and not progress.resolves(SINGLE_EPS) and progress.explained > 0:
            parts, is_single = projected(source, in_double(parts.factors)), False
            progress.explained = energy(parts.core)
        elif not is_projection:
            parts = projected(source, parts.factors)
        before = progress.explained
        parts, is_projection = sweep(parts, progress, kept), False
        converged = progress.settled(energy(parts.core))
        if not progress.resolves(SINGLE_EPS if is_single else DOUBLE_EPS):
            # The factors may still be improving by less than the energy can show.
            is_flat = progress.explained - before <= 8 * DOUBLE_EPS * progress.explained
            flat_sweeps = flat_sweeps + 1 if is_flat and not is_single else 0
            converged = flat_sweeps == 2
        history.append(progress.error)
        stage.save(parts, is_projection, progress, history, converged, flat_sweeps, kept)
        job.monitor.sweep_done("sweep", progress.error, limit - len(history))
    return Fit(projected(source, in_double(parts.factors)), history, converged)
