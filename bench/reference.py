"""Errors of models, computed with NumPy alone."""

import functools
from collections.abc import Sequence

import numpy as np

from real_tensors import Coo


def _row_products(rows: Sequence[np.ndarray]) -> np.ndarray:
    return functools.reduce(lambda a, b: (a[:, :, None] * b[:, None, :]).reshape(len(a), -1), rows)


def projection(x: Coo, factors: Sequence[np.ndarray]) -> np.ndarray:
    """The tensor times the transpose of every factor."""
    half, core = len(factors) // 2, 0.0
    for start in range(0, len(x.values), 4096):
        block = slice(start, start + 4096)
        rows = [factor[indices[block]] for factor, indices in zip(factors, x.coords, strict=True)]
        rows[0] = rows[0] * x.values[block, None]
        core = core + _row_products(rows[:half]).T @ _row_products(rows[half:])
    return np.reshape(core, [factor.shape[1] for factor in factors])


def expand(core: np.ndarray, matrices: Sequence[np.ndarray]) -> np.ndarray:
    for matrix in matrices:
        core = np.tensordot(core, matrix, (0, 1))
    return core


def energy_explained(x: Coo, factors: Sequence[np.ndarray], core: np.ndarray) -> float:
    """1 − error²"""
    projected = projection(x, factors)
    own = np.vdot(core, expand(core, [factor.T @ factor for factor in factors]))
    return float((2 * np.vdot(core, projected) - own) / np.vdot(x.values, x.values))


def dense_error(x: np.ndarray, core: np.ndarray, factors: Sequence[np.ndarray]) -> float:
    """The relative error, from the entries themselves, a few slices at a time."""
    lost = 0.0
    for start in range(0, len(x), 16):
        difference = expand(core, [factors[0][start : start + 16], *factors[1:]])
        difference -= x[start : start + 16]
        lost += np.vdot(difference, difference)
    return float(np.sqrt(lost) / np.linalg.norm(x))
