"""Data with its spikes taken out, to start a fit under Huber's loss. It serves any model.

A model with a component to spare lowers Huber's loss by fitting one spike, and a start on clipped
values has lost the true peaks. So two starts compete. The cautious one raises the rank from 1 and
distrusts any large residual. The bold one lets a cell grow while the model follows it. They are
judged by a loss that is bounded, under which fitting a spike gains almost nothing.
"""

import math
from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar, cast

import numpy as np

from .._base.types import Array
from .._sources.memory.cells import KnownCells
from ..losses._huber import Huber

M = TypeVar("M")


class Spikes:
    """Set with `python bench/run.py losses`."""

    leeway = 1.5  # a start keeps residuals of up to so many thresholds
    # The cautious one keeps up to this fraction of the model too, as noise grows with the signal.
    reach = 0.18
    rank_growth = 1.5
    growth = 2.5  # the bold one keeps so many times the model's last move
    least_moving = 8  # it goes on while that is well above the threshold in so many cells
    most_steps = 30
    margin = 0.02  # and it must be better by this fraction


class Fitted(NamedTuple, Generic[M]):
    model: M
    values: Array  # at the cells


# Least squares on values for the cells: afresh with no rank above a limit, or a step from a model.
Fitter = Callable[[Array, int, M | None], Fitted[M]]


def without_spikes(cells: KnownCells, loss: Huber, rank: int, fit: Fitter[M]) -> Array:
    """Values for the cells, from which the better start has removed the spikes."""
    x, working = cells.values, loss.working_values(cells.values)

    def threshold(m: Array) -> float:
        return Spikes.leeway * cast(float, loss.estimated(*cells.sample_beside(m)).threshold)

    def clipped(m: Array, limits: Array | float) -> Array:
        found: Array = x - m  # in place from here, as new arrays cost more than the arithmetic
        return np.add(found.clip(-limits, limits, out=found), m, out=found)

    def distrusted(m: Array) -> Array:
        """The further a residual passes its limit, the less of it is kept."""
        least = threshold(m)
        limits = np.maximum(Spikes.reach * np.abs(m), least)
        limits *= limits / np.maximum(np.abs(x - m), limits)
        return clipped(m, np.maximum(limits, least))

    def followed(found: Fitted[M], most: int) -> Fitted[M]:
        """A cell's limit grows while the model follows it, and else falls to the threshold."""
        limits = np.abs(found.values)
        for _ in range(Spikes.most_steps):
            m, least = found.values, threshold(found.values)
            is_held = np.minimum(limits, np.abs(x - m)) > 2 * least
            if cells.processes.total(int(np.count_nonzero(is_held))) < Spikes.least_moving:
                break
            found = fit(clipped(m, np.maximum(limits, least)), most, found.model)
            limits = Spikes.growth * np.abs(found.values - m)
        return found

    most, cautious = 1, followed(fit(working, 1, None), 1)
    while most < rank:
        most = min(math.ceil(most * Spikes.rank_growth), rank)
        cautious = fit(distrusted(cautious.values), most, None)
        cautious = fit(distrusted(cautious.values), most, cautious.model)

    def relative_loss(m: Array) -> float:
        """The bounded loss, over that of the cautious start."""
        bound = 2 * min(threshold(cautious.values), threshold(m))
        own, safe = (
            cells.total(np.minimum(np.abs(x - y), bound) ** 2) for y in (m, cautious.values)
        )
        return own / safe if safe else 1.0

    bold = followed(fit(working, rank, None), rank)
    if relative_loss(bold.values) < 1 + Spikes.margin:
        # A second round finds a weak peak whose component the first spent on a clipped strong one.
        bold = followed(fit(clipped(bold.values, threshold(bold.values)), rank, None), rank)
        if relative_loss(bold.values) < 1 - Spikes.margin:
            return clipped(bold.values, threshold(bold.values))
    return distrusted(cautious.values)
