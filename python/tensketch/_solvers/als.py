"""Least squares for CP: exact, or with each mode's problem sketched."""

import math
from collections.abc import Callable, Mapping

import numpy as np

from .._base.types import Array
from .._models.cp.algebra import Kruskal
from .._numerics.factor_step import WORST_SINGLE_CONDITION
from .._numerics.linalg import cross
from .._problem.regularizers import ColumnNorms, Constraints, RowPenalty
from .._problem.state import Iterate
from .._sources.protocol import KhatriRaoProducts
from .convergence import Score, implied_error
from .loop import Objective, Sweep

# For a sweep's number, a mode and the model: the sketched design, and the sketched MTTKRP.
Problem = Callable[[int, int, Iterate], tuple[Array, Array]]


class Squares(Objective[Iterate]):
    """Half the squared error, and the penalties of `constraints`. See `Iterate` for `outside`."""

    def __init__(
        self, source: KhatriRaoProducts, constraints: Constraints, outside: Mapping[int, Array]
    ) -> None:
        self._source, self._constraints, self._outside = source, constraints, outside
        self.modes = constraints.free_modes

    def start(self, terms: Kruskal, dtype: type) -> Iterate:
        return Iterate(terms, dtype, self._outside, self._source.rows)

    def sweep(self, model: Iterate, step: Sweep) -> Iterate:
        model = super().sweep(model, step)
        model.charged = np.ones(len(model.weights))
        return model

    def _row_penalty(self, model: Iterate, mode: int) -> RowPenalty:
        """A penalty would hold a term with no weight at zero, so a new one has a sweep without."""
        if not self._constraints.has_penalty:
            return RowPenalty.none(len(model.weights), self._constraints.nonnegative[mode])
        norm = math.sqrt(self._source.energy)
        penalty = self._constraints.row_penalty(mode, self._columns(model, mode), norm)
        return penalty.times(model.charged)

    def _columns(self, model: Iterate, weighted: int) -> ColumnNorms:
        sums = self._constraints.column_sums(model.factors, self._source.rows)
        return ColumnNorms(model.lengths(), sums).weighted(weighted, model.weights)

    def _score(self, model: Iterate, explained: float) -> Score:
        total = self._source.energy
        if not self._constraints.has_penalty:
            return Score.of_energy(explained, total, model.sizes())
        charge = 2 * self._constraints.penalty(self._columns(model, 0), math.sqrt(total))
        score = Score.of_energy(explained - charge, total, model.sizes())
        return score._replace(error=implied_error(explained, total))


class ExactSquares(Squares):
    def update(self, model: Iterate, mode: int, step: Sweep) -> Iterate:
        # A⁽ⁿ⁾ Γ⁽ⁿ⁾ = X₍ₙ₎ (⊙ A⁽ᵐ⁾), where Γ⁽ⁿ⁾ = ⊛ A⁽ᵐ⁾ᵀA⁽ᵐ⁾, both over m ≠ n.
        product, penalty = self._source.mttkrp(model.factors, mode), self._row_penalty(model, mode)
        model.update(
            mode, product, model.normal(mode), penalty, step.relaxation, self._source.rows(mode)
        )
        return model

    def score(self, model: Iterate) -> Score:
        return self._score(model, model.explained)

    def is_float32(self, model: Iterate) -> bool:
        return model.factors[0].dtype == np.float32

    def needs_float64(self, model: Iterate) -> bool:
        return model.condition > WORST_SINGLE_CONDITION

    def in_float64(self, model: Iterate) -> Iterate:
        double = self.start(model.terms, np.float64)
        double.charged, double.last_offer = model.charged, model.last_offer
        return double


class SketchedSquares(Squares):
    """Its errors are those that the model's energy implies, which are optimistic."""

    def __init__(
        self,
        source: KhatriRaoProducts,
        constraints: Constraints,
        outside: Mapping[int, Array],
        problem: Problem,
    ) -> None:
        super().__init__(source, constraints, outside)
        self._problem = problem

    def update(self, model: Iterate, mode: int, step: Sweep) -> Iterate:
        # A⁽ⁿ⁾ = argmin ‖S L Aᵀ − S X₍ₙ₎ᵀ‖, where L = ⊙ A⁽ᵐ⁾ over m ≠ n and S L is the design.
        design, product = self._problem(step.number, mode, model)
        normal = design.T @ design
        if self._outside:  # the sketch sees only the rows of L on non-empty slices
            inside = math.prod(cross(f, f) for m, f in enumerate(model.factors) if m != mode)
            normal += model.normal(mode) - inside
        model.update(mode, product, normal, self._row_penalty(model, mode))
        return model

    def score(self, model: Iterate) -> Score:
        return self._score(model, model.energy())
