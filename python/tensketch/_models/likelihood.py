"""What a model's loss decides after the fit: the best rows for new slices, and the scores of data.

Squares and the Poisson loss have ways of their own. `slice_losses` serves any other.
"""

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .._base.memory import require_memory
from .._base.types import Array
from .._numerics.row_solves import RowPenalty
from .._sources.adapt import as_held
from .._sources.stored import Batch
from .._sources.targets import CoreFit, Target
from ..losses import Loss
from .cp.algebra import Kruskal
from .scoring.surprise import Batches, Later, ratios
from .tucker.algebra import TuckerFactors
from .tuning import Scores

if TYPE_CHECKING:
    from .._sources.memory.cells import KnownCells

Factored = Kruskal | TuckerFactors


class Design(ABC):
    """A model with one factor unknown. Its value at a cell is h · a, for the row a of its slice.

    Rows are those of the model times `scale`, and `penalty` weighs on them divided by it.
    A Gaussian prior on the rows is a ridge in another basis, so a design can hold one.
    """

    mode: int
    scale: float
    penalty: RowPenalty

    @abstractmethod
    def least_squares(self, target: Target) -> Array:
        """The best row for each of the source's slices."""

    def as_factor(self, rows: Array) -> Array:
        """Such rows, on the scale of the model's own factor."""
        return rows

    @abstractmethod
    def as_cp(self, cells: "KnownCells") -> tuple["KnownCells", list[Array], int]:
        """The same cells under CP factors that have the same h, and the unknown one's mode."""


class RowPrior(NamedTuple):
    """What the ridge of a fit asks of a new row."""

    exposure: float  # the weight of the imagined observation in each cell
    events: list[float]  # for each mode, the count that each term is imagined to have in a slice


class CpDesign(Design):
    """The unknowns are the rows times the weights, so that no weight is ever squared.

    `terms` has unit columns. Times the squared weights, `penalty` is that on a row of the factor.
    """

    def __init__(
        self, terms: Kruskal, scale: float, mode: int, penalty: RowPenalty, prior: RowPrior | None
    ) -> None:
        self.terms, self.scale, self.mode, self.prior = terms, scale, mode, prior
        self.penalty = penalty._replace(l1=penalty.l1 * terms.weights / scale)
        self._factors = [factor * (terms.weights > 0) for factor in terms.factors]

    def least_squares(self, target: Target) -> Array:
        penalty = self.penalty
        if penalty.l1.any():  # otherwise the product finds the data's scale, in its own pass
            penalty = penalty._replace(l1=penalty.l1 * target.source.scale)
        rows = target.cp_rows(self._factors, self.mode, penalty)
        return rows * (self.scale / target.source.scale)

    def as_factor(self, rows: Array) -> Array:
        return rows / np.where(self.terms.weights > 0, self.terms.weights, np.inf)

    def as_cp(self, cells: "KnownCells") -> tuple["KnownCells", list[Array], int]:
        return cells, list(self._factors), self.mode


class TuckerDesign(Design):
    def __init__(self, parts: TuckerFactors, scale: float, mode: int, fit: CoreFit) -> None:
        self._parts, self.scale, self.mode, self._fit = parts, scale, mode, fit
        self.penalty = RowPenalty.none(parts.core.shape[mode])

    def least_squares(self, target: Target) -> Array:
        rows = target.tucker_rows(*self._parts, self.mode, self._fit)
        return rows * (self.scale / target.source.scale)

    def as_cp(self, cells: "KnownCells") -> tuple["KnownCells", list[Array], int]:
        (core, factors), mode = self._parts, self.mode
        rank, others = core.shape[mode], [*factors[:mode], None, *factors[mode + 1 :]]
        matrix, columns = cells.unfolded(mode)
        require_memory(16 * rank * matrix.shape[1], "the new rows' design", "pass fewer slices")
        slabs = (TuckerFactors(core.take([r], mode), others) for r in range(rank))
        design = np.column_stack([slab.entries(columns) for slab in slabs])
        return matrix, [np.zeros((0, rank)), design], 0


class Likelihood(ABC):
    def __init__(self, loss: Loss) -> None:
        self.loss = loss
        self.usual: dict[int, Array] = {}  # the fit's own factors, where others have replaced them

    def prepared(self, new: Any) -> Any:
        """New slices, in the form that `rows` reads."""
        return as_held(new)

    @abstractmethod
    def rows(self, design: Design, target: Target) -> tuple[Array, Array]:
        """Some of the slices, and their best rows. The rows of the others are zero."""

    def entry_scores(self, batch: Batch) -> Array:
        """They may take the place of `batch.modelled`."""
        residuals = np.subtract(batch.values, batch.modelled, batch.modelled)
        return np.abs(residuals, residuals)

    def slice_scores(
        self, later: Later, batches: Batches, mode: int, form: Factored, scale: float
    ) -> Array:
        """`form` is the model times `scale`."""
        distance, modelled, stored, _ = later.squares(batches, mode, scale)
        if later.stored.has_absent_zeros:
            whole = form.slice_energies(mode)[later.in_model(mode, np.arange(len(distance)))]
            distance, modelled = distance + np.maximum(whole - modelled, 0), whole
        return np.sqrt(ratios(distance, np.maximum(modelled, Scores.least_size**2 * stored)))


class LeastSquares(Likelihood):
    def prepared(self, new: Any) -> Any:
        return new

    def rows(self, design: Design, target: Target) -> tuple[Array, Array]:
        if target.source.is_known_zero:
            return np.zeros(0, int), np.zeros((0, len(design.penalty.l1)))
        return target.source.slices(design.mode), design.least_squares(target)
