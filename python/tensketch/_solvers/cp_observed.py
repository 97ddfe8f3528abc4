"""Least squares for CP on the observed entries."""

import math
from dataclasses import dataclass

import numpy as np

from .._base.types import Array
from .._models.cp.algebra import Kruskal
from .._numerics.linalg import in_precision
from .._numerics.row_solves import RowPenalty
from .._numerics.rows import RowsOf
from .._problem.regularizers import ColumnNorms, Constraints
from .._sources.memory.observed import Observations
from .._sources.memory.observed_rows import CpRows
from .convergence import Score, implied_error
from .loop import Objective, Sweep

# Rounds of coordinate descent for a row. They cost about what as many of its observations do.
_ROUNDS = 4, 40
# Terms that cancel each other by this much leave float32 too few digits for the score.
_MOST_CANCELLED = 100
_REMOVED = 1e-8


@dataclass
class UnitTerms:
    """A CP model with columns of unit length."""

    weights: Array
    factors: list[Array]
    sums: Array  # for each mode and column, of its magnitudes
    explained: float = -math.inf  # the energy, as the last solve found it
    gross: float = 0.0
    least_charged: float = 0.0  # in the next sweep, a lighter term is penalised as if this heavy

    @classmethod
    def of(cls, terms: Kruskal, dtype: type, rows: RowsOf) -> "UnitTerms":
        sums = np.array([rows(mode).column_sums(np.abs(f)) for mode, f in enumerate(terms.factors)])
        factors = [in_precision(factor, dtype) for factor in terms.factors]
        return cls(terms.weights.astype(np.float64), factors, sums)

    @property
    def terms(self) -> Kruskal:
        return Kruskal(self.weights, list(self.factors))

    def columns(self, mode: int, least: float = 0.0) -> ColumnNorms:
        """With the weights in this mode."""
        lengths, sums = np.ones_like(self.sums), self.sums.copy()
        lengths[mode] = np.maximum(self.weights, least)
        sums[mode] *= lengths[mode]
        return ColumnNorms(lengths, sums)


def whole_norm(source: Observations) -> float:
    """Over all the cells, of a tensor that is everywhere like its observations."""
    log_cells = sum(map(math.log, source.extents))
    return math.sqrt(source.energy / source.count) * math.exp(min(log_cells / 2, 300))


def removed_weight(source: Observations) -> float:
    """A penalty drives some terms under this. They are then kept from underflow, so that their
    columns go on as a power iteration on the residual, and are ready if the penalty falls."""
    return _REMOVED * whole_norm(source)


class ObservedSquares(Objective[UnitTerms]):
    def __init__(self, source: Observations, rows: CpRows, constraints: Constraints) -> None:
        self._source, self._rows, self._constraints = source, rows, constraints
        self._norm, self.modes = math.sqrt(source.energy), constraints.free_modes
        self._floor = removed_weight(source)

    def update(self, model: UnitTerms, mode: int, step: Sweep) -> UnitTerms:
        # aᵢ = argmin ‖Hᵢ a − xᵢ‖² / 2 + penalty(a), over the observations xᵢ of slice i.
        penalty = self._penalty(model, mode)
        per_row = self._source.count // self._source.extents[mode]
        rounds = min(max(per_row // 2, _ROUNDS[0]), _ROUNDS[1])
        relaxation = (
            1.0 if self._constraints.l1[mode] else step.relaxation
        )  # which would undo zeros
        solved = self._rows.solve(model.weights, model.factors, mode, penalty, rounds, relaxation)
        model.factors[mode], model.weights, model.sums[mode], model.explained, model.gross = solved
        return model

    def sweep(self, model: UnitTerms, step: Sweep) -> UnitTerms:
        model = super().sweep(model, step)
        model.least_charged = 0.0
        return model

    def _penalty(self, model: UnitTerms, mode: int) -> RowPenalty:
        if not self._constraints.has_penalty:
            return RowPenalty.none(len(model.weights), self._constraints.nonnegative[mode])
        least = max(model.least_charged, self._floor)
        return self._constraints.row_penalty(mode, model.columns(mode, least), self._norm)

    def score(self, model: UnitTerms) -> Score:
        total, charge = self._source.energy, 0.0
        if self._constraints.has_penalty:
            charge = 2 * self._constraints.penalty(model.columns(self.modes[-1]), self._norm)
        score = Score.of_energy(model.explained - charge, total, model.weights)
        return score._replace(error=implied_error(model.explained, total))

    def is_float32(self, model: UnitTerms) -> bool:
        return model.factors[0].dtype == np.float32

    def needs_float64(self, model: UnitTerms) -> bool:
        return model.gross > _MOST_CANCELLED * self._source.energy

    def in_float64(self, model: UnitTerms) -> UnitTerms:
        return UnitTerms.of(model.terms, np.float64, self._source.rows)
