"""Entries between two limits."""

import math

import numpy as np

from .._base.checks import check_real
from .._base.types import Array
from ._constraint import Constraint


class Bounds(Constraint):
    """Every entry of the factor lies between two limits.

    A term's weight is free, so the limits bind through their ratio: `Bounds(0.5, 1)` keeps each
    column within a factor of two, and `Bounds(0, 1)` keeps it non-negative and under one.

    Args:
        low: The least entry, or None for no limit.
        high: The largest entry, or None for no limit.

    Example:
        >>> ts.constraints.Bounds(0, 1).prox(np.array([[-1.0], [0.5], [3.0]]), 1).ravel()
        array([0. , 0.5, 1. ])
    """

    name = "bounds"
    by_column = True
    fixes_scale = True

    def __init__(self, low: float | None = None, high: float | None = None) -> None:
        self.low = -math.inf if low in (None, -math.inf) else check_real(low, "low")
        self.high = math.inf if high in (None, math.inf) else check_real(high, "high")
        if (self.low, self.high) == (-math.inf, math.inf):
            raise ValueError("bounds need a limit, as in ts.constraints.Bounds(0, 1)")
        if not self.low < self.high:
            raise ValueError(f"low must be under high, but they are {low} and {high}")

    def prox(self, factor: Array, step: float) -> Array:
        return np.clip(factor, self.low, self.high)
