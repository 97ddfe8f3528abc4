"""A term's quadratic model of its loss in one factor: Σᵢ bᵢᵀ Gᵢ bᵢ / 2 − rᵢᵀ bᵢ.

The rows bᵢ are those of the factor times the weights. The Gram matrices Gᵢ are all one matrix for
least squares on complete data, and otherwise differ from row to row.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from .._base.types import Array
from .._numerics.linalg import weighed
from .._numerics.row_solves import RowPenalty, solve_factor
from .._numerics.rows import ALL_ROWS, Rows
from .._numerics.tuning import Solves
from .._sources.memory.observed_rows import CpRows
from .state import CpState


class RowSolvable(Protocol):
    """A quadratic that a fused kernel minimises, under regularizers that act row by row."""

    def minimise(self, state: CpState, mode: int, penalty: RowPenalty, relaxation: float) -> None:
        """Put the new factor and weights into `state`, with the energy that they explain."""


class Quadratic(NamedTuple):
    """One whose matrices are stored."""

    grams: Array  # one matrix, or a stack with one for each row
    right: Array
    rows: Rows = ALL_ROWS

    def times(self, factor: Array) -> Array:
        if self.grams.ndim == 2:
            return factor @ self.grams
        return np.einsum("irs,is->ir", self.grams, factor)

    def value(self, factor: Array) -> float:
        return float(np.vdot(factor, self.times(factor) / 2 - self.right))

    def curvatures(self) -> Array:
        """The diagonal of each matrix."""
        return np.diagonal(self.grams, axis1=-2, axis2=-1)

    def in_units(self, units: Array) -> "Quadratic":
        """The same function, of the factor with its columns divided by `units`."""
        return Quadratic(self.grams * units * units[:, None], self.right * units)

    def __add__(self, other: "Quadratic") -> "Quadratic":  # type: ignore[override]
        return Quadratic(self.grams + other.grams, self.right + other.right)

    def weighed(self, weight: float) -> "Quadratic":
        return Quadratic(self.grams * weight, self.right * weight)

    def placed(self, rows: Array | slice, side: int) -> "Quadratic":
        """As that of a taller factor, of which it has some rows."""
        if isinstance(rows, slice):
            return self
        grams, right = (
            np.zeros((side, *self.grams.shape[-2:])),
            np.zeros((side, self.right.shape[1])),
        )
        grams[rows], right[rows] = self.grams, self.right
        return Quadratic(grams, right)

    def of_weights(self, factor: Array) -> "Quadratic":
        """As one of a single row: the numbers by which this factor's columns are multiplied."""
        normal = (factor[:, :, None] * factor[:, None] * self.grams).sum(axis=0)
        return Quadratic(normal, (factor * self.right).sum(axis=0, keepdims=True))

    def pulled_to(self, factor: Array | float, strengths: Array) -> "Quadratic":
        """Plus Σ strengths · (b − factor)² / 2, with a strength for each column or each entry."""
        diagonal = strengths[..., None] * np.eye(self.right.shape[1])
        return Quadratic(self.grams + diagonal, self.right + strengths * factor)

    def solver(self) -> Callable[[Array], Array]:
        """From right-hand sides to the rows that solve for them. No matrix may be singular."""
        return self._replace(grams=np.linalg.inv(self.grams)).times

    def minimise(self, state: CpState, mode: int, penalty: RowPenalty, relaxation: float) -> None:
        """For a shared matrix."""
        old, weights, rows = state.factors[mode], state.weights, self.rows
        unit = np.where(weights > 1e-6 * weights.max(), weights, weights.max() or 1.0)
        solved = solve_factor(
            self.right, self.grams, old, weights / unit, unit, penalty, relaxation
        )
        factor, gram, inner = solved.factor, rows.total(solved.gram), rows.total(solved.inner)
        state.explained = float(2 * inner @ unit - unit @ (gram * self.grams) @ unit)
        state.is_ill_conditioned = solved.condition > Solves.well_conditioned
        lengths = np.sqrt(gram.diagonal())
        if lengths.min() < 0.5 or lengths.max() > 2:
            # A term that has vanished keeps its column with no weight, so that it can come back.
            is_lost = lengths < 1e-15
            factor = weighed(factor, 1 / np.where(is_lost, 1, lengths))
            factor[:, is_lost] = old[:, is_lost]
            gram, unit = rows.cross(factor, factor), np.where(is_lost, 0, unit * lengths)
        state.weights, state.factors[mode], state.grams[mode] = unit, factor, gram


class LazyQuadratic(NamedTuple):
    """That of squares on observed entries. The core forms each row's matrix only to solve it."""

    observations: CpRows
    per_row: int  # the mean number of observations
    energy: float

    def minimise(self, state: CpState, mode: int, penalty: RowPenalty, relaxation: float) -> None:
        # A round of coordinate descent costs about what one observation of its row does.
        rounds = min(max(self.per_row // 2, 4), 40)
        relaxation = 1.0 if penalty.l1.any() else relaxation  # which would undo zeros
        solved = self.observations.solve(*state.model, mode, penalty, rounds, relaxation)
        state.factors[mode], state.weights = solved.factor, solved.weights
        state.explained = solved.explained
        # Terms that cancel each other so far leave float32 too few digits for the score.
        state.is_ill_conditioned = solved.gross > 100 * self.energy
