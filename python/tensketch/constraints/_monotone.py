"""Columns that only rise, or only fall."""

import numpy as np

from .. import _core
from .._base.checks import check_flag
from .._base.types import Array
from .._runtime.threads import run_parallel
from ._constraint import Constraint

_LEAST_PER_THREAD = 1 << 16  # entries


class Monotone(Constraint):
    """No column ever falls, as with growth or a cumulative dose.

    Args:
        increasing: False makes the columns fall and never rise, as decays do.

    Example:
        >>> ts.constraints.Monotone().prox(np.array([[1.0], [4.0], [2.0]]), 1).ravel()
        array([1., 3., 3.])
    """

    name = "monotone"
    by_column = True

    def __init__(self, *, increasing: bool = True) -> None:
        check_flag(increasing, "increasing")
        self.increasing = increasing

    def prox(self, factor: Array, step: float) -> Array:
        order = slice(None, None, 1 if self.increasing else -1)
        columns = np.array(factor[order].T, order="C")
        grain = _LEAST_PER_THREAD // max(len(factor), 1) + 1
        fits = run_parallel(lambda n: _core.fit_rising(columns[n]), len(columns), grain)
        return np.array(fits).T[order]
