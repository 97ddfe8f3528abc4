"""Meeting `rel_error`: double the ranks until it is met, then cut back to the lowest that do."""

import dataclasses
import math
from collections.abc import Callable

from ..._linalg import compressed, fibres, principal_axes
from ..._memory import fits, format_bytes
from ..._models.tucker_algebra import Parts, number_count, ranks_within, truncated
from ..._models.tucker_error import ERROR_FLOOR, relative_error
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
        parts = fit.parts
        error = relative_error(source, parts, parts.core if fit.is_projection else None)
        if error <= rel_error:
            slack = _slack(source, fit, error, rel_error)
            parts = truncated(parts, ranks_within(parts, slack))[0]
            return fit._replace(parts=parts, history=history, converged=True), None
        ranks = _next_ranks(source, parts, error**2 * source.energy)
        if obstacle := _obstacle(source, job.ranks, ranks, error):
            return fit._replace(history=history, converged=False), obstacle
        job = dataclasses.replace(
            job, ranks=ranks, init=parts.factors, random=job.random.named("wider")
        )


def _slack(source: Source, fit: Fit, error: float, rel_error: float) -> float:
    """The energy that truncation may lose. It adds in squares only to a projection's error."""
    target = max(rel_error * (1 - 1e-6) - (2e-7 if source.dtype.itemsize == 4 else 1e-15), error)
    return source.energy * (target**2 - error**2 if fit.is_projection else (target - error) ** 2)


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


def _obstacle(source: Source, ranks: Ranks, next_ranks: Ranks, error: float) -> str | None:
    if error == ERROR_FLOOR:
        return f"on large sparse data an error under {ERROR_FLOOR:g} cannot be measured"
    if next_ranks == ranks or error < 1e-14:
        return "what remains is rounding error"
    limit = max(source.stored, _SMALL_MODEL)
    if min(number_count(next_ranks, source.extents), math.prod(source.extents)) > limit:
        return (
            "the data is far from low rank, and a model of twice the rank would be larger than the "
            "data itself; to go on anyway, pass this model as init= with a higher rank="
        )
    if not fits(size := working_bytes(next_ranks, source.extents)):
        return (
            f"a model of twice the rank needs {format_bytes(size)}, more memory than is available"
        )
    return None
