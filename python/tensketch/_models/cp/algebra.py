"""A sum of rank-one terms."""

import math
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from ... import _core
from ..._base.types import Array
from ..._numerics.linalg import (
    cross,
    in_precision,
    khatri_rao,
    unit_scale,
    weighed,
)
from ..._numerics.rows import RowsOf, undivided
from ..._runtime.threads import thread_count
from ..._sources.linear_sketches import ErrorSketch
from ..._sources.protocol import KhatriRaoProducts

# Gram matrices give the energy if it is at least this fraction of the sum of the terms' own.
_MOST_CANCELLED = 1e-4
# A term lies in the span of others if less than this fraction of its energy is outside it.
_LEAST_PIVOT = 1e-12


class Kruskal(NamedTuple):
    weights: Array
    factors: list[Array]

    def cast(self, dtype: type | np.dtype) -> "Kruskal":
        return Kruskal(self.weights.astype(dtype), [in_precision(f, dtype) for f in self.factors])

    def scaled(self, scale: float) -> "Kruskal":
        return Kruskal(self.weights * scale, self.factors)

    def energy(self) -> float:
        gram = math.prod(cross(factor, factor) for factor in self.factors)
        total = float(self.weights @ gram @ self.weights)
        if total < _MOST_CANCELLED * (self.weights**2 @ np.diagonal(gram)):
            return float(self._by_qr(0).sum())
        return total

    def slice_energies(self, mode: int) -> Array:
        normal = math.prod(cross(f, f) for other, f in enumerate(self.factors) if other != mode)
        rows = self.factors[mode] * self.weights
        energies = np.einsum("ir,ir->i", rows @ normal, rows)
        if energies.sum() < _MOST_CANCELLED * np.einsum("ir,ir,r", rows, rows, np.diag(normal)):
            return self._by_qr(mode)
        return np.maximum(energies, 0)

    def energies_of_first_terms(self) -> Array:
        """For each count of first terms, the energy that they keep if one factor is fitted again.

        With LLᵀ the product of the other modes' Gram matrices, the term r adds the energy of the
        weighted factor times column r of L. A term that depends on earlier ones adds none.
        """
        grams = np.array([cross(factor, factor) for factor in self.factors])
        others = np.array([np.delete(grams, mode, 0).prod(axis=0) for mode in range(len(grams))])
        lower = np.zeros_like(others)
        for term in range(len(self.weights)):
            column = others[:, term:, term] - np.vecdot(lower[:, term:], lower[:, term, None])
            is_new = column[:, 0] > _LEAST_PIVOT * others[:, term, term]
            lower[:, term:, term] = (
                column / np.sqrt(np.where(is_new, column[:, 0], np.inf))[:, None]
            )
        lower *= self.weights[:, None]
        return (lower * (grams @ lower)).sum(axis=1).cumsum(axis=1).max(axis=0)

    def _by_qr(self, mode: int) -> Array:
        """The slices' energies, with half as many digits lost to terms that cancel."""
        triangle = self.weights[None].astype(np.float64)
        for factor in self.factors[:mode] + self.factors[mode + 1 :]:
            own = np.linalg.qr(in_precision(factor, np.float64)).R
            triangle = np.linalg.qr(khatri_rao([triangle, own])).R
        return np.square(self.factors[mode] @ triangle.T).sum(axis=1)

    def on_rows(self, mode: int, rows: Array) -> "Kruskal":
        return Kruskal(
            self.weights, [f[rows] if m == mode else f for m, f in enumerate(self.factors)]
        )

    def inner(self, source: KhatriRaoProducts) -> float:
        mode = int(np.argmin(source.extents))
        columns = np.einsum("ir,ir->r", source.mttkrp(self.factors, mode), self.factors[mode])
        return float(source.rows(mode).total(columns) @ self.weights)

    def block(self, rows: Sequence[slice | Array]) -> Array:
        taken = [factor[rows[mode]] for mode, factor in enumerate(self.factors)]
        return _core.kruskal_block([self.weights, *taken], thread_count())

    def entries(self, coords: Array) -> Array:
        """In float64."""
        return _core.kruskal_cells([self.weights, *self.factors], coords, thread_count())

    def spectrum(self, sketch: ErrorSketch) -> Array:
        spectra = (
            sketch.hash.spectra(m, sketch.rows(m, len(f)), f) for m, f in enumerate(self.factors)
        )
        return self.weights @ math.prod(spectra)


def joined(parts: Sequence[Kruskal]) -> Kruskal:
    """Their sum."""
    weights, factors = zip(*parts, strict=True)
    return Kruskal(np.concatenate(weights), [np.hstack(f) for f in zip(*factors, strict=True)])


def canonical(
    terms: Kruskal, carrier: int = -1, held: Collection[int] = (), rows: RowsOf = undivided
) -> Kruskal:
    """Unit columns and falling weights, in float64.

    Each column's entry of largest magnitude is made positive, except in the `carrier` mode, which
    takes the sign that is left. A column of zeros becomes a unit vector with no weight. The factors
    of `held` modes stay as they are, and then so does the order of the terms.
    """
    free = {mode: f for mode, f in enumerate(terms.factors) if mode not in held}
    peaks = np.array([rows(mode).column_peaks(factor) for mode, factor in free.items()])
    scales = [unit_scale(max(map(abs, row))) for row in peaks.tolist()]
    lengths = np.array(
        [rows(m).column_lengths(free[m], s) for m, s in zip(free, scales, strict=True)]
    )
    lengths = np.where(peaks < 0, -lengths, lengths)
    weights = terms.weights.astype(np.float64)
    for own, scale in zip(lengths, scales, strict=True):
        weights *= own if scale == 1 else own / scale
    if (carrier := carrier % len(terms.factors)) in free:
        lengths[list(free).index(carrier), weights < 0] *= -1
        weights = np.abs(weights)
    order = np.arange(len(weights)) if held else (-weights).argsort(kind="stable")
    factors = [in_precision(f, np.float64) if m in held else f for m, f in enumerate(terms.factors)]
    is_zero = lengths == 0
    for mode, scale, inverses in zip(free, scales, 1 / (lengths + is_zero), strict=True):
        factors[mode] = weighed(factors[mode], inverses, np.float64, scale=scale, order=order)
    for mode, zeros in zip(free, is_zero, strict=True) if np.count_nonzero(is_zero) else ():
        is_first = rows(mode).numbers(len(factors[mode])) == 0
        factors[mode][np.ix_(is_first, zeros[order])] = 1
    return Kruskal(np.abs(weights[order]), factors)
