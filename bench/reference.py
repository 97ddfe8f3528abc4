"""Errors of models, computed with NumPy alone."""

import functools
import math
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


def expand(core: np.ndarray, matrices: Sequence[np.ndarray | None]) -> np.ndarray:
    for matrix in matrices:
        core = np.moveaxis(core, 0, -1) if matrix is None else np.tensordot(core, matrix, (0, 1))
    return core


def energy_explained(x: Coo, factors: Sequence[np.ndarray], core: np.ndarray) -> float:
    """1 − error²"""
    projected = projection(x, factors)
    own = np.vdot(core, expand(core, [factor.T @ factor for factor in factors]))
    return float((2 * np.vdot(core, projected) - own) / np.vdot(x.values, x.values))


def dense_error(x: np.ndarray, core: np.ndarray, factors: Sequence[np.ndarray | None]) -> float:
    """The relative error, from the entries themselves, a few slices at a time."""
    lost = 0.0
    for start in range(0, len(x), 16):
        difference = expand(core, [factors[0][start : start + 16], *factors[1:]])
        difference -= x[start : start + 16]
        lost += np.vdot(difference, difference)
    return float(np.sqrt(lost) / np.linalg.norm(x))


def cp_fit(x: Coo, weights: np.ndarray, factors: Sequence[np.ndarray]) -> float:
    """1 − error"""
    inner, total = 0.0, np.vdot(x.values, x.values)
    for start in range(0, len(x.values), 4096):
        block = slice(start, start + 4096)
        rows = math.prod(f[indices[block]] for f, indices in zip(factors, x.coords, strict=True))
        inner += x.values[block] @ rows @ weights
    own = weights @ math.prod(factor.T @ factor for factor in factors) @ weights
    return float(1 - np.sqrt((total - 2 * inner + own) / total))


def train_inner(first: Sequence[np.ndarray], second: Sequence[np.ndarray]) -> float:
    overlap = np.ones((1, 1))
    for a, b in zip(first, second, strict=True):
        overlap = np.tensordot(a, np.tensordot(overlap, b, 1), ((0, 1), (0, 1)))
    return overlap.item()


def train_error(x: Coo | np.ndarray, cores: Sequence[np.ndarray]) -> float:
    if isinstance(x, np.ndarray):
        rest = functools.reduce(lambda a, b: np.tensordot(a, b, 1), cores[1:])[..., 0]
        return dense_error(x, rest, [cores[0][0], *[None] * (x.ndim - 1)])
    inner, total = 0.0, np.vdot(x.values, x.values)
    for start in range(0, len(x.values), 4096):
        vectors = x.values[start : start + 4096, None, None]
        for core, indices in zip(cores, x.coords, strict=True):
            vectors = vectors @ core.transpose(1, 0, 2)[indices[start : start + 4096]]
        inner += vectors.sum()
    return float(np.sqrt(max(total - 2 * inner + train_inner(cores, cores), 0) / total))
