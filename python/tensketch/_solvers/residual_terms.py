"""Rank-one terms of what a CP model leaves of the data. The residual is never formed."""

import math
from collections.abc import Sequence

import numpy as np

from .._base.types import Array
from .._models.cp.algebra import Kruskal
from .._numerics.linalg import times, weighed
from .._sources.protocol import KhatriRaoProducts

# Two terms with a larger cosine are the same find.
_ALIKE = 0.3


class ResidualTerms:
    """Power steps on X - M, for several terms that each fit it on their own.

    A term of weight w takes w² from the residual. A pass costs what a sweep of ALS does.
    """

    def __init__(
        self,
        source: KhatriRaoProducts,
        model: Kruskal,
        nonnegative: Sequence[bool],
        factors: list[Array],
    ) -> None:
        self._source, self._model, self._nonnegative = source, model, nonnegative
        self._factors, self._weights = list(factors), np.zeros(factors[0].shape[1])
        self._overlaps = [self._overlap(mode) for mode in range(len(factors))]

    def narrow(self, columns: Array) -> None:
        """A pass that cuts these `columns` to one slice, so that they end on a large entry.

        At high order, a diffuse term would see nothing of sparse data.
        """
        *first, last = range(len(self._factors))
        for mode in first:
            factor = self._product(mode)
            is_peak = np.abs(factor) >= np.abs(self._source.rows(mode).column_peaks(factor))
            self._set(mode, factor * (is_peak | ~columns))
        self._set(last, self._product(last))

    def improve(self) -> None:
        for mode in range(len(self._factors)):
            self._set(mode, self._product(mode))

    def distinct(self) -> Kruskal:
        """From the heaviest down, without repeats."""
        grams = [self._source.rows(m).cross(f, f) for m, f in enumerate(self._factors)]
        cosines = np.prod(grams, axis=0)
        kept: list[int] = []
        for term in np.argsort(-self._weights, kind="stable").tolist():
            if self._weights[term] > 0 and (np.abs(cosines[term, kept]) < _ALIKE).all():
                kept.append(term)
        return Kruskal(self._weights[kept], [factor[:, kept] for factor in self._factors])

    def _product(self, mode: int) -> Array:
        # u⁽ⁿ⁾ ∝ X₍ₙ₎ (⊗ u⁽ᵐ⁾) − A⁽ⁿ⁾ diag(w) (⊛ A⁽ᵐ⁾ᵀu⁽ᵐ⁾), both over m ≠ n.
        others = self._overlaps[:mode] + self._overlaps[mode + 1 :]
        shares = math.prod(others, start=self._model.weights[:, None])
        fitted = times(self._model.factors[mode], shares)
        factor: Array = np.subtract(self._source.mttkrp(self._factors, mode), fitted, out=fitted)
        return np.maximum(factor, 0, out=factor) if self._nonnegative[mode] else factor

    def _set(self, mode: int, factor: Array) -> None:
        self._weights = self._source.rows(mode).column_lengths(factor)
        scales = 1 / np.where(self._weights > 1e-30, self._weights, np.inf)
        self._factors[mode] = weighed(factor, scales)
        self._overlaps[mode] = self._overlap(mode)

    def _overlap(self, mode: int) -> Array:
        return self._source.rows(mode).cross(self._model.factors[mode], self._factors[mode])
