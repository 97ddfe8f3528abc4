"""Least squares for rows that share a design, with signs and penalties: exact, or one ALS step."""

from typing import Any, NamedTuple

import numpy as np

from .. import _core
from .._base.types import Array
from .._runtime.threads import thread_count
from .tuning import Solves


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


def pseudo_inverse(normal: Array, dtype: np.dtype[Any]) -> tuple[Array, float]:
    """For a symmetric matrix that was summed in `dtype`, and may be singular.

    Also returns its condition number once equilibrated, or an estimate where it is regular.
    """
    (inverse, condition), least = _core.invert_definite(normal), 16 * np.finfo(dtype).eps
    if condition * least < 0.25:
        return inverse, condition
    unit, scales = equilibrated(normal)
    values, vectors = np.linalg.eigh(unit)
    kept = values > least * values[-1]
    vectors = vectors[:, kept] * scales[:, None]
    return vectors / values[kept] @ vectors.T, values[-1] / max(values[0], 1e-300)


def exact_rows(products: Array, normal: Array, penalty: RowPenalty) -> Array:
    """For each row b of `products`, the a that minimises a @ normal @ a / 2 - b @ a + penalty.

    `normal` may be singular. Where a sign or an L1 term binds, a row costs O(rank³).
    """
    normal = normal + np.diag(penalty.ridge)
    if not (penalty.nonnegative or penalty.l1.any()):
        return products @ pseudo_inverse(normal, np.dtype(float))[0]
    unit, scales = equilibrated(normal)
    scaled, l1 = np.ascontiguousarray(products * scales, np.float64), penalty.l1 * scales
    return _core.solve_rows_exactly(scaled, unit, l1, penalty.nonnegative, thread_count()) * scales


class Solved(NamedTuple):
    factor: Array
    gram: Array
    inner: Array  # of each column with the right-hand side's
    condition: float


def solve_factor(
    product: Array,
    normal: Array,
    old: Array,
    old_scales: Array,
    unit: Array,
    penalty: RowPenalty,
    relaxation: float = 1.0,
    rounds: int = Solves.hals_rounds,
) -> Solved:
    """Solve B @ normal = product for B, under the rows' penalty, and return B / unit.

    `normal` may be singular. A sign or an L1 term is met by some `rounds` of HALS (Cichocki and
    Phan) from old * old_scales * unit. `relaxation` lengthens the step from there.
    """
    normal, has_l1 = normal + np.diag(penalty.ridge), penalty.l1.any()
    if not penalty.nonnegative:
        # With an L1 term, a longer step would carry each new zero on to the other sign.
        rounds, relaxation = (rounds, 1.0) if has_l1 else (0, relaxation)
    dtype, diagonal = product.dtype, normal.diagonal()
    inverse = np.divide(1, diagonal, np.zeros_like(diagonal), where=diagonal > 0)
    coupling, condition = normal * unit * (inverse / unit)[:, None], 1.0
    np.fill_diagonal(coupling, 0)
    if rounds:
        solution = np.diag(inverse / unit)
    else:
        solution, condition = pseudo_inverse(normal, dtype)
        solution /= unit
    thresholds = penalty.l1 * inverse / unit
    old_scales, solution, coupling, thresholds = (
        np.ascontiguousarray(a, dtype) for a in (old_scales, solution, coupling, thresholds)
    )
    step = solution, coupling, thresholds, penalty.nonnegative, rounds, relaxation
    factor, gram, inner = _core.update_factor(product, old, old_scales, *step, thread_count())
    return Solved(factor, gram, inner[0], condition)
