"""From the summary of some slabs to a model with its report."""

import math

import numpy as np

from ..._base.ranks import given_ranks
from ..._base.types import Ranks
from ..._data.labels.labelling import Labelling
from ..._models.base import described
from ..._models.report import Report, warn_if_missed
from ..._models.tucker.algebra import (
    TuckerFactors,
    attainable,
    canonical,
    number_count,
    ordered_ranks_within,
    truncated_with_loss,
)
from ..._models.tucker.model import Origin, Tucker, at_true_scale, tucker_of
from ..._numerics.linalg import compressed, energy
from ..._runtime.steps import Monitor
from ..tuning import Slabs
from .slab_intake import Goal, Intake, flushed, model_dtype, spare_energy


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
