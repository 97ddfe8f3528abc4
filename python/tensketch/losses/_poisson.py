"""The Poisson loss."""

import numpy as np

from .._base.types import Array
from ._loss import Loss

# Added to every rate, so that a count at a rate of zero has a large loss and not an infinite one.
_LEAST_RATE = 1e-10


class Poisson(Loss):
    """The negative log-likelihood m − x log m of counts x ≥ 0, which have the rates m ≥ 0.

    Example:
        >>> ts.cp(ts.datasets.flights(), 2, loss=ts.losses.Poisson(), seed=0).report.loss
        'poisson'
    """

    name = "poisson"
    lower = 0.0
    domain = "counts, which cannot be negative"

    def allows(self, x: Array) -> Array:
        return x >= 0

    def value(self, x: Array, m: Array) -> Array:
        return m - x * np.log(m + _LEAST_RATE)

    def gradient(self, x: Array, m: Array) -> Array:
        return 1 - x / (m + _LEAST_RATE)

    def curvature(self, x: Array, m: Array) -> Array:
        return 1 / (m + _LEAST_RATE)
