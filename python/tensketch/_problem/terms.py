"""The terms of a CP problem: some data under a loss, which gives a quadratic in each factor."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from .._base.types import Array
from .._models.cp.algebra import Kruskal
from .._numerics.linalg import cross
from .._numerics.rows import with_empty_slices
from .._sources.memory.observed import Observations
from .._sources.memory.observed_rows import CpRows
from .._sources.protocol import KhatriRaoProducts
from .quadratics import LazyQuadratic, Quadratic, RowSolvable
from .state import CpState

# For a sweep's number, a mode and the state: the sketched design, and the sketched MTTKRP.
SketchedProblem = Callable[[int, int, CpState], tuple[Array, Array]]


class SquaresTerm(ABC):
    """Half the squared error, for alternating least squares. Factors have the source's slices."""

    source: Any
    least_weight = 0.0  # a lighter term is penalised as if it weighed this

    @abstractmethod
    def start(self, model: Kruskal, dtype: Any) -> CpState: ...

    @abstractmethod
    def quadratic(self, state: CpState, mode: int, sweep: int) -> RowSolvable: ...

    def explained(self, state: CpState) -> float:
        return state.explained


class CompleteSquares(SquaresTerm):
    """`outside` has the fixed factors' rows on the empty slices, where only the data is zero."""

    def __init__(self, source: KhatriRaoProducts, outside: Mapping[int, Array] = {}) -> None:
        self.source, self._outside = source, outside

    def start(self, model: Kruskal, dtype: Any) -> CpState:
        state = CpState.of(model, dtype).with_grams(self.source.rows, self._outside)
        state.is_charged = np.sign(state.weights)
        return state

    def quadratic(self, state: CpState, mode: int, sweep: int) -> Quadratic:
        # A⁽ⁿ⁾ Γ⁽ⁿ⁾ = X₍ₙ₎ (⊙ A⁽ᵐ⁾), where Γ⁽ⁿ⁾ = ⊛ A⁽ᵐ⁾ᵀA⁽ᵐ⁾, both over m ≠ n.
        product = self.source.mttkrp(state.factors, mode)
        return Quadratic(state.normal(mode), product, self.source.rows(mode))


class SketchedSquares(CompleteSquares):
    """Its errors are those that the model's energy implies, which are optimistic."""

    def __init__(
        self, source: KhatriRaoProducts, outside: Mapping[int, Array], problem: SketchedProblem
    ) -> None:
        super().__init__(source, outside)
        self._problem = problem

    def quadratic(self, state: CpState, mode: int, sweep: int) -> Quadratic:
        # A⁽ⁿ⁾ = argmin ‖S L Aᵀ − S X₍ₙ₎ᵀ‖, where L = ⊙ A⁽ᵐ⁾ over m ≠ n and S L is the design.
        design, product = self._problem(sweep, mode, state)
        normal = design.T @ design
        if self._outside:  # the sketch sees only the rows of L on non-empty slices
            inside = math.prod(cross(f, f) for m, f in enumerate(state.factors) if m != mode)
            normal += state.normal(mode) - inside
        return Quadratic(normal, product)

    def explained(self, state: CpState) -> float:
        return state.energy()


class ObservedSquares(SquaresTerm):
    """It keeps partial products, so it serves one thread."""

    def __init__(self, source: Observations) -> None:
        self.source, self._rows = source, CpRows(source)
        # A penalty drives some terms under this. They are kept from underflow, so that their
        # columns go on as a power iteration on the residual, and are ready if the penalty falls.
        self.least_weight = 1e-8 * whole_norm(source)

    def start(self, model: Kruskal, dtype: Any) -> CpState:
        return CpState.of(model, dtype if self._rows.allows_float32 else np.float64)

    def quadratic(self, state: CpState, mode: int, sweep: int) -> LazyQuadratic:
        # aᵢ = argmin ‖Hᵢ a − xᵢ‖² / 2, over the observations xᵢ of slice i.
        source = self.source
        return LazyQuadratic(self._rows, source.count // source.extents[mode], source.energy)


def whole_norm(source: Observations) -> float:
    """Over all the cells, of a tensor that is everywhere like its observations."""
    log_cells = sum(map(math.log, source.extents))
    return math.sqrt(source.energy / source.mass) * math.exp(min(log_cells / 2, 300))


class SmoothTerm(ABC):
    """Any loss, for Newton's method. A constraint may reach empty slices, so factors have all rows.

    A loss is counted from the least that it can be, and at the square of the source's scale.
    """

    energy: float
    null_loss: float  # that of a model which has learnt nothing

    @abstractmethod
    def quadratic(self, model: Kruskal, mode: int) -> Quadratic: ...

    @abstractmethod
    def measure(self, factors: Sequence[Array], mode: int, near: Quadratic) -> tuple[float, float]:
        """The loss and the squared error, where the factor of `mode` carries the weights."""


class WholeSquares(SmoothTerm):
    """Squares on complete data, which its quadratic gives exactly."""

    def __init__(self, source: KhatriRaoProducts) -> None:
        self._source, self.energy, self.null_loss = source, source.energy, source.energy / 2

    def quadratic(self, model: Kruskal, mode: int) -> Quadratic:
        source = self._source
        product = source.mttkrp([f[source.slices(m)] for m, f in enumerate(model.factors)], mode)
        grams = [cross(f, f) for m, f in enumerate(model.factors) if m != mode]
        right = with_empty_slices(product, source.slices(mode), source.shape[mode], 0)
        return Quadratic(np.prod(grams, axis=0), right)

    def measure(self, factors: Sequence[Array], mode: int, near: Quadratic) -> tuple[float, float]:
        loss = max(self.null_loss + near.value(factors[mode]), 0.0)
        return loss, 2 * loss
