"""Bro and Kiers's core consistency: how nearly diagonal the best core for a CP's factors is."""

from typing import Any

import numpy as np

from ..._base.checks import MAX_AXES
from ..._base.memory import require_memory
from ..._sources.targets import Target, Values
from .algebra import Kruskal


def core_bytes(rank: int, order: int) -> int:
    return 24 * rank**order


def core_consistency(target: Target[Any], terms: Kruskal, values: Values) -> float:
    """`terms` is a float64 model of every slice, at the data's own scale."""
    order, rank = len(terms.factors), len(terms.weights)
    if not target.source.can_reread:
        raise ValueError("core consistency needs a stream that can be read again")
    if order > MAX_AXES:
        raise ValueError(f"core consistency needs at most {MAX_AXES} modes, not {order}")
    require_memory(core_bytes(rank, order), f"a core of {rank}^{order} cells", "lower the rank")
    # The score depends on which factor bears the weights. In TLViz it is the first.
    factors = [terms.factors[0] * (terms.weights * target.source.scale), *terms.factors[1:]]
    # G = X ×ₙ A⁽ⁿ⁾⁺ over all n.
    duals = [np.linalg.pinv(factor, 1e-14).T for factor in factors]
    own = Kruskal(np.ones(rank), [dual.T @ f for dual, f in zip(duals, factors, strict=True)])
    core = np.array(target.project(duals, values, lambda: own.block([slice(None)] * order)), float)
    # 100 (1 − ‖G − T‖² / R), where T has ones on its diagonal.
    core[np.diag_indices(rank, order)] -= 1
    return 100 * (1 - float(np.vdot(core, core)) / rank)
