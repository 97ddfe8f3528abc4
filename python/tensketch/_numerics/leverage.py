"""Choosing rows of a Kronecker product of orthonormal matrices by their leverage scores.

A row's score is the product of its factors' scores (Cheng, Peng, Perros and Liu), so each index is
drawn on its own.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._base.types import Array
from .._runtime.random import Random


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
