"""Meeting `rel_error`: double the ranks until it is met, then cut back to the lowest that do."""

import dataclasses
import math
from collections.abc import Callable

from ..._linalg import compressed, fibres, principal_axes
from ..._memory import fits, format_bytes
from ..._models.tucker_algebra import Parts, number_count, ranks_within, truncated
from ..._models.tucker_error import (
    ERROR_FLOOR,
    relative_error,
    trimmed_by_estimate,
    trimmed_projection,
)
from ..._models.tucker_ranks import attainable
from ..._sources.protocol import Source
from ..._types import Ranks
from .job import Fit, Job
from .sizes import working_bytes

# A model may always have this many numbers, however few the data has.
_SMALL_MODEL = 1 << 24


def first_ranks(ranks: Ranks) -> Ranks:
    """Rank 4, or less where the core would be large already."""
    order = sum(rank is not None for rank in ranks)
    return tuple(rank and (4 if order <= 6 else 2 if order <= 16 else 1) for rank in ranks)


def grow(job: Job, solve: Callable[[Job], Fit], rel_error: float) -> tuple[Fit, str | None]:
    """Returns the fit, and the reason why it misses `rel_error` if it does."""
    source, history = job.source, list[float]()
    while True:
        fit = solve(job)
        history += fit.history
        if source.energy == 0:
            return fit, None
        parts, error = _trimmed(source, fit, rel_error)
        if error <= rel_error:
            return fit._replace(parts=parts, history=history, converged=True), None
        ranks = _next_ranks(source, fit.parts, error**2 * source.energy)
        if obstacle := _obstacle(source, job.ranks, ranks, error, fit.remedy):
            return fit._replace(parts=parts, history=history, converged=False), obstacle
        job = dataclasses.replace(
            job, ranks=ranks, init=fit.parts.factors, random=job.random.named("wider")
        )


def _trimmed(source: Source, fit: Fit, rel_error: float) -> tuple[Parts, float]:
    """The smallest part of the fit that meets `rel_error`, and an error that says if it does."""
    parts = fit.parts
    if source.error_sketch is not None:
        parts = trimmed_by_estimate(parts, source.error_sketch, rel_error)
        return parts, source.error_sketch.error(*parts)
    error = relative_error(source, parts, parts.core if fit.is_projection else None)
    if fit.is_projection:
        return trimmed_projection(parts, source, error, rel_error), error
    if error < rel_error:  # here the errors may add up, and not just their squares
        parts = truncated(parts, ranks_within(parts, (rel_error - error) ** 2 * source.energy))[0]
    return parts, error


def _next_ranks(source: Source, parts: Parts, residual: float) -> Ranks:
    """Double the modes whose last column is still of use, or all if none is."""
    useful = [
        mode
        for mode, factor in compressed(parts.factors)
        if principal_axes(fibres(parts.core, mode))[1][-1] > 1e-3 * residual / len(factor)
    ]
    for modes in (useful, range(len(source.shape))):
        doubled = tuple(r and r * (2 if m in modes else 1) for m, r in enumerate(parts.ranks))
        if (ranks := attainable(doubled, source.extents)) != parts.ranks:
            break
    return ranks


def _obstacle(
    source: Source, ranks: Ranks, next_ranks: Ranks, error: float, remedy: str | None
) -> str | None:
    if not source.can_reread:
        return f"the stream can be read only once, so the rank cannot grow; {remedy}"
    if error == ERROR_FLOOR:
        return f"on large sparse data an error under {ERROR_FLOOR:g} cannot be measured"
    if next_ranks == ranks or error < 1e-14:
        is_sketch_noise = remedy is not None and error > 1e-12
        return (
            f"the sketch is too small; {remedy}"
            if is_sketch_noise
            else "what remains is rounding error"
        )
    limit = max(source.stored, _SMALL_MODEL)
    if min(number_count(next_ranks, source.extents), math.prod(source.extents)) > limit:
        return (
            "the data is far from low rank, and a model of twice the rank would be larger than the "
            "data itself; to go on anyway, pass this model as init= with a higher rank="
        )
    if not fits(size := working_bytes(next_ranks, source.extents)):
        return f"a model of twice the rank needs {format_bytes(size)}, more than is available"
    return None
