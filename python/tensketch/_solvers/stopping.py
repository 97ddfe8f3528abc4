"""Rules that say when to stop sweeping."""

import math
from dataclasses import dataclass
from typing import TypeAlias

from .convergence import Convergence
from .precision import DOUBLE_EPS, Precision

# Sizes that change by less than this share are at the limit of float64.
_LEAST_CHANGE = 1e-14


@dataclass
class Settled:
    """For exact sweeps: stop when the gain still to come is under the threshold.

    Where even float64 cannot show so small a gain, the factors may still be improving. Then stop
    after `patience` flat sweeps in a row, in which the score's sizes came no closer to rest.
    """

    patience: int = 2
    flat_sweeps: int = 0
    least_change: float = math.inf

    def is_met(self, progress: Convergence, precision: Precision) -> bool:
        if precision.suffices(progress):
            return progress.is_settled
        if precision.is_single:
            return False
        is_flat = progress.gain <= progress.noise(DOUBLE_EPS)
        is_stalled = is_flat and progress.change >= self.least_change
        self.flat_sweeps = self.flat_sweeps + 1 if is_stalled else 0
        self.least_change = min(self.least_change, progress.change) if is_flat else math.inf
        return self.flat_sweeps >= self.patience or progress.change < _LEAST_CHANGE


@dataclass
class Rough:
    """For a start: stop when the gains settle or the error is under `error`, in any precision."""

    error: float

    def is_met(self, progress: Convergence, precision: Precision) -> bool:
        return progress.is_settled or progress.score.error < self.error


@dataclass
class Steady:
    """For sketched sweeps, whose score rises and falls: stop when its sizes change by under tol."""

    def is_met(self, progress: Convergence, precision: Precision) -> bool:
        return progress.change <= progress.tol


Stopping: TypeAlias = Settled | Rough | Steady
