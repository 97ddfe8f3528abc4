"""The negative binomial loss."""

import copy
from typing import Self

import numpy as np

from .._base.types import Array
from ._loss import Loss, known, positive_or_none

# Added to every mean, so that a count at a mean of zero has a large loss and not an infinite one.
_LEAST_MEAN = 1e-10
# An estimate of the dispersion is kept in this range. Its lower end is as good as Poisson's loss.
_LEAST, _MOST = 1e-6, 1e3


class NegativeBinomial(Loss):
    """For counts x ≥ 0 that scatter more than Poisson's: of mean m, and variance m + d m².

    The negative log-likelihood is (x + 1/d) log(1 + d m) − x log m. The terms add up to the mean,
    so every factor is non-negative.

    Args:
        dispersion: d, which is 1 over the distribution's number of successes. By default it is
            estimated from the residuals, by the method of moments.

    Example:
        >>> x = np.random.default_rng(0).negative_binomial(2, 0.2, (20, 20, 20))
        >>> round(ts.cp(x, 1, loss="negative-binomial", seed=0).loss.dispersion, 1)
        0.5
    """

    name = "negative-binomial"
    lower = 0.0
    domain = "counts, which cannot be negative"

    def __init__(self, dispersion: float | None = None) -> None:
        self.dispersion = positive_or_none(dispersion, "dispersion")

    def value(self, x: Array, m: Array) -> Array:
        d, m = known(self.dispersion, "dispersion"), m + _LEAST_MEAN
        return (x + 1 / d) * np.log1p(d * m) - x * np.log(m)

    def gradient(self, x: Array, m: Array) -> Array:
        d, m = known(self.dispersion, "dispersion"), m + _LEAST_MEAN
        return (m - x) / ((d * m + 1) * m)

    def curvature(self, x: Array, m: Array) -> Array:
        return 1 / ((known(self.dispersion, "dispersion") * m + 1) * (m + _LEAST_MEAN))

    def allows(self, x: Array) -> Array:
        return x >= 0

    def estimated(self, x: Array, m: Array, weights: Array) -> Self:
        if self.dispersion is not None:
            return self
        # E[(x − m)² − x] = d m², and each cell counts by the inverse of its variance.
        found, d, excess, squares = copy.copy(self), 1.0, (x - m) ** 2 - x, m**2
        for _ in range(8):
            shares = weights / (1 + d * m) ** 2
            d = min(max(float(shares @ excess / (shares @ squares or 1.0)), _LEAST), _MOST)
        found.dispersion = d
        return found
