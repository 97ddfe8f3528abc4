"""Measures of a sample that its outliers do not move."""

import numpy as np

from .._base.types import Array


def weighted_median(values: Array, weights: Array | None = None) -> float:
    """The least value that has half the weight at or below it. Of no weight, it is 0."""
    if weights is not None and not weights.all():
        values, weights = values[weights > 0], weights[weights > 0]
    if not len(values):
        return 0.0
    if weights is None or weights.min() == weights.max():
        return float(np.partition(values, (len(values) - 1) // 2)[(len(values) - 1) // 2])
    order = np.argsort(values)
    below = np.cumsum(weights[order])
    return float(values[order[np.searchsorted(below, below[-1] / 2)]])


def robust_spread(deviations: Array, weights: Array | None = None) -> float:
    """The standard deviation of normal numbers that have the same median magnitude."""
    return 1.4826 * weighted_median(np.abs(deviations), weights)
