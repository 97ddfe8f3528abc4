"""Orthonormal columns."""

import numpy as np

from .. import _core
from .._base.types import Array
from ._constraint import Constraint


class Orthogonal(Constraint):
    """The columns are orthonormal. One such mode is enough to keep components from diverging.

    The mode needs at least as many slices as the model has terms.

    Example:
        >>> ts.constraints.Orthogonal().prox(np.array([[2.0, 0.0], [0.0, 3.0]]), 1)
        array([[1., 0.],
               [0., 1.]])
    """

    name = "orthogonal"
    fixes_scale = True
    fixes_sign = False

    def prox(self, factor: Array, step: float) -> Array:
        side, rank = factor.shape
        if side < rank:
            raise ValueError(f"a mode of {side} slices cannot have {rank} orthogonal columns")
        nearest, is_singular = _core.polar_slices(factor, np.array([side]), 1)
        return np.matmul(*np.linalg.svd(factor, False)[::2]) if is_singular else nearest
