"""What a model's loss decides after the fit: the best rows for new slices, and the scores of data.

`Likelihood` serves any loss, from its value, gradient and curvature. A loss with a faster or more
exact way has a subclass.
"""

from abc import ABC, abstractmethod
from typing import Any, Protocol

import numpy as np

from .._base.memory import require_memory
from .._base.types import Array
from .._numerics.entries import Vectors, grouped, sum_outer_products, summed_rows
from .._numerics.row_solves import RowPenalty, exact_rows
from .._sources.adapt import as_listed
from .._sources.memory.observed import Observations
from .._sources.stored import Batch
from .._sources.targets import Target
from ..losses import Loss
from .scoring import surprise
from .scoring.surprise import Batches, Later
from .tuning import NewRows


class SliceEnergies(Protocol):
    def slice_energies(self, mode: int) -> Array:
        """The squared norm of each slice of a model."""


class Design(ABC):
    """A model with one factor unknown. Its value at a cell is h · a, for the row a of its slice.

    Rows are those of the model times `scale`, and `penalty` weighs on them divided by it.
    A Gaussian prior on the rows is a ridge in another basis, so a design can hold one.
    """

    mode: int
    scale: float
    penalty: RowPenalty

    @abstractmethod
    def least_squares(self, target: Target[Any]) -> Array:
        """The best row for each of the source's slices."""

    @abstractmethod
    def as_factor(self, rows: Array) -> Array:
        """Such rows, on the scale of the model's own factor."""

    @abstractmethod
    def vectors(self, coords: Array) -> Array:
        """The h of some cells."""


class Likelihood:
    def __init__(self, loss: Loss) -> None:
        self.loss = loss

    def prepared(self, new: Any) -> Any:
        """New slices, in the form that `rows` reads."""
        return as_listed(new)

    def rows(self, design: Design, target: Target[Any]) -> tuple[Array, Array]:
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
        self, later: Later, batches: Batches, mode: int, form: SliceEnergies, scale: float
    ) -> Array:
        """`form` is the model times `scale`."""
        return surprise.of_slices(later, batches, mode, form.slice_energies(mode), scale)


class LeastSquares(Likelihood):
    def prepared(self, new: Any) -> Any:
        return new

    def rows(self, design: Design, target: Target[Any]) -> tuple[Array, Array]:
        if target.source.is_known_zero:
            return np.zeros(0, int), np.zeros((0, len(design.penalty.l1)))
        return target.source.slices(design.mode), design.least_squares(target)
