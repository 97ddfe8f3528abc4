"""Sweeps with momentum, for alternating solvers that crawl along narrow valleys.

See Ang and Gillis, "Accelerating Nonnegative Matrix Factorization Algorithms Using Extrapolation".
"""

import math
from abc import abstractmethod
from collections.abc import Container
from dataclasses import dataclass, field

import numpy as np

from .._base.types import Array
from .._runtime.steps import count_work
from .convergence import Score
from .loop import Objective, Sweep

_MOST_MOMENTUM = 0.92


@dataclass
class Moving:
    arrays: list[Array]
    loss: float = math.inf  # what is minimised, where a model that has learnt nothing has 1
    squares: float = math.nan  # the squared relative error
    last: list[Array] = field(default_factory=list)  # the arrays before the last sweep
    streak: int = 0  # of sweeps that the momentum has not spoilt


class WithMomentum(Objective[Moving]):
    """Each sweep begins further along the last one's way, unless that raises the loss."""

    modes = (0,)  # `swept` updates every array
    nonnegative: Container[int] = ()  # the places of the arrays that must stay so

    @abstractmethod
    def swept(self, arrays: list[Array]) -> Moving:
        """After one plain sweep. It must not write into the arrays."""

    def update(self, model: Moving, mode: int, sweep: Sweep) -> Moving:
        momentum = min(model.streak / (model.streak + 3), _MOST_MOMENTUM)
        found = None
        if momentum:
            pairs = zip(model.arrays, model.last, strict=True)
            ahead = [now + momentum * (now - before) for now, before in pairs]
            found = self.swept(
                [np.maximum(a, 0) if n in self.nonnegative else a for n, a in enumerate(ahead)]
            )
            found.streak = model.streak + 1
        if found is None or not found.loss <= model.loss:
            count_work(sweeps=found is not None)
            found = self.swept(list(model.arrays))
            found.streak = model.streak // 2 + 1
        found.last = model.arrays
        return found

    def score(self, model: Moving) -> Score:
        if model.loss == math.inf:
            return Score()
        error, scale = math.sqrt(max(model.squares, 0.0)), min(model.loss, abs(1 - model.loss))
        # The loop judges rounding by the size of the value, and a loss rounds as 1 does.
        sizes = np.array([np.abs(array).sum() for array in model.arrays])
        return Score(-1 - model.loss, max(scale, 0.0), error, sizes)
