"""Sharing a Tucker model's scale between its core and its factors, as a ridge on both wants it."""

import numpy as np

from .._base.types import Array, Factors
from .linalg import compressed, fibres, from_fibres, mode_product, times
from .rows import ALL_ROWS, Rows, RowsOf, undivided
from .tuning import Solves


def balanced(core: Array, factor: Array, mode: int, rows: Rows = ALL_ROWS) -> tuple[Array, Array]:
    """The core and the factor with the same product and the least sum of squares.

    With A G₍ₙ₎ = U S Vᵀ they are S^½ Vᵀ and U S^½. No singular value is left at zero, so that no
    direction is lost for good.
    """
    basis, triangle = rows.qr(factor)
    unfolding = fibres(core, mode)
    right, values, left = np.linalg.svd(unfolding @ triangle.T, full_matrices=False)
    roots = np.sqrt(np.maximum(values, max(1e-14 * values[0], 1e-30)))
    return from_fibres(right * roots, core.shape, mode), times(basis, left.T * roots)


def balanced_model(
    core: Array, factors: Factors, least: float = 0.0, rows: RowsOf = undivided
) -> tuple[Array, list[Array | None]]:
    """Balanced in every mode. `least` is a floor for the singular values of the model itself."""
    result = list(factors)
    for mode, factor in compressed(factors):
        result[mode], triangle = rows(mode).qr(factor)
        core = mode_product(core, triangle, mode)
    for mode, factor in compressed(result):
        right, values, left = np.linalg.svd(fibres(core, mode), full_matrices=False)
        floored = np.maximum(values, max(least, 1e-14 * values[0], 1e-30))
        core, result[mode] = from_fibres(right * floored, core.shape, mode), times(factor, left.T)
    # The factors are orthonormal, so only their small coordinates need take part in the rounds.
    small = {mode: np.eye(factor.shape[1]) for mode, factor in compressed(result)}
    for _ in range(Solves.balancing_rounds):
        for mode in small:
            core, small[mode] = balanced(core, small[mode], mode)
    return core, [None if f is None else times(f, small[m]) for m, f in enumerate(result)]


def balanced_columns(core: Array, factors: Factors) -> tuple[Array, list[Array | None]]:
    """By scaling alone, which keeps signs: each column gets the length of its slice of the core."""
    result = list(factors)
    for mode, factor in compressed(factors):
        slices = np.square(fibres(core, mode)).sum(axis=0)
        ratios = ((slices + 1e-40) / (np.square(factor).sum(axis=0) + 1e-40)) ** 0.25
        result[mode], core = (
            factor * ratios,
            core / ratios.reshape(-1, *[1] * (core.ndim - mode - 1)),
        )
    return core, result
