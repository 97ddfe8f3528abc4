"""Meeting `rel_error`: double the ranks until it is met, then cut back to the lowest that do."""

import dataclasses
from collections.abc import Callable

from .._base.ranks import given_ranks, with_ranks
from .._base.types import Ranks
from .._models.tucker.algebra import TuckerFactors, number_count, ranks_within, truncated
from .._models.tucker.error import (
    relative_error,
    trimmed_by_estimate,
    trimmed_projection,
)
from .._models.tucker.ranks import attainable
from .._numerics.linalg import compressed, fibres, principal_axes
from .._problem.tucker import Fit, Job
from .._sources.protocol import Source
from .._strategies.tucker.sizes import working_bytes
from .growth import obstacle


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
        sizes = number_count(ranks, source.extents), working_bytes(ranks, source.extents)
        if reason := obstacle(source, ranks != job.ranks, *sizes, error, fit.remedy):
            return fit._replace(parts=parts, history=history, converged=False), reason
        job = dataclasses.replace(
            job, ranks=ranks, init=fit.parts.factors, random=job.random.named("wider")
        )


def _trimmed(source: Source, fit: Fit, rel_error: float) -> tuple[TuckerFactors, float]:
    """The smallest part of the fit that meets `rel_error`, and an error that says if it does."""
    parts = fit.parts
    if source.error_sketch is not None:
        parts = trimmed_by_estimate(parts, source.error_sketch, rel_error)
        return parts, source.error_sketch.error(*parts)
    error = relative_error(source, parts, parts.core if fit.is_projection else None)
    if fit.is_projection:
        return trimmed_projection(parts, source, error, rel_error), error
    if error < rel_error:  # here the errors may add up, and not just their squares
        loss = (rel_error - error) ** 2 * source.energy
        parts = truncated(parts, ranks_within(parts, loss, source.extents))
    return parts, error


def _next_ranks(source: Source, parts: TuckerFactors, residual: float) -> Ranks:
    """Double the modes whose last column is still of use, or all if none is."""
    useful = [
        mode
        for mode, _ in compressed(parts.factors)
        if principal_axes(fibres(parts.core, mode))[1][-1] > 1e-3 * residual / source.extents[mode]
    ]
    given = given_ranks(parts.ranks)
    for modes in (useful, list(given)):
        doubled = with_ranks(parts.ranks, {mode: 2 * given[mode] for mode in modes})
        if (ranks := attainable(doubled, source.extents)) != parts.ranks:
            break
    return ranks
