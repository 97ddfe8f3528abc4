"""From the summary of some slabs to a model with its report."""

import math

import numpy as np

from .._base.labels import Labelling
from .._models.accuracy import warn_if_missed
from .._models.base import described
from .._models.report import Report
from .._models.tucker import Origin, Tucker, at_true_scale, tucker_of
from .._models.tucker_algebra import Parts, canonical, ranks_within, truncated_with_loss
from .._models.tucker_ranks import attainable
from .._numerics.linalg import energy
from .._runtime.progress import Monitor
from .slab_intake import Goal, Intake, flushed, model_dtype, spare_energy

_MOST_CUTS = 4


def recovered(
    intake: Intake, goal: Goal, labelling: Labelling, seed: int, monitor: Monitor
) -> Tucker:
    """The squared error is taken to be the sum of what each step has dropped."""
    summary, dtype = flushed(intake, goal).summary, model_dtype(intake)
    wide = summary.parts(goal.mode)
    if goal.rel_error is None:
        parts, dropped = truncated_with_loss(wide, attainable(goal.ranks, wide.core.shape))
    else:
        parts, dropped = _smallest(wide, spare_energy(summary, goal.rel_error, dtype))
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


def _smallest(parts: Parts, allowed_loss: float) -> tuple[Parts, float]:
    """The sweeps of one truncation win back some of its loss, which the next can spend."""
    dropped = 0.0
    for _ in range(_MOST_CUTS):
        if (ranks := ranks_within(parts, allowed_loss - dropped)) == parts.ranks:
            break
        parts, loss = truncated_with_loss(parts, ranks)
        dropped += loss
    return parts, dropped
