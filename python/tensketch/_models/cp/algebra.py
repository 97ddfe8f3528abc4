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
    weights, measures = terms.weights.astype(np.float64), {}
    carrier %= len(terms.factors)
    for mode in sorted(set(range(len(terms.factors))) - set(held), key=lambda m: (m == carrier, m)):
        peaks = rows(mode).column_peaks(terms.factors[mode])
        scale = unit_scale(max(map(abs, peaks.tolist())))
        lengths = rows(mode).column_lengths(terms.factors[mode], scale)
        lengths[(weights if mode == carrier else peaks) < 0] *= -1
        weights = weights * (lengths / scale)
        measures[mode] = scale, lengths
    order = np.arange(len(weights)) if held else np.argsort(-weights, kind="stable")
    factors = [in_precision(f, np.float64) if m in held else f for m, f in enumerate(terms.factors)]
    for mode, (scale, lengths) in measures.items():
        inverses = 1 / np.where(lengths == 0, 1, lengths)
        factors[mode] = weighed(factors[mode], inverses, np.float64, scale=scale, order=order)
        if not lengths.all():
            is_first = rows(mode).numbers(len(factors[mode])) == 0
            factors[mode][np.ix_(is_first, lengths[order] == 0)] = 1
    return Kruskal(np.abs(weights[order]), factors)
