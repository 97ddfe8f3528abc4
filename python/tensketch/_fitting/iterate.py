"""The model that alternating least squares works on."""

import functools
import math
from typing import Any

import numpy as np

from .._base.types import Array
from .._models.cp_algebra import Terms, solve_factor
from .._numerics.linalg import cross, in_precision, weighed

# Rounds of HALS for each MTTKRP, which costs far more than they do (Gillis and Glineur).
_HALS_ROUNDS = 4


class Iterate:
    """Columns are only kept near unit length, which saves a pass over each factor."""

    def __init__(self, terms: Terms, dtype: Any, nonnegative: bool) -> None:
        self.weights = terms.weights.astype(np.float64)
        self.factors = [in_precision(factor, dtype) for factor in terms.factors]
        self.nonnegative = nonnegative
        self.condition = 1.0  # of the last solve
        self.explained = -math.inf  # the energy, as the last solve found it
        self._grams = [cross(factor, factor) for factor in self.factors]

    @property
    def terms(self) -> Terms:
        return Terms(self.weights, list(self.factors))

    def sizes(self) -> Array:
        """The norm of each term."""
        return self.weights * np.sqrt(math.prod(gram.diagonal() for gram in self._grams))

    def energy(self) -> float:
        return float(self.weights @ math.prod(self._grams) @ self.weights)

    def update(
        self, mode: int, product: Array, normal: Array | None = None, relaxation: float = 1.0
    ) -> None:
        """Solve for one factor from its MTTKRP.

        A sketched problem brings its own `normal` matrix.
        """
        if normal is None:
            normal = functools.reduce(np.multiply, self._grams[:mode] + self._grams[mode + 1 :])
        old, is_live = self.factors[mode], self.weights > 1e-6 * self.weights.max()
        unit = np.where(is_live, self.weights, self.weights.max() or 1.0)
        rounds = _HALS_ROUNDS * self.nonnegative
        solved = solve_factor(product, normal, old, self.weights / unit, unit, rounds, relaxation)
        factor, gram, self.condition = solved.factor, solved.gram, solved.condition
        self.explained = float(2 * solved.inner @ unit - unit @ (gram * normal) @ unit)

        lengths = np.sqrt(gram.diagonal())
        if lengths.min() < 0.5 or lengths.max() > 2:
            # A term that has vanished keeps its column with no weight, so that it can come back.
            is_lost = lengths < 1e-15
            factor = weighed(factor, 1 / np.where(is_lost, 1, lengths))
            factor[:, is_lost] = old[:, is_lost]
            gram, unit = cross(factor, factor), np.where(is_lost, 0, unit * lengths)
        self.weights, self.factors[mode], self._grams[mode] = unit, factor, gram
