"""The model that alternating least squares works on."""

import functools
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from .._base.types import Array
from .._models.cp.algebra import Kruskal
from .._numerics.factor_step import solve_factor
from .._numerics.linalg import cross, in_precision, weighed
from .._numerics.row_solves import RowPenalty
from .._numerics.rows import ALL_ROWS, Rows, RowsOf, undivided


class Iterate:
    """Columns are only kept near unit length, which saves a pass over each factor.

    `outside` has, for a fixed mode, the rows on the data's empty slices. The data is zero there and
    the model is not, so they count in every norm.
    """

    def __init__(
        self,
        terms: Kruskal,
        dtype: Any,
        outside: Mapping[int, Array] = {},
        rows: RowsOf = undivided,
    ) -> None:
        self.weights = terms.weights.astype(np.float64)
        self.factors = [in_precision(factor, dtype) for factor in terms.factors]
        self.charged = np.sign(self.weights)  # 0 for a term that is still to be given a size
        self.condition = 1.0  # of the last solve
        self.explained = -math.inf  # the energy, as the last solve found it
        self.last_offer = math.inf  # what the last search of the residual had to give, in vain
        self.next_review = 0  # the sweep after which the worth of the terms is next compared
        self.grams = [rows(mode).cross(f, f) for mode, f in enumerate(self.factors)]
        for mode, extra in outside.items():
            self.grams[mode] += cross(extra, extra)

    @property
    def terms(self) -> Kruskal:
        return Kruskal(self.weights, list(self.factors))

    def lengths(self) -> Array:
        """Of the columns, with a row for each mode."""
        return np.sqrt([gram.diagonal() for gram in self.grams])

    def sizes(self) -> Array:
        """The norm of each term."""
        sizes: Array = self.weights * self.lengths().prod(axis=0)
        return sizes

    def normalise(self) -> None:
        """Move the columns' lengths into the weights."""
        for mode, lengths in enumerate(self.lengths()):
            scales = 1 / np.where(lengths > 0, lengths, 1)
            self.factors[mode] = weighed(self.factors[mode], scales)
            self.grams[mode] = self.grams[mode] * scales * scales[:, None]
            self.weights = self.weights * lengths

    def energy(self) -> float:
        return float(self.weights @ math.prod(self.grams) @ self.weights)

    def normal(self, mode: int) -> Array:
        return functools.reduce(np.multiply, self.grams[:mode] + self.grams[mode + 1 :])

    def update(
        self,
        mode: int,
        product: Array,
        normal: Array,
        penalty: RowPenalty,
        relaxation: float = 1.0,
        rows: Rows = ALL_ROWS,
    ) -> None:
        """Solve for one factor from its MTTKRP. The `penalty` is on its rows times the weights."""
        old, is_live = self.factors[mode], self.weights > 1e-6 * self.weights.max()
        unit = np.where(is_live, self.weights, self.weights.max() or 1.0)
        solved = solve_factor(product, normal, old, self.weights / unit, unit, penalty, relaxation)
        factor, self.condition = solved.factor, solved.condition
        gram, inner = rows.total(solved.gram), rows.total(solved.inner)
        self.explained = float(2 * inner @ unit - unit @ (gram * normal) @ unit)

        lengths = np.sqrt(gram.diagonal())
        if lengths.min() < 0.5 or lengths.max() > 2:
            # A term that has vanished keeps its column with no weight, so that it can come back.
            is_lost = lengths < 1e-15
            factor = weighed(factor, 1 / np.where(is_lost, 1, lengths))
            factor[:, is_lost] = old[:, is_lost]
            gram, unit = rows.cross(factor, factor), np.where(is_lost, 0, unit * lengths)
        self.weights, self.factors[mode], self.grams[mode] = unit, factor, gram
