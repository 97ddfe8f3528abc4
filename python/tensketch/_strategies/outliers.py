"""What starts a fit under Huber's loss, for any model that least squares can fit."""

import math
from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar, cast

import numpy as np

from .._base.types import Array
from .._numerics.medians import robust_spread, weighted_median
from .._sources.memory.cells import KnownCells
from ..losses import Huber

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
    peaked = 4.0  # the data is peaked if its model has so many times the clipped values' energy
    # In each reweighted sweep, the fraction of a cell's model that counts as its noise.
    reaches = (1.0,) * 8 + (0.3,) * 8 + (0.0,) * 4


class Fitted(NamedTuple, Generic[M]):
    model: M
    values: Array  # at the cells


# Least squares on values for the cells: afresh with no rank above a limit, or a step from a model.
Fitter = Callable[[Array, int, M | None], Fitted[M]]


def without_spikes(
    cells: KnownCells,
    loss: Huber,
    rank: int,
    fit: Fitter[M],
    weighted_sweep: Callable[[M, Array], Fitted[M]],
) -> Array:
    """Values for the cells, from which the best of a few starts has removed the spikes.

    A model with a component to spare lowers Huber's loss by fitting one spike, and a start on
    clipped values has lost the true peaks. The cautious start raises the rank from 1 and distrusts
    any large residual. The bold one lets a cell grow while the model follows it. They are judged by
    a loss that is bounded, under which fitting a spike gains almost nothing.

    In very peaked data a few cells decide any fit by squares, so a third start weighs each cell by
    the inverse square of its size and its residual. A peak's slopes then tell its height.
    """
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

    bold = followed(found := fit(working, rank, None), rank)
    best = cautious
    if relative_loss(bold.values) < 1 + Spikes.margin:
        # A second round finds a weak peak whose component the first spent on a clipped strong one.
        bold = followed(fit(clipped(bold.values, threshold(bold.values)), rank, None), rank)
        best = bold if relative_loss(bold.values) < 1 - Spikes.margin else best
    if cells.total(bold.values**2) > Spikes.peaked * cells.total(working**2):
        for reach in Spikes.reaches:
            m, unit = found.values, threshold(found.values)
            weights = 1 / (1 + (reach * m / unit) ** 2 + ((x - m) / unit) ** 2)
            found = weighted_sweep(found.model, weights)
        if relative_loss(found.values) < (1 - Spikes.margin) * relative_loss(best.values):
            best = found
    m = best.values
    return distrusted(m) if best is cautious else clipped(m, threshold(m))


class Spoilt:
    """Set with `python bench/run.py losses`."""

    trimmed = 0.25  # the share of the slices that the first fits leave out
    margin = 0.03  # a fit that left some out for their leverage must be better by this fraction
    # The default threshold is so many robust standard deviations above the median residual, and
    # within this range of multiples of it.
    deviations = 3.0
    multiples = 2.0, 3.0
    least_weight = 1e-8
    rounds = 2  # of refitting with weights from the residuals


class SliceFit(NamedTuple):
    """A least-squares model of the data with its slices scaled."""

    values: Array  # at the listed cells
    energies: Callable[[], Array]  # of its whole slices
    rows: Array | None  # its factor in that mode


def slice_weights(
    cells: KnownCells, mode: int, threshold: float | None, fit: Callable[[Array], SliceFit]
) -> tuple[Array, float]:
    """For `Huber(mode=)`: the weights, and the threshold from which they fall. `fit` takes values.

    A spoilt slice can take a component for itself, and then has a small residual but a high
    leverage. So a fit without the slices of high leverage competes with the fit of all, on the
    residuals of the slices that each fits best, as in Rousseeuw's least trimmed squares.
    """
    counts = cells.slice_sums(mode, np.ones_like(cells.values))
    is_used = cells.slice_sums(mode, np.abs(cells.values)) > 0
    if cells.omits_zeros:
        counts = np.full(len(counts), np.prod(cells.shape, dtype=float) / len(counts))
    counts, left_out = np.maximum(counts, 1e-300), int(Spoilt.trimmed * is_used.sum())
    sizes = np.sqrt(cells.slice_sums(mode, np.square(cells.values)) / counts)
    usual = weighted_median(sizes[is_used])
    even = np.square(usual / np.maximum(sizes, usual))  # no slice counts for more than a usual one

    def fitted(weights: Array) -> tuple[Array, Array | None]:
        """Scaling a slice by the root of its weight scales its best row and its residual alike."""
        values = cells.values * cells.spread(mode, np.sqrt(weights))
        found = fit(values)
        squares = cells.slice_sums(mode, np.square(values - found.values))
        if cells.omits_zeros:
            squares += np.maximum(found.energies() - cells.slice_sums(mode, found.values**2), 0)
        return np.sqrt(squares / weights / counts), found.rows

    def without_highest(scores: Array) -> Array:
        weights = even.copy()
        weights[np.argsort(-scores, kind="stable")[:left_out]] *= Spoilt.least_weight
        return weights

    def trimmed_squares(residuals: Array) -> float:
        return float(np.square(np.sort(residuals[is_used])[: is_used.sum() - left_out]).sum())

    first, rows = fitted(even)
    residuals = fitted(without_highest(first))[0]
    if rows is not None:
        rival = fitted(without_highest(np.square(np.linalg.qr(rows)[0]).sum(axis=1)))[0]
        rival = fitted(without_highest(rival))[0]
        if trimmed_squares(rival) < (1 - Spoilt.margin) * trimmed_squares(residuals):
            residuals = rival
    for round_ in range(Spoilt.rounds):
        limit = threshold or _threshold(residuals[is_used], usual)
        weights = np.maximum(
            (limit / np.maximum(residuals, limit)) ** 4, Spoilt.least_weight * even
        )
        if round_ + 1 < Spoilt.rounds:
            residuals = fitted(weights)[0]
    return weights, limit


def _threshold(residuals: Array, size: float) -> float:
    """On exact data, residuals far under a slice's `size` show only where the sweeps stopped."""
    median = weighted_median(residuals)
    limit = median + Spoilt.deviations * robust_spread(residuals - median)
    return max(float(np.clip(limit, *np.multiply(Spoilt.multiples, median))), 1e-3 * size)
