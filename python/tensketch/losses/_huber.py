"""Huber's loss."""

import copy
from typing import Self

import numpy as np

from .._base.types import Array
from .._numerics.medians import robust_spread, weighted_median
from ._loss import Loss, known, positive_or_none

# The default threshold, in robust standard deviations of the residuals.
_THRESHOLD = 2.0
# The start sees no value further from the median than so many robust standard deviations.
_FURTHEST = 6.0
# On exact data the threshold stops falling at this fraction of a typical value.
_LEAST_THRESHOLD = 1e-7


class Huber(Loss):
    """For data with spikes: r²/2 for a residual r up to the threshold, and linear beyond it.

    With `mode`, whole slices are the outliers. The fit then minimises squares with a weight for
    each slice, which is 1 up to the threshold and falls beyond it with the fourth power of the
    root mean square of the slice's residuals.

    Args:
        threshold: In the data's units. By default it is two robust standard deviations of the
            residuals at the values that are not zero. With `mode` it is two to three times the
            residual of a usual slice.
        mode: The mode whose slices may be spoilt, by number or name.

    Example:
        >>> x = np.ones((6, 7, 8))
        >>> x[1, 2, 3] = 1000
        >>> round(float(ts.cp(x, 1, loss="huber", seed=0)[1, 2, 3]), 3)
        1.0
    """

    name = "huber"

    def __init__(self, threshold: float | None = None, *, mode: int | str | None = None) -> None:
        self.threshold = positive_or_none(threshold, "threshold")
        self.mode = int(mode) if isinstance(mode, np.integer) else mode

    def value(self, x: Array, m: Array) -> Array:
        clipped = self.gradient(x, m)
        return clipped * (m - x - clipped / 2)

    def gradient(self, x: Array, m: Array) -> Array:
        limit = known(self.threshold, "threshold")
        return np.clip(m - x, -limit, limit)

    def curvature(self, x: Array, m: Array) -> Array:
        limit = known(self.threshold, "threshold")
        return limit / np.maximum(np.abs(m - x), limit)

    def working_values(self, x: Array) -> Array:
        some = x.ravel()[:: x.size >> 14 | 1]
        if not len(some := some[some != 0]):
            return x
        centre = weighted_median(some)
        reach = _FURTHEST * robust_spread(some - centre) or abs(centre)
        return np.clip(x, min(centre - reach, 0), max(centre + reach, 0))

    def estimated(self, x: Array, m: Array, weights: Array) -> Self:
        if self.threshold is not None:
            return self
        # Where most values are zero, their residuals would make an outlier of every other value.
        found, weights = copy.copy(self), weights * (x != 0)
        threshold, sizes = _THRESHOLD * robust_spread(x - m, weights), np.abs(x)
        if threshold < _LEAST_THRESHOLD * sizes.max(initial=0):
            threshold = max(threshold, _LEAST_THRESHOLD * weighted_median(sizes, weights))
        found.threshold = threshold or 1.0
        return found
