"""Non-negativity."""

import numpy as np

from .._base.types import Array
from ._constraint import Constraint


class Nonnegative(Constraint):
    """No entry is negative. `nonnegative=` is the short form.

    Example:
        >>> model = ts.cp(ts.datasets.flights(), 2, constraints={"hour": "nonnegative"}, seed=0)
        >>> bool(model.factors[2].min() >= 0)
        True
    """

    name = "nonnegative"
    by_column = True

    def prox(self, factor: Array, step: float) -> Array:
        return np.maximum(factor, 0)
