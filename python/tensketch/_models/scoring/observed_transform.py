"""The factor rows that fit new slices best, where only some of their cells are known."""

import numpy as np

from ..._base.types import Array
from ..._numerics.balancing import balanced_model
from ..._numerics.linalg import cross
from ..._numerics.row_solves import RowPenalty
from ..._sources.memory.observed import Observations
from ..._sources.memory.observed_core import tucker_rows
from ..._sources.memory.observed_rows import CpRows
from ..cp.algebra import Kruskal
from ..tucker.algebra import TuckerFactors


def best_cp_rows(
    source: Observations, terms: Kruskal, mode: int, penalty: RowPenalty, scale: float
) -> Array:
    """The arguments are those of `cp_transform.best_rows`."""
    weights, is_live = terms.weights, terms.weights > 0
    factors = [
        np.zeros((source.extents[m], len(weights))) if m == mode else f[source.slices(m)] * is_live
        for m, f in enumerate(terms.factors)
    ]
    penalty = penalty._replace(l1=penalty.l1 * weights * (source.scale / scale))
    solved = CpRows(source).solve(weights, factors, mode, penalty)
    shares = solved.weights / np.where(is_live, weights, np.inf)
    rows: Array = solved.factor * shares * (scale / source.scale)
    return rows


def best_tucker_rows(
    source: Observations, parts: TuckerFactors, mode: int, ridge: float, norm: float, scale: float
) -> Array:
    """For a model times `scale`, which was fitted with this ridge to data of this norm at that
    scale. The ridge is on rows in the basis in which the fit had its own."""
    core, factors = balanced_model(parts.core / norm, parts.factors)
    own, orthonormal = factors[mode], parts.factors[mode]
    assert own is not None
    assert orthonormal is not None
    for m, factor in enumerate(factors):
        if m == mode:
            factors[m] = np.zeros((source.extents[m], core.shape[m]))
        elif factor is None:
            core = core.take(source.slices(m), m)
        else:
            factors[m] = factor[source.slices(m)]
    rows = tucker_rows(source, core, factors, mode, ridge) * (scale / norm / source.scale)
    turned: Array = rows @ np.linalg.pinv(cross(orthonormal, own), 1e-5)
    return turned
