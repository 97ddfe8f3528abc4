"""Dropping the terms of a CP model that the others can best stand in for."""

import math
from collections.abc import Sequence

import numpy as np

from ..._base.types import Array
from ..._numerics.linalg import times
from ..._numerics.row_solves import equilibrated
from ..tuning import Degeneracy
from .algebra import Kruskal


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
