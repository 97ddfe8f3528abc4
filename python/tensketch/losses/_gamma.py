"""The gamma loss."""

import numpy as np

from .._base.types import Array
from ._loss import Loss

# Added to every mean, so that a mean of zero has a large loss and not an infinite one.
_LEAST_MEAN = 1e-100


class Gamma(Loss):
    """The negative log-likelihood x / m + log m of values x > 0 whose noise grows with their mean.

    The terms add up to the mean m, so every factor is non-negative. The distribution's shape only
    multiplies the loss, so the fit needs none.

    Example:
        >>> x = np.random.default_rng(0).exponential(3.0, (20, 20, 20))
        >>> round(float(ts.cp(x, 1, loss="gamma", seed=0).to_dense().mean()))
        3
    """

    name = "gamma"
    lower = 0.0
    domain = "positive values"

    def value(self, x: Array, m: Array) -> Array:
        m = m + _LEAST_MEAN
        return x / m + np.log(m)

    def gradient(self, x: Array, m: Array) -> Array:
        m = m + _LEAST_MEAN
        return (m - x) / m / m

    def curvature(self, x: Array, m: Array) -> Array:
        return 1 / (m + _LEAST_MEAN) ** 2

    def allows(self, x: Array) -> Array:
        return x > 0
