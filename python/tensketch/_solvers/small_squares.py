"""Least squares for CP of a small array. A sweep is one call of the core, and so is a search."""

import math
from dataclasses import dataclass

from .. import _core
from .._base.types import Array
from .._models.cp.algebra import Kruskal
from .convergence import Score
from .loop import Objective, Sweep


@dataclass
class SmallIterate:
    weights: Array
    factors: list[Array]
    residual: float = math.inf  # the squared distance to the data

    @property
    def terms(self) -> Kruskal:
        return Kruskal(self.weights, self.factors)


class SmallSquares(Objective[SmallIterate]):
    """All in float64, on one thread and without the GIL. It takes signs, but no penalty."""

    modes = (0,)  # the core updates every factor in one step

    def __init__(self, cells: Array, energy: float, nonnegative: tuple[bool, ...]) -> None:
        self._als, self._energy = _core.SmallAls(cells, nonnegative), energy

    def search(self, start: Kruskal, max_sweeps: int, tol: float) -> SmallIterate:
        """Sweeps with momentum, and trades of weak terms for terms of the residual."""
        return SmallIterate(*self._als.search(start.weights, start.factors, max_sweeps, tol))

    def update(self, model: SmallIterate, mode: int, step: Sweep) -> SmallIterate:
        return SmallIterate(*self._als.sweep(model.weights, model.factors, step.relaxation))

    def score(self, model: SmallIterate) -> Score:
        """The core measures a tiny residual entry by entry, so this shows gains to the end."""
        left = model.residual
        if left == math.inf:
            return Score()
        scale = max(min(left, self._energy - left), 0.0)
        return Score(-left, scale, math.sqrt(max(left, 0.0) / self._energy), model.weights)
