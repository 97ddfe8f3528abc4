"""Columns with one peak."""

import numpy as np

from .. import _core
from .._base.types import Array
from ._constraint import Constraint


class Unimodal(Constraint):
    """Each column rises to one peak and then falls, as an elution profile does.

    The peak may lie at either end. Add "nonnegative" to keep the column above zero as well.

    Example:
        >>> ts.constraints.Unimodal().prox(np.array([[1.0], [4.0], [1.0], [2.0]]), 1).ravel()
        array([1. , 4. , 1.5, 1.5])
    """

    name = "unimodal"
    by_column = True

    def prox(self, factor: Array, step: float) -> Array:
        return np.array([_core.fit_unimodal(column) for column in factor.T]).T
