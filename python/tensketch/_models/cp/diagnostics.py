"""Whether CP suits the data: terms that cancel or are redundant, and the core consistency.

Terms diverge where no best model exists (de Silva and Lim, "Tensor Rank and the Ill-Posedness of
the Best Low-Rank Approximation Problem").
"""

import math
from collections.abc import Sequence

import numpy as np

from ..._base.checks import MAX_AXES, warn
from ..._base.memory import require_memory
from ..._base.types import Array
from ..._numerics.linalg import cross, times
from ..._numerics.row_solves import equilibrated, pseudo_inverse
from ..._numerics.rows import RowsOf
from ..._sources.targets import Target, Values
from ..report import AccuracyWarning
from ..tuning import Degeneracy
from .algebra import Kruskal, canonical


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


def live_terms(weights: Array) -> Array:
    """A penalty takes a spare term to zero, or to within a rounding error of it."""
    return weights > 1e-8 * weights.max()


def core_bytes(rank: int, order: int) -> int:
    return 24 * rank**order


def core_consistency(target: Target, terms: Kruskal, values: Values) -> float:
    """`terms` is a float64 model of every slice, at the data's own scale."""
    if (is_live := live_terms(terms.weights)).any():
        terms = Kruskal(terms.weights[is_live], [factor[:, is_live] for factor in terms.factors])
    order, rank = len(terms.factors), len(terms.weights)
    if not target.source.can_reread:
        raise ValueError("core consistency needs a stream that can be read again")
    if order > MAX_AXES:
        raise ValueError(f"core consistency needs at most {MAX_AXES} modes, not {order}")
    require_memory(core_bytes(rank, order), f"a core of {rank}^{order} cells", "lower the rank")
    # The score depends on which factor bears the weights. In TLViz it is the first.
    if any(abs(np.vecdot(f.T, f.T) - 1).max() > 1e-12 for f in terms.factors):
        terms = canonical(terms)
    factors = [terms.factors[0] * (terms.weights * target.source.scale), *terms.factors[1:]]
    # G = X ×ₙ A⁽ⁿ⁾⁺ over all n.
    duals = list(map(_dual, factors))
    own = Kruskal(np.ones(rank), [dual.T @ f for dual, f in zip(duals, factors, strict=True)])
    ideal = own.block([slice(None)] * order)
    core = np.array(target.project(duals, values, lambda: ideal), float) - ideal
    # 100 (1 − ‖G − T‖² / R), where T is the model's own core. That has ones on its diagonal,
    # unless a mode is shorter than the rank.
    return 100 * (1 - float(np.vdot(core, core)) / rank)


def _dual(factor: Array) -> Array:
    """The transposed pseudo-inverse."""
    inverse, condition = pseudo_inverse(cross(factor, factor), factor.dtype)
    return factor @ inverse if condition < 1e4 else np.linalg.pinv(factor, 1e-14).T


class Pruning:
    """A term goes, and one factor of the others is fitted again to make up for it.

    That costs |a_r|² / (Γ⁻¹)_rr, for the factor A that has the weights and its normal matrix Γ. So
    a dead term, one of two twins, and one of two that cancel all go for nearly nothing. Only Gram
    matrices are touched until the terms are asked for.
    """

    def __init__(self, terms: Kruskal, grams: Sequence[Array]) -> None:
        self._factors, self._weights, self._grams = terms.factors, terms.weights, list(grams)
        self._mixings = [np.eye(len(terms.weights)) for _ in terms.factors]
        self._choose()

    def _choose(self) -> None:
        """Sets `cost`, the energy that the next drop takes from the model."""
        self.cost = math.inf
        for mode, gram in enumerate(self._grams):
            others = self._grams[:mode] + self._grams[mode + 1 :]
            unit, scales = equilibrated(math.prod(others, start=np.ones(1)))
            inverse = np.linalg.inv(unit + Degeneracy.damping * np.eye(len(unit)))
            lengths = np.divide(1, scales, np.zeros_like(scales), where=scales > 0)
            costs = (self._weights * lengths) ** 2 * gram.diagonal() / inverse.diagonal()
            if costs[term := int(costs.argmin())] < self.cost:
                transfers = -inverse[term] / inverse[term, term] * scales * lengths[term]
                self.cost, self._next = float(costs[term]), (mode, term, transfers)

    def drop(self) -> None:
        mode, term, transfers = self._next
        kept = np.arange(len(self._weights)) != term
        # The new columns of this mode are w_s a_s + transfers[s] w_r a_r.
        mixing: Array = np.diag(self._weights)
        mixing[term] = transfers * self._weights[term]
        for other, gram in enumerate(self._grams):
            step = (mixing if other == mode else np.eye(len(kept)))[:, kept]
            self._grams[other] = step.T @ gram @ step
            self._mixings[other] = self._mixings[other] @ step
        self._weights = np.ones(len(kept) - 1)
        if kept.any():
            self._choose()

    @property
    def terms(self) -> Kruskal:
        pairs = zip(self._factors, self._mixings, strict=True)
        return Kruskal(self._weights, [times(factor, mixing) for factor, mixing in pairs])


def without_most_entangled(terms: Kruskal, grams: Sequence[Array]) -> Kruskal:
    """Drops the term that is most like the others.

    Three terms can share two components in such a way that no one factor makes up for any of them.
    """
    cosines = math.prod(equilibrated(gram)[0] for gram in grams)
    kept = np.arange(len(terms.weights)) != np.square(cosines).sum(axis=0).argmax()
    return Kruskal(terms.weights[kept], [factor[:, kept] for factor in terms.factors])
