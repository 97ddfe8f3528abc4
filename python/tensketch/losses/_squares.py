"""Least squares."""

import numpy as np

from .._base.types import Array
from ._loss import Loss


class Squares(Loss):
    """Half the squared error, for any real values with Gaussian noise. It is the default.

    Example:
        >>> ts.losses.Squares().value(np.array([1.0]), np.array([4.0]))
        array([4.5])
    """

    name = "squares"

    def value(self, x: Array, m: Array) -> Array:
        return (m - x) ** 2 * 0.5

    def gradient(self, x: Array, m: Array) -> Array:
        return m - x

    def curvature(self, x: Array, m: Array) -> Array:
        return np.ones_like(m)
