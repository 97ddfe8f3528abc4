"""A sum of rank-one terms, and least squares for one of its factors."""

import contextlib
import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .. import _core
from .._base.types import Array
from .._numerics.linalg import (
    column_lengths,
    column_peaks,
    cross,
    in_precision,
    largest_magnitude,
    unit_scale,
    weighed,
)
from .._numerics.matmul import matmul
from .._runtime.threads import thread_count
from .._sources.error_sketch import ErrorSketch
from .._sources.protocol import KhatriRaoProducts

# A solve in float32 may lose this many times its precision, at most.
WORST_SINGLE_CONDITION = 1e4


class Terms(NamedTuple):
    weights: Array
    factors: list[Array]

    def cast(self, dtype: type | np.dtype) -> "Terms":
        return Terms(self.weights.astype(dtype), [in_precision(f, dtype) for f in self.factors])

    def scaled(self, scale: float) -> "Terms":
        return Terms(self.weights * scale, self.factors)

    def energy(self) -> float:
        gram = math.prod(cross(factor, factor) for factor in self.factors)
        return max(float(self.weights @ gram @ self.weights), 0.0)

    def on_rows(self, mode: int, rows: Array) -> "Terms":
        return Terms(
            self.weights, [f[rows] if m == mode else f for m, f in enumerate(self.factors)]
        )

    def inner(self, source: KhatriRaoProducts) -> float:
        mode = int(np.argmin(source.extents))
        columns = np.einsum("ir,ir->r", source.mttkrp(self.factors, mode), self.factors[mode])
        return float(columns @ self.weights)

    def block(self, rows: Sequence[slice | Array]) -> Array:
        taken = [factor[chosen] for factor, chosen in zip(self.factors, rows, strict=True)]
        cells = np.cumprod([float(len(factor)) for factor in taken])
        cut = 1 + int(np.argmin(cells[:-1] + cells[-1] / np.maximum(cells[:-1], 1)))
        left, right = khatri_rao([self.weights[None], *taken[:cut]]), khatri_rao(taken[cut:])
        return matmul(left, right.T).reshape([len(factor) for factor in taken])

    def spectrum(self, sketch: ErrorSketch) -> Array:
        spectra = (
            sketch.hash.spectra(m, sketch.rows(m, len(f)), f) for m, f in enumerate(self.factors)
        )
        return self.weights @ math.prod(spectra)


def khatri_rao(matrices: Sequence[Array]) -> Array:
    return functools.reduce(lambda a, b: (a[:, None] * b).reshape(-1, b.shape[1]), matrices)


def canonical(terms: Terms) -> Terms:
    """Unit columns and falling weights, in float64.

    Each column's entry of largest magnitude is made positive, except in the last mode, which takes
    the sign that is left. A column of zeros becomes a unit vector with no weight.
    """
    weights, measures = terms.weights.astype(np.float64), []
    for mode, given in enumerate(terms.factors):
        peaks = column_peaks(given)
        scale = unit_scale(largest_magnitude(peaks))
        lengths = column_lengths(given, scale)
        lengths[(weights if mode == len(terms.factors) - 1 else peaks) < 0] *= -1
        weights = weights * (lengths / scale)
        measures.append((scale, lengths))
    order, factors = np.argsort(-weights, kind="stable"), []
    for given, (scale, lengths) in zip(terms.factors, measures, strict=True):
        inverses = 1 / np.where(lengths == 0, 1, lengths)
        factors.append(weighed(given, inverses, np.float64, scale=scale, order=order))
        factors[-1][0, lengths[order] == 0] = 1
    return Terms(np.abs(weights[order]), factors)


class Solved(NamedTuple):
    factor: Array
    gram: Array
    inner: Array  # of each column with the right-hand side's
    condition: float


def _pseudo_inverse(gram: Array, dtype: np.dtype[Any]) -> tuple[Array, float]:
    """Also the condition number, or a bound on it where that is small."""
    with contextlib.suppress(np.linalg.LinAlgError):
        inverse = np.linalg.inv(gram)
        bound = math.sqrt(float(np.vdot(gram, gram)) * float(np.vdot(inverse, inverse)))
        if bound < WORST_SINGLE_CONDITION:
            return inverse, bound
    values, vectors = np.linalg.eigh(gram)
    kept = values > 16 * np.finfo(dtype).eps * values[-1]
    vectors = vectors[:, kept]
    return vectors / values[kept] @ vectors.T, values[-1] / max(values[0], 1e-300)


def solve_factor(
    product: Array,
    normal: Array,
    old: Array,
    old_scales: Array,
    unit: Array,
    rounds: int = 0,
    relaxation: float = 1.0,
) -> Solved:
    """Solve B @ normal = product for B, and return B / unit. `normal` may be singular.

    With `rounds`, B is kept non-negative by that many rounds of HALS (Cichocki and Phan) from
    old * old_scales * unit. `relaxation` lengthens the step from there.
    """
    dtype, diagonal = product.dtype, normal.diagonal()
    inverse = np.divide(1, diagonal, np.zeros_like(diagonal), where=diagonal > 0)
    coupling, condition = normal * unit * (inverse / unit)[:, None], 1.0
    np.fill_diagonal(coupling, 0)
    if rounds:
        solution = np.diag(inverse / unit)
    else:
        roots = np.sqrt(inverse)
        solution, condition = _pseudo_inverse(normal * roots * roots[:, None], dtype)
        solution *= roots[:, None] * (roots / unit)
    small = [np.ascontiguousarray(array, dtype) for array in (old_scales, solution, coupling)]
    factor, gram, inner = _core.update_factor(
        product, old, small[0], small[1], small[2], rounds, relaxation, thread_count()
    )
    return Solved(factor, gram, inner[0], condition)
