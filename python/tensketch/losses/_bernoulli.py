"""The Bernoulli loss."""

import numpy as np

from .._base.types import Array
from ._loss import Loss

# The log-odds of 0 and 1 are taken as those of a probability this far from them.
_LEAST_CHANCE = 1e-15


class Bernoulli(Loss):
    """The negative log-likelihood log(1 + eᵐ) − x m of values x that are 0 or 1.

    The link is the logit: the terms add up to the log-odds m, and the model gives probabilities.
    A value between 0 and 1 is a share of successes, whose number of trials is its weight. Log-odds
    would run off to infinity where a slice can be predicted perfectly, so unless `ridge` is given
    the factors have a weak normal prior.

    Example:
        >>> x = np.random.default_rng(0).random((20, 20, 20)) < 0.3
        >>> round(float(ts.cp(x, 1, loss="bernoulli", seed=0).to_dense().mean()), 1)
        0.3
    """

    name = "bernoulli"
    domain = "values from 0 to 1"
    prior = 1.0

    def value(self, x: Array, m: Array) -> Array:
        return np.log1p(np.exp(-np.abs(m))) + np.maximum(m, 0) - x * m

    def gradient(self, x: Array, m: Array) -> Array:
        return self.mean(m) - x

    def curvature(self, x: Array, m: Array) -> Array:
        odds = np.exp(-np.abs(m))
        odds /= (1 + odds) ** 2
        return odds

    def mean(self, m: Array) -> Array:
        with np.errstate(over="ignore"):
            return 1 / (1 + np.exp(-m))

    def link(self, x: Array) -> Array:
        chances = np.clip(x, _LEAST_CHANCE, 1 - _LEAST_CHANCE)
        return np.log(chances / (1 - chances))

    def allows(self, x: Array) -> Array:
        return (x >= 0) & (x <= 1)

    def working_values(self, x: Array) -> Array:
        return 4 * x - 2  # a Newton step from even odds
