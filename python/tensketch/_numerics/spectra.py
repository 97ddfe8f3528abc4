"""Singular values and vectors from Gram matrices."""

from collections.abc import Callable

import numpy as np

from .._base.types import Array

# A Gram matrix gives good vectors down to this fraction of its largest eigenvalue, and good sums of
# eigenvalues down to the second. Below the third lie the rounding errors of the data.
GOOD_VECTORS, GOOD_SUMS, _NOISE = 1e-6, 1e-10, 1e-30


def falling_eigh(gram: Array) -> tuple[Array, Array]:
    values, vectors = np.linalg.eigh(gram)
    return np.maximum(values[::-1], 0), vectors[:, ::-1]


def deflated_eigh(
    gram: Callable[[Array | None], Array], largest_harmless: Callable[[Array], float]
) -> tuple[Array, Array]:
    """The squared singular values of a matrix X, and its left vectors, as accurate as an SVD's.

    `gram(B)` is Bᵀ X Xᵀ B, and `gram(None)` is X Xᵀ. That squares the spread of the singular
    values, so the weak directions get a Gram matrix of their own, without the strong ones, until
    none in it is above `largest_harmless(values)`.
    """
    values, vectors = falling_eigh(gram(None))
    first = 0
    while values[first] > max(_NOISE * values[0], largest_harmless(values)):
        first += int(np.count_nonzero(values[first:] >= GOOD_VECTORS * values[first]))
        if first == len(values):
            break
        weak = np.ascontiguousarray(vectors[:, first:])
        values[first:], rotation = falling_eigh(gram(weak))
        vectors[:, first:] = weak @ rotation
    return values, vectors
