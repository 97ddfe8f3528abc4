"""The problem of a loss that has no closed form over the zeros, and so visits every known cell."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import cast

import numpy as np

from .._base.types import Array
from .._models.cp.algebra import Kruskal
from .._models.slice_losses import SliceLosses
from .._runtime.steps import count_work
from .._sources.memory.cells import KnownCells
from ..losses import Huber, Loss, Squares
from .cp import Job
from .terms import Quadratic, SmoothTerm


def kept_by_clipping(loss: Huber, cells: KnownCells, values: Array) -> float:
    """The pull of these values on a model of zeros, over their pull under squares.

    Penalties are scaled by it, or they would overpower a loss whose pull is bounded.
    """
    energy = cells.total(np.square(values))
    return cells.total(values * loss.gradient(np.zeros(()), values)) / energy if energy else 1.0


def usual_curvature(loss: Loss, cells: KnownCells) -> float:
    """That at a value of the usual size. Over it, the loss is on the scale of squares."""
    if isinstance(loss, Huber):
        return kept_by_clipping(loss, cells, cells.values)
    x = np.array([math.sqrt(cells.energy / cells.mass)])
    m = np.zeros(1) if loss.prior else loss.link(x)
    curvature = float(np.mean(loss.curvature(x, m)))
    return curvature if 0 < curvature < math.inf else 1.0


class EntryLoss(SliceLosses, SmoothTerm):
    """As a `SmoothTerm` it is on the scale of the squares of a source with this `scale`."""

    def __init__(self, cells: KnownCells, loss: Loss, scale: float) -> None:
        super().__init__(cells, loss)
        self._scale, self.energy = scale, cells.energy * scale**2
        self.curvature, self.is_squares = usual_curvature(loss, cells), type(loss) is Squares
        self.unit = scale**2 / self.curvature

    @functools.cached_property
    def least(self) -> float:
        """The loss of a model that matches every cell."""
        values = self.cells.values
        return self.cells.total(self.loss.value(values, self.loss.link(values)))

    @functools.cached_property
    def null_loss(self) -> float:  # type: ignore[override]
        cells = self.cells
        mean = self.loss.link(np.array([cells.total(cells.values) / cells.mass]))
        factors = [np.ones((side, 1)) for side in cells.shape]
        flat = self.sums([factors[0] * mean, *factors[1:]], 0)[:, 0].sum()
        return max(float(flat) - self.least, 0.0) * self.unit

    @property
    def most_scale(self) -> float:
        """A bound on the scale of `tol`. Spikes add much to a loss that no sweep can remove."""
        if not isinstance(self.loss, Huber):
            return math.inf
        return self.cells.mass * cast(float, self.loss.threshold) ** 2 / 8

    def quadratic(self, model: Kruskal, mode: int) -> Quadratic:
        # Gᵢ = Σ c h hᵀ and rᵢ = Σ (c m − g) h over the cells of slice i, where h is the product
        # of the other factors' rows, and g and c are the loss's gradient and curvature at m.
        factors, rank = list(model.factors), len(model.weights)
        factors[mode] = factors[mode] * (model.weights / self._scale)
        sums = self.sums(factors, mode, with_equations=True)[:, 2:] / self.curvature
        count_work(passes=1)
        grams, (rows, columns) = np.empty((len(sums), rank, rank)), np.tril_indices(rank)
        grams[:, rows, columns] = grams[:, columns, rows] = sums[:, :-rank]
        return Quadratic(grams, sums[:, -rank:] * self._scale)

    def measure(self, factors: Sequence[Array], mode: int, near: Quadratic) -> tuple[float, float]:
        if self.is_squares:
            return super().measure(factors, mode, near)
        count_work(passes=1)
        with np.errstate(all="ignore"):  # a step that leaves the loss's domain is just refused
            unscaled = [f / self._scale if m == mode else f for m, f in enumerate(factors)]
            loss, squares = self.sums(unscaled, mode).sum(axis=0)
            return (loss - self.least) * self.unit, squares * self._scale**2


@dataclass
class Settlement:
    """What the first run takes from the data. Restarts keep it, so that their losses compare."""

    loss: Loss  # with all its parameters
    term: EntryLoss | None = None
    cleaned: Array | None = None  # the values without their spikes
    slice_weights: Array | None = None


@dataclass(frozen=True)
class LossJob(Job):
    cells: KnownCells
    given: Kruskal | None  # the user's model, on all the slices and in the data's units
    settled: Settlement
