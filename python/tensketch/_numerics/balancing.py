"""Sharing a Tucker model's scale between its core and its factors, as a ridge on both wants it."""

import numpy as np

from .._base.types import Array, Factors
from .linalg import compressed, fibres, from_fibres, mode_product, times
from .rows import ALL_ROWS, Rows, RowsOf, undivided
from .tuning import Solves

# Balancing ends with a round that changes no column's length by this fraction.
_BALANCED = 0.01


def balanced(core: Array, factor: Array, mode: int, rows: Rows = ALL_ROWS) -> tuple[Array, Array]:
    """The core and the factor with the same product and the least sum of squares.

    With A G₍ₙ₎ = U S Vᵀ they are S^½ Vᵀ and U S^½. No singular value is left at zero, so that no
    direction is lost for good.
    """
    basis, triangle = rows.qr(factor)
    core, turn, lengths = _halved(core, fibres(core, mode) @ triangle.T, mode)
    return core, times(basis, turn * lengths)


def _halved(core: Array, product: Array, mode: int) -> tuple[Array, Array, Array]:
    """S^½ Vᵀ as a core, U and S^½, for `product` = V S Uᵀ."""
    right, values, left = np.linalg.svd(product, full_matrices=False)
    roots = np.sqrt(np.maximum(values, max(1e-14 * values[0], 1e-30)))
    return from_fibres(right * roots, core.shape, mode), left.T, roots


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
    # Each factor stays its orthonormal self times a rotation times the lengths of its columns.
    turns = {mode: np.eye(factor.shape[1]) for mode, factor in compressed(result)}
    lengths = {mode: np.ones(len(turn)) for mode, turn in turns.items()}
    for _ in range(Solves.balancing_rounds):
        moved = 0.0
        for mode, old in lengths.items():
            core, turn, lengths[mode] = _halved(core, fibres(core, mode) * old, mode)
            turns[mode] = turns[mode] @ turn
            moved = max(moved, abs(lengths[mode] / old[: turn.shape[1]] - 1).max())
        if moved < _BALANCED:
            break
    return core, [f if f is None else times(f, turns[m] * lengths[m]) for m, f in enumerate(result)]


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
