"""A weight for each slice, for `Huber(mode=)`. It serves any model that least squares can fit.

A spoilt slice can take a component for itself, and then has a small residual but a high leverage.
So a fit without the slices of high leverage competes with the fit of all, on the residuals of the
slices that each fits best, as in Rousseeuw's least trimmed squares.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._base.types import Array
from .._numerics.medians import robust_spread, weighted_median
from .._sources.memory.cells import KnownCells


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
    """The weights, and the threshold from which they fall. `fit` takes values for the cells."""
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
