"""Least squares for rows that share a design, with signs and penalties."""

from typing import NamedTuple

import numpy as np

from .. import _core
from .._base.types import Array
from .._runtime.threads import thread_count


class RowPenalty(NamedTuple):
    """A row a minimises its loss + sum_r (ridge[r] / 2 * a[r]^2 + l1[r] * |a[r]|)."""

    nonnegative: bool
    ridge: Array
    l1: Array

    @classmethod
    def none(cls, rank: int, nonnegative: bool = False) -> "RowPenalty":
        return cls(nonnegative, np.zeros(rank), np.zeros(rank))

    def times(self, scales: Array | float) -> "RowPenalty":
        return RowPenalty(self.nonnegative, self.ridge * scales, self.l1 * scales)


def equilibrated(normal: Array) -> tuple[Array, Array]:
    """D @ normal @ D with a diagonal of ones, and the diagonal of D. Zero columns stay zero."""
    roots = np.sqrt(normal.diagonal())
    scales = np.divide(1, roots, np.zeros_like(roots), where=roots > 0)
    return normal * scales * scales[:, None], scales


def exact_rows(products: Array, normal: Array, penalty: RowPenalty) -> Array:
    """For each row b of `products`, the a that minimises a @ normal @ a / 2 - b @ a + penalty.

    `normal` may be singular. Where a sign or an L1 term binds, a row costs O(rank³).
    """
    unit, scales = equilibrated(normal + np.diag(penalty.ridge))
    scaled = np.ascontiguousarray(products * scales, np.float64)
    rows: Array
    if penalty.nonnegative or penalty.l1.any():
        l1 = penalty.l1 * scales
        rows = _core.solve_rows_exactly(scaled, unit, l1, penalty.nonnegative, thread_count())
    else:
        rows = scaled @ np.linalg.pinv(unit, 16 * np.finfo(float).eps, hermitian=True)
    rows *= scales
    return rows
