"""The factor rows that fit new slices best, under the constraints of a CP model's own fit."""

import math

import numpy as np

from ..._base.checks import MAX_AXES
from ..._base.types import Array
from ..._numerics.linalg import cross, fibres
from ..._numerics.row_solves import RowPenalty, equilibrated, exact_rows
from ..._sources.protocol import Source
from .algebra import Kruskal, khatri_rao

# Past this condition number the normal equations keep under six digits, and the design is factored
# instead, if it and the slices then fit in this many numbers.
_WORST_CONDITION = 1e10
_MOST_COMPRESSED = 1 << 24


def best_rows(
    source: Source, terms: Kruskal, mode: int, penalty: RowPenalty, scale: float
) -> Array:
    """For a model with unit columns, whose weights were multiplied by `scale`.

    The unknowns are the rows times the weights, so that no weight is ever squared. `penalty` is for
    rows with no weight, and each term's part of it is divided by that term's squared weight.
    """
    weights, factors = terms
    is_live = weights > 0
    normal = math.prod(cross(f, f) for m, f in enumerate(factors) if m != mode)
    normal = normal * is_live * is_live[:, None]
    if penalty.l1.any():
        penalty = penalty._replace(l1=penalty.l1 * weights * (source.scale / scale))
    if _should_factor(source, terms, mode, normal, penalty):
        rows = _by_factoring(source, factors, mode, is_live, penalty.nonnegative)
    else:
        taken = [
            np.zeros((source.extents[m], len(weights))) if m == mode else f[source.slices(m)]
            for m, f in enumerate(factors)
        ]
        rows = exact_rows(source.mttkrp(taken, mode) * is_live, normal, penalty)
    weighted: Array = rows / np.where(is_live, weights, np.inf) * (scale / source.scale)
    return weighted


def _should_factor(
    source: Source, terms: Kruskal, mode: int, normal: Array, penalty: RowPenalty
) -> bool:
    rank, is_live = len(normal), terms.weights > 0
    cells = math.prod(min(len(f), rank) for m, f in enumerate(terms.factors) if m != mode)
    is_large = cells * (source.extents[mode] + rank) > _MOST_COMPRESSED
    if is_large or len(source.shape) > MAX_AXES or penalty.ridge.any() or penalty.l1.any():
        return False
    values = np.linalg.eigvalsh(equilibrated(normal[is_live][:, is_live])[0])
    return bool(is_live.any() and values[-1] > _WORST_CONDITION * values[0])


def _by_factoring(
    source: Source, factors: list[Array], mode: int, is_live: Array, nonnegative: bool
) -> Array:
    """With A_n = Q_n R_n, the design is the Kronecker product of the Q times that of the R."""
    pairs = {m: np.linalg.qr(f) for m, f in enumerate(factors) if m != mode}
    bases = [None if m == mode else pairs[m].Q[source.slices(m)] for m in range(len(factors))]
    basis, design = np.linalg.qr(khatri_rao([pair.R for pair in pairs.values()]) * is_live)
    targets = fibres(source.project(bases), mode).T @ basis
    if not nonnegative:
        rows: Array = np.linalg.lstsq(design, targets.T, 1e-13)[0].T
        return rows
    from scipy.optimize import nnls

    return np.array([nnls(design, target, maxiter=100 * len(is_live))[0] for target in targets])
