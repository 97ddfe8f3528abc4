"""The terms of a CP problem: some data under a loss, which gives a quadratic in each factor.

That is Σᵢ bᵢᵀ Gᵢ bᵢ / 2 − rᵢᵀ bᵢ, for the rows bᵢ of the factor times the weights. The matrices
Gᵢ are all one matrix for least squares on complete data, and otherwise differ from row to row.
"""

import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from .. import _core
from .._base.types import Array
from .._models.cp.algebra import Kruskal
from .._numerics.linalg import cross, in_precision, weighed
from .._numerics.row_solves import RowPenalty, solve_factor
from .._numerics.rows import ALL_ROWS, Rows, RowsOf, with_empty_slices
from .._numerics.tuning import Solves
from .._sources.memory.observed import Observations
from .._sources.memory.observed_rows import CpRows
from .._sources.protocol import KhatriRaoProducts


@dataclass
class CpState:
    """With Gram matrices, columns are only kept near unit length, which saves a pass over each
    factor. Without them, columns have unit length."""

    weights: Array
    factors: list[Array]
    grams: list[Array] = field(default_factory=list)
    # A penalty would hold a term of no weight at zero. So for one sweep a term may be exempt from
    # it (0 in `is_charged`), or be charged as if it weighed `least_charged`.
    is_charged: Array | float = 1.0
    least_charged: float = 0.0
    explained: float = -math.inf  # the energy, as the last update found it
    residual: float = math.inf  # twice the loss, from solvers that measure it directly
    is_ill_conditioned: bool = False  # whether the last update lost too many digits for float32
    last_offer: float = math.inf  # what the last search for a replacement had to give, in vain
    next_review: int = 0  # the sweep after which a replacement is next considered

    @classmethod
    def of(cls, model: Kruskal, dtype: Any) -> "CpState":
        factors = [in_precision(factor, dtype) for factor in model.factors]
        return cls(model.weights.astype(np.float64), factors)

    def with_grams(self, rows: RowsOf, outside: Mapping[int, Array] = {}) -> "CpState":
        """`outside` has a fixed factor's rows on the data's empty slices, which count in norms."""
        self.grams = [rows(mode).cross(f, f) for mode, f in enumerate(self.factors)]
        for mode, extra in outside.items():
            self.grams[mode] += cross(extra, extra)
        return self

    @property
    def model(self) -> Kruskal:
        return Kruskal(self.weights, list(self.factors))

    def lengths(self) -> Array:
        """Of the columns, with a row for each mode."""
        if not self.grams:
            return np.ones((len(self.factors), len(self.weights)))
        return np.sqrt([gram.diagonal() for gram in self.grams])

    def sizes(self) -> Array:
        """The norm of each term."""
        return self.weights * self.lengths().prod(axis=0) if self.grams else self.weights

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
        """The Gram matrix of the Khatri-Rao product of the other factors."""
        return functools.reduce(np.multiply, self.grams[:mode] + self.grams[mode + 1 :])


class Quadratic(NamedTuple):
    """With its matrices stored."""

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
        return self.grams.diagonal(0, -2, -1)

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
        rank = self.right.shape[1]
        grams, right = np.zeros((side, rank, rank)), np.zeros((side, rank))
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
        return Quadratic(_core.invert_definite(self.grams)[0], self.right).times

    def minimise(self, state: CpState, mode: int, penalty: RowPenalty, relaxation: float) -> None:
        """For a shared matrix. `state` gets the factor, the weights and the energy explained."""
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


# For a sweep's number, a mode and the state: the sketched design, and the sketched MTTKRP.
SketchedProblem = Callable[[int, int, CpState], tuple[Array, Array]]


class SquaresTerm(ABC):
    """Half the squared error, for alternating least squares. Factors have the source's slices."""

    source: Any
    least_weight = 0.0  # a lighter term is penalised as if it weighed this

    @abstractmethod
    def start(self, model: Kruskal, dtype: Any) -> CpState: ...

    @abstractmethod
    def quadratic(self, state: CpState, mode: int, sweep: int) -> Quadratic | LazyQuadratic: ...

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
    is_squares = True  # whether the quadratic is the loss itself

    @abstractmethod
    def quadratic(self, model: Kruskal, mode: int) -> Quadratic: ...

    def measure(self, factors: Sequence[Array], mode: int, near: Quadratic) -> tuple[float, float]:
        """The loss and the squared error, where the factor of `mode` carries the weights."""
        loss = max(self.energy / 2 + near.value(factors[mode]), 0.0)
        return loss, 2 * loss


class WholeSquares(SmoothTerm):
    """Squares on complete data."""

    def __init__(self, source: KhatriRaoProducts) -> None:
        self._source, self.energy, self.null_loss = source, source.energy, source.energy / 2

    def quadratic(self, model: Kruskal, mode: int) -> Quadratic:
        source = self._source
        pairs = enumerate(zip(model.factors, source.extents, strict=True))
        inside = [f if len(f) == extent else f[source.slices(m)] for m, (f, extent) in pairs]
        product = source.mttkrp(inside, mode)
        grams = (cross(f, f) for m, f in enumerate(model.factors) if m != mode)
        right = with_empty_slices(product, source.slices(mode), source.shape[mode], 0)
        return Quadratic(functools.reduce(np.multiply, grams), right)
