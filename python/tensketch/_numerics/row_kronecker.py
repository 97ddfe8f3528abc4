"""Sketched Kronecker products, which are never formed, and least squares with them.

Sampling rows of A1 ⊗ A2 ⊗ ... gives a matrix whose row j is the Kronecker product of a row of each
factor. So does a TensorSketch, once it is seen in the Fourier domain. Rows are sampled by their
leverage scores, which are products of the factors' scores (Cheng, Peng, Perros and Liu).
"""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._base.types import Array
from .._runtime.random import Random
from .._runtime.threads import run_parallel
from . import fft
from .tuning import Products, Solves


def row_kronecker(matrices: Sequence[Array]) -> Array:
    """Row j is the Kronecker product of each matrix's row j."""
    return functools.reduce(
        lambda left, right: (left[:, :, None] * right[:, None, :]).reshape(len(left), -1), matrices
    )


class RowKronecker:
    """The matrix `row_kronecker(matrices)`, held as two halves. It acts on real vectors."""

    def __init__(self, matrices: Sequence[Array]) -> None:
        widths = np.cumprod([1.0] + [matrix.shape[1] for matrix in matrices])
        cut = int(np.argmin(widths + widths[-1] / widths))
        ones = np.ones((len(matrices[0]), 1))
        self._left = row_kronecker([ones, *matrices[:cut]])
        self._right = row_kronecker([ones, *matrices[cut:]])
        self.columns = self._left.shape[1] * self._right.shape[1]
        step = max(Products.kronecker_block // self.columns, 16)
        self._blocks = [slice(start, start + step) for start in range(0, len(ones), step)]

    def times(self, vector: Array) -> Array:
        matrix = vector.reshape(self._left.shape[1], -1)

        def part(number: int) -> Array:
            rows = self._blocks[number]
            return np.einsum("jr,jr->j", self._left[rows] @ matrix, self._right[rows])

        return np.concatenate(run_parallel(part, len(self._blocks)))

    def adjoint_times(self, vector: Array) -> Array:
        portions = np.array_split(np.arange(len(self._blocks)), min(len(self._blocks), 16))

        def part(number: int) -> Array:
            total = np.zeros((self._left.shape[1], self._right.shape[1]))
            for block in portions[number]:
                rows = self._blocks[block]
                total += (self._left[rows].T @ (self._right[rows] * vector[rows, None].conj())).real
            return total

        return np.sum(run_parallel(part, len(portions)), axis=0).ravel()

    def solve(self, target: Array, start: Array | None = None, tol: float = 1e-12) -> Array:
        """Least squares, by conjugate gradients on the normal equations.

        A sketch of orthonormal factors is well conditioned, so this takes a few dozen steps.
        """
        return self.solve_normal(self.adjoint_times(target), start, tol)[0]

    def solve_normal(
        self, right: Array, start: Array | None = None, tol: float = 1e-12
    ) -> tuple[Array, bool]:
        """The solution of the normal equations for a right-hand side, and whether it met `tol`."""
        from scipy.sparse.linalg import LinearOperator, cg

        normal = LinearOperator(
            (self.columns, self.columns), lambda v: self.adjoint_times(self.times(v)), dtype=float
        )
        start = None if start is None else start.ravel()
        solution, failure = cg(normal, right, start, rtol=tol, maxiter=Solves.cg_steps)
        return solution, failure == 0


def parseval_weights(size: int) -> Array:
    """Weights under which half of a real vector's spectrum keeps its inner products."""
    weights = np.full(size // 2 + 1, math.sqrt(2 / size))
    weights[[0, -1 if size % 2 == 0 else 0]] = math.sqrt(1 / size)
    return weights


def fourier_design(spectra: Sequence[Array], size: int) -> RowKronecker:
    """The TensorSketch of a Kronecker product, from `TensorHash.spectra` of its factors."""
    return RowKronecker([parseval_weights(size)[:, None], *(rows.T for rows in spectra)])


def fourier_target(sketch: Array) -> Array:
    """A sketched vector, in the coordinates of `fourier_design`."""
    return fft.rfft(sketch[None])[0] * parseval_weights(len(sketch))


def sketched_kronecker(spectra: Sequence[Array], size: int) -> Array:
    """The TensorSketch of a Kronecker product in full, shaped (size, product of the ranks)."""
    ranks = [len(rows) for rows in spectra]

    def products(chosen: slice) -> Array:
        columns = np.unravel_index(np.arange(chosen.start, chosen.stop), ranks)
        product = spectra[0][columns[0]] / size
        for rows, picked in zip(spectra[1:], columns[1:], strict=True):
            product *= rows[picked]
        return product

    return fft.transform("irfft", size, spectra[0].real.dtype, math.prod(ranks), products).T


class Sample(NamedTuple):
    rows: Array  # for each factor, the rows taken; no combination is repeated
    weights: Array

    def design(self, factors: Sequence[Array]) -> list[Array]:
        """The matrices whose row-wise Kronecker product is the weighted sample."""
        taken = [factor[rows] for factor, rows in zip(factors, self.rows, strict=True)]
        return [taken[0] * self.weights[:, None], *taken[1:]]


def _scores(factor: Array) -> Array:
    return np.einsum("ij,ij->i", factor, factor, dtype=np.float64)


def random_rows(factors: Sequence[Array], size: int, random: Random) -> Sample:
    """Draws with replacement. A row drawn several times is taken once, with their joint weight."""
    draws, chances = [], np.ones(size)
    for number, factor in enumerate(factors):
        scores = _scores(factor)
        totals = np.cumsum(scores)
        draws.append(np.searchsorted(totals, random.child(number).uniform(size) * totals[-1]))
        chances *= scores[draws[-1]] / totals[-1]
    order = np.lexsort(draws[::-1])
    rows = np.array(draws)[:, order]
    firsts = np.flatnonzero(np.concatenate(([True], (rows[:, 1:] != rows[:, :-1]).any(axis=0))))
    counts = np.diff(firsts, append=size)
    return Sample(rows[:, firsts], np.sqrt(counts / (size * chances[order[firsts]])))


def top_rows(factors: Sequence[Array], size: int) -> Sample:
    """The rows with the highest scores, unweighted."""
    rows, best = np.zeros((0, 1), np.int64), np.ones(1)
    for factor in factors:
        scores = _scores(factor)
        ranked = np.argsort(-scores, kind="stable")[:size]
        # The pair of the i-th and the j-th best is beaten by i * j - 1 others.
        counts = np.minimum(size // np.arange(1, len(best) + 1), len(ranked))
        old = np.repeat(np.arange(len(best)), counts)
        new = ranked[np.arange(len(old)) - np.repeat(np.cumsum(counts) - counts, counts)]
        products = best[old] * scores[new]
        kept = np.argsort(-products, kind="stable")[:size]
        rows, best = np.vstack([rows[:, old[kept]], new[kept]]), products[kept]
    return Sample(rows, np.ones(len(best)))
