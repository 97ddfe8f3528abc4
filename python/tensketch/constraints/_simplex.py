"""Fractions that sum to one."""

import numpy as np

from .._base.checks import check_flag
from .._base.types import Array
from ._constraint import Constraint


class Simplex(Constraint):
    """Each column is a distribution over the slices: never negative, and with a sum of one.

    Args:
        rows: True makes each row sum to one instead, as the fractions of a mixture do.

    Example:
        >>> ts.constraints.Simplex().prox(np.array([[1.0], [0.5], [-1.0]]), 1).ravel()
        array([0.75, 0.25, 0.  ])
    """

    name = "simplex"
    fixes_scale = True

    def __init__(self, *, rows: bool = False) -> None:
        check_flag(rows, "rows")
        self.rows = rows

    @property
    def by_column(self) -> bool:  # type: ignore[override]
        """True, unless it is the rows that sum to one."""
        return not self.rows

    def prox(self, factor: Array, step: float) -> Array:
        # Every entry drops by one amount, the least that leaves a sum of one after clipping.
        vectors = np.ascontiguousarray(factor if self.rows else factor.T)
        excess = np.sort(vectors)[:, ::-1].cumsum(axis=1) - 1
        drops = (excess / np.arange(1.0, vectors.shape[1] + 1)).max(axis=1)
        return np.maximum(factor - (drops[:, None] if self.rows else drops), 0)
