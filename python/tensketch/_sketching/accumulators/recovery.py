"""From a Tucker sketch's arrays, or the summary of some slabs, to a model with its report."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..._base.checks import check_one_goal, check_rel_error
from ..._base.ranks import given_ranks
from ..._base.types import Array, Ranks, Shape
from ..._data.labels.labelling import Labelling
from ..._models.base import described
from ..._models.error import is_estimate
from ..._models.report import Noise, Report, warn_if_missed, warn_if_sketch_was_small
from ..._models.tucker.algebra import (
    TuckerFactors,
    attainable,
    canonical,
    clip_ranks,
    number_count,
    ordered_ranks_within,
    parse_ranks,
    truncated,
    truncated_with_loss,
)
from ..._models.tucker.error import measured_error, trimmed_by_estimate, trimmed_projection
from ..._models.tucker.model import Origin, Tucker, at_true_scale, tucker_of
from ..._numerics.linalg import compressed, energy, largest_magnitude, unit_scale
from ..._runtime.steps import Monitor
from ..._sources.linear_sketches import ErrorSketch, error_hash
from ..._sources.protocol import Source
from ..tuning import Slabs
from .slab_intake import Goal, Intake, flushed, model_dtype, spare_energy
from .tucker_maps import TuckerMaps, with_identities


def recover(
    maps: TuckerMaps,
    arrays: Sequence[Array],
    shape: Shape,
    dtype: np.dtype[Any],
    rank: Any,
    rel_error: float | None,
    source: Source | None,
    labelling: Labelling,
) -> Tucker:
    """Algorithm 4.3, or 4.2 if there is a source for a second pass, and then Algorithm 4.4."""
    check_one_goal(rank, rel_error)
    target = None if rel_error is None else check_rel_error(rel_error)
    ranks = None if rank is None else _checked_ranks(rank, shape, maps.sizes.k)
    monitor = Monitor()
    scale = unit_scale(max(map(largest_magnitude, arrays)))
    *sketches, whole = (array * scale for array in arrays)
    slices = list(map(np.arange, shape))

    if source is None:
        estimator = ErrorSketch(error_hash(maps.seed), whole)
        parts = with_identities(maps.one_pass(sketches, slices), [True] * len(shape))
        if target is not None:
            parts = trimmed_by_estimate(parts, estimator, target)
        total = energy(whole)
    else:
        found = zip(maps.bases(sketches, shape), shape, strict=True)
        bases = [np.eye(side) if basis is None else basis for basis, side in found]
        parts = TuckerFactors(_projection(source, bases), list(bases))
        scale, dtype, total = source.scale, source.dtype, source.energy
        if target is not None and total > 0:
            error = measured_error(source, *parts, is_projection=True)
            parts = trimmed_projection(parts, source, error, target)
    if ranks is not None:
        parts = truncated(parts, ranks)
    parts = canonical(parts)

    explained = energy(parts.core) / total if total else 0.0
    error = (
        estimator.error(*parts)
        if source is None
        else measured_error(source, *parts, is_projection=True)
    )
    remedy = f"raise k (now {maps.sizes.k})" + (", or use second_pass=" if source is None else "")
    estimated, error = source is None or is_estimate(source, error), float(error)
    converged = target is None or error <= target
    method = "one-pass" if source is None else "two-pass"
    model = tucker_of(
        at_true_scale(parts, scale, dtype), Origin(math.sqrt(explained), source is not None)
    )
    report = Report(error, estimated, method, maps.seed, 0, converged, (), monitor.seconds)
    model = described(model, labelling, report)
    if not converged:
        warn_if_missed(target, error, model.rank, f"the sketch is too small; {remedy}")
    elif total > 0:
        is_cut = source is None and ranks is not None
        noise = maps.noise(sketches, slices, parts) if is_cut else 0.0
        warn_if_sketch_was_small(error, explained, remedy, Noise(noise / total, False))
    return model


def _checked_ranks(rank: Any, shape: Shape, k: Shape) -> Ranks:
    ranks = clip_ranks(parse_ranks(rank, shape, range(len(shape))), shape)
    return clip_ranks(ranks, tuple(map(min, k, shape)), "the sketch's k")


def _projection(source: Source, factors: Sequence[Array]) -> Array:
    if source.is_known_zero:
        return np.zeros([factor.shape[1] for factor in factors])
    return source.project([factor[source.slices(mode)] for mode, factor in enumerate(factors)])


def recovered(
    intake: Intake, goal: Goal, labelling: Labelling, seed: int, monitor: Monitor
) -> Tucker:
    """The squared error is taken to be the sum of what each step has dropped."""
    summary, dtype = flushed(intake, goal).summary, model_dtype(intake)
    wide = summary.parts(goal.mode)
    overlap = Slabs.overlap * math.sqrt(summary.lost * summary.lost_later)
    if goal.rel_error is None:
        parts, dropped = truncated_with_loss(wide, attainable(goal.ranks, wide.core.shape))
    else:
        parts, dropped = _smallest(wide, spare_energy(summary, goal.rel_error, dtype), overlap)
    total = summary.energy or 1.0
    rounding = float(np.finfo(dtype).eps) / 2 if summary.energy else 0.0
    error = math.sqrt((summary.lost + dropped) / total + rounding**2)
    converged = goal.rel_error is None or error <= goal.rel_error
    origin = Origin(math.sqrt(energy(parts.core) / total), False)
    model = tucker_of(at_true_scale(canonical(parts), summary.scale, dtype), origin)
    report = Report(error, True, "incremental", seed, 0, converged, (), monitor.seconds)
    warn_if_missed(
        goal.rel_error, error, model.rank, f"what remains is the rounding error of {dtype}"
    )
    return described(model, labelling, report)


def _smallest(
    parts: TuckerFactors, allowed_loss: float, margin: float
) -> tuple[TuckerFactors, float]:
    """The sweeps of one truncation win back some of its loss, which the next can spend."""
    parts, dropped = canonical(parts), 0.0
    (_, least), (_, safe) = (_fewest(parts, loss) for loss in (allowed_loss, allowed_loss - margin))
    if safe <= Slabs.dearest_margin * least:
        allowed_loss -= margin
    for _ in range(Slabs.most_cuts):
        if (ranks := _fewest(parts, allowed_loss - dropped)[0]) == parts.ranks:
            break
        parts, loss = truncated_with_loss(parts, ranks)
        parts, dropped = canonical(parts), dropped + loss
    return parts, dropped


def _fewest(ordered: TuckerFactors, allowed_loss: float) -> tuple[Ranks, int]:
    """Low ranks for a canonical model, and the numbers that they take."""
    core, lengths = ordered.core, {mode: len(f) for mode, f in compressed(ordered.factors)}
    shape = tuple(lengths.get(mode, side) for mode, side in enumerate(core.shape))
    options = [ordered_ranks_within(core, lengths, allowed_loss)]
    for mode, rank in given_ranks(options[0]).items():
        if 1 < rank <= Slabs.small_rank:
            kept, cut = np.split(core, [rank - 1], mode)
            if (left := allowed_loss - energy(cut)) >= 0:
                options.append(ordered_ranks_within(kept, lengths, left))
    return min(((r, number_count(r, shape)) for r in options), key=lambda option: option[1])
