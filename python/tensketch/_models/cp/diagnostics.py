"""Whether CP suits the data: terms that diverge and cancel, and Bro and Kiers's core consistency.

Terms diverge where no best model exists (de Silva and Lim, "Tensor Rank and the Ill-Posedness of
the Best Low-Rank Approximation Problem").
"""

import math
from typing import Any

import numpy as np

from ..._base.checks import MAX_AXES, warn
from ..._base.memory import require_memory
from ..._numerics.rows import RowsOf
from ..._sources.targets import Target, Values
from ..report import AccuracyWarning
from ..tuning import Degeneracy
from .algebra import Kruskal


def warn_if_terms_cancel(terms: Kruskal, rows: RowsOf) -> None:
    inner = math.prod(rows(mode).cross(f, f) for mode, f in enumerate(terms.factors))
    inner = inner * terms.weights * terms.weights[:, None]
    total, sizes = inner.sum(), np.sqrt(inner.diagonal())
    undone = np.where(inner < Degeneracy.cosine * sizes * sizes[:, None], -2 * inner, 0)
    if undone.max() > Degeneracy.undone * total > 0:
        first, second = divmod(int(undone.argmax()), len(sizes))
        cosine = inner[first, second] / (sizes[first] * sizes[second])
        which = (
            f"components {first} and {second} diverge and cancel each other (cosine {cosine:.3f})"
        )
    elif inner.trace() > Degeneracy.swelling * total > 0:
        times = sizes.max() / math.sqrt(total)
        which = f"components diverge and cancel each other (one is {times:.3g} times the model)"
    else:
        return
    warn(
        f"{which}, so they mean nothing one by one; give ridge= or nonnegative=, or lower the rank",
        AccuracyWarning,
    )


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
