"""What a model's loss decides after the fit: the best rows for new slices, and the scores of data.

`Likelihood` serves any loss, from its value, gradient and curvature. A loss with a faster or more
exact way has a subclass.
"""

import math
from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np

from .._base.memory import require_memory
from .._base.types import Array
from .._numerics.entries import Vectors, grouped, sum_outer_products, summed_rows
from .._numerics.row_solves import RowPenalty, exact_rows
from .._sources.adapt import as_listed
from .._sources.memory.observed import Observations
from .._sources.stored import Batch
from .._sources.targets import CoreFit, Target
from ..losses import Loss
from .cp.algebra import Kruskal
from .scoring.surprise import Batches, Later, add_by_slice, ratios
from .tucker.algebra import TuckerFactors
from .tuning import NewRows, Scores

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
    def vectors(self, coords: Array) -> Array:
        """The h of some cells."""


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
        penalty = self.penalty._replace(l1=self.penalty.l1 * target.source.scale)
        rows = target.cp_rows(self._factors, self.mode, penalty)
        return rows * (self.scale / target.source.scale)

    def as_factor(self, rows: Array) -> Array:
        return rows / np.where(self.terms.weights > 0, self.terms.weights, np.inf)

    def vectors(self, coords: Array) -> Array:
        taken = [f[coords[m]] for m, f in enumerate(self._factors) if m != self.mode]
        return math.prod(taken[1:], start=taken[0])


class TuckerDesign(Design):
    def __init__(self, parts: TuckerFactors, scale: float, mode: int, fit: CoreFit) -> None:
        self._parts, self.scale, self.mode, self._fit = parts, scale, mode, fit
        self.penalty = RowPenalty.none(parts.core.shape[mode])

    def least_squares(self, target: Target) -> Array:
        rows = target.tucker_rows(*self._parts, self.mode, self._fit)
        return rows * (self.scale / target.source.scale)

    def vectors(self, coords: Array) -> Array:
        (core, factors), own = self._parts, coords.copy()
        own[self.mode] = 0
        units = np.eye(core.shape[self.mode])[:, None]
        models = ([*factors[: self.mode], unit, *factors[self.mode + 1 :]] for unit in units)
        return np.column_stack([TuckerFactors(core, given).entries(own) for given in models])


class Likelihood:
    def __init__(self, loss: Loss) -> None:
        self.loss = loss

    def prepared(self, new: Any) -> Any:
        """New slices, in the form that `rows` reads."""
        return as_listed(new)

    def rows(self, design: Design, target: Target) -> tuple[Array, Array]:
        """Some of the slices, and their best rows. The rows of the others are zero."""
        source, penalty = target.observations(), design.penalty
        rank, count = len(penalty.l1), source.extents[design.mode]
        require_memory(24 * count * rank**2, "the new rows' equations", "pass fewer slices")
        rows, trial = np.zeros((2, count, rank))
        places = np.searchsorted(source.slices(design.mode), target.source.slices(design.mode))
        if not target.source.is_known_zero:
            trial[places] = design.least_squares(target) / design.scale
        if penalty.nonnegative:  # a loss may be infinite at the bound
            trial = np.maximum(trial, 1e-2 * trial.max(axis=1, keepdims=True))
        least = np.full(count, np.inf)
        for _ in range(NewRows.most_passes):
            losses, gradients, hessians = self._quadratics(design, source, trial)
            is_better = losses <= least
            rows[is_better], least[is_better] = trial[is_better], losses[is_better]
            trial = (rows + trial) / 2  # a step that raised the loss is halved
            for row in np.flatnonzero(is_better):
                product = hessians[row] @ rows[row] - gradients[row]
                trial[row] = exact_rows(product[None], hessians[row], penalty)[0]
            moves, lengths = np.linalg.norm([trial - rows, rows], axis=2)
            if (moves <= NewRows.tol * lengths).all():
                break
        return source.slices(design.mode), rows * design.scale

    def _quadratics(
        self, design: Design, source: Observations, rows: Array
    ) -> tuple[Array, Array, Array]:
        """For each row: its loss with the penalty, and the gradient and Hessian without it."""
        count, rank = rows.shape
        losses = rows**2 @ design.penalty.ridge / 2 + np.abs(rows) @ design.penalty.l1
        gradients, hessians = np.zeros((count, rank)), np.zeros((count, rank, rank))
        for ids, values in source.blocks():
            seen, places = np.unique(ids[design.mode], return_inverse=True)
            h = Vectors(design.vectors(source.cells(ids)))
            x, m = values / source.scale, np.einsum("er,er->e", h.table, rows[seen][places])
            places = places.astype(np.uint32)
            groups = grouped(places, len(places), len(seen))
            losses[seen] += np.bincount(places, self.loss.value(x, m))
            gradients[seen] += summed_rows(places, len(seen), h, self.loss.gradient(x, m))
            hessians[seen] += sum_outer_products(groups, self.loss.curvature(x, m), 1.0, [h, h])
        return losses, gradients, hessians

    def entry_scores(self, batch: Batch) -> Array:
        return np.abs(batch.values - batch.modelled)

    def slice_scores(
        self, later: Later, batches: Batches, mode: int, form: Factored, scale: float
    ) -> Array:
        """`form` is the model times `scale`."""
        distance, modelled, stored = sums = np.zeros((3, later.shape[mode]))
        for batch in batches():
            # Data far above the model's scale is past the cap on the score either way.
            with np.errstate(over="ignore"):
                x, m = np.clip(batch.values * scale, -1e140, 1e140), batch.modelled * scale
            add_by_slice(sums, batch, mode, (x - m) ** 2, m**2, x**2)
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
