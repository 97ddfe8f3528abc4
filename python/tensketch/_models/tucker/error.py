"""The distance from a Tucker model to the data."""

import math

import numpy as np

from ..._base.ranks import mapped_ranks
from ..._base.types import Array, Factors
from ..._numerics.linalg import cast, compressed, energy
from ..._sources.distributed.division import with_whole_factors
from ..._sources.linear_sketches import ESTIMATE_MARGIN, ErrorSketch
from ..._sources.protocol import Source
from ..._sources.targets import on_slices
from ..error import DIRECT_BELOW, resolved_error, split_by_slices
from .algebra import (
    TuckerFactors,
    canonical,
    leading,
    ordered_ranks_within,
    ranks_within,
    truncated,
)


def restricted(core: Array, factors: Factors, source: Source) -> TuckerFactors:
    """The model on the source's non-empty slices, in float64."""
    return TuckerFactors(*on_slices(core, factors, source))


def relative_error(
    source: Source, parts: TuckerFactors, projection: Array | None = None, outside: float = 0.0
) -> float:
    """The error of a float64 model on the source's slices and at its scale.

    `projection` is the source's projection on the factors, if that is known already. `outside` is
    the model's energy on the other slices.
    """
    if source.error_sketch is not None:
        return source.error_sketch.error(*parts)
    if projection is None:
        projection = source.project(parts.factors)
    own = energy(parts.core) if projection is parts.core else parts.energy(source.rows)
    inner = own if projection is parts.core else float((projection * parts.core).sum())
    inside = source.energy - 2 * inner + own
    if inside + outside < 2 * DIRECT_BELOW**2 * source.energy:
        source, factors = with_whole_factors(source, parts.factors)
        parts = TuckerFactors(parts.core, factors)
    return resolved_error(source, inside, outside, parts.block, lambda sketch: sketch.error(*parts))


def measured_error(
    source: Source, core: Array, factors: Factors, is_projection: bool = False
) -> float:
    """The error of a model on all the tensor's slices, whose core is at the source's scale."""
    if source.energy == 0:
        return math.inf if core.any() else 0.0
    if (
        is_projection
        and source.error_sketch is None
        and energy(core) < (1 - DIRECT_BELOW**2) * source.energy
    ):
        return math.sqrt(1 - energy(core) / source.energy)
    outside = split_by_slices(source, TuckerFactors(core, cast(factors, np.float64)))[1]
    return relative_error(source, restricted(core, factors, source), None, outside)


def trimmed_projection(
    parts: TuckerFactors, source: Source, error: float, rel_error: float
) -> TuckerFactors:
    """The lowest ranks at which a projection of the data, with this error, meets `rel_error`."""
    target = rel_error * (1 - 1e-6) - (2e-7 if source.dtype.itemsize == 4 else 1e-15)
    if error > rel_error:
        return parts
    loss = source.energy * (max(target, error) ** 2 - error**2)
    return truncated(parts, ranks_within(parts, loss, source.extents))


def trimmed_by_estimate(
    parts: TuckerFactors, sketch: ErrorSketch, rel_error: float
) -> TuckerFactors:
    """The smallest of some truncations that is estimated to meet `rel_error`, or else the best.

    Truncating a sketched model removes noise as well as signal, so its error may fall at first.
    """
    total, best, least = energy(sketch.values), parts, math.inf
    losses = [rel_error**2 * total * 2 ** (-step / 2) for step in range(-4, 13)] + [0.0]
    ordered, lengths = canonical(parts), {m: len(f) for m, f in compressed(parts.factors)}
    for ranks in dict.fromkeys(ordered_ranks_within(ordered.core, lengths, x) for x in losses):
        # Columns far beyond the ranks add little to the cut, and would take most of its time.
        nearby = mapped_ranks(ranks, lambda rank: 2 * rank + 6)
        candidate = truncated(leading(ordered, nearby), ranks)
        error = sketch.error(*candidate)
        if error <= ESTIMATE_MARGIN * rel_error:
            return candidate
        if error < least:
            best, least = candidate, error
    return best
