"""How the score of an iteration has been rising, and how much is still to come."""

import math
from dataclasses import dataclass

import numpy as np

from .objective import Score

# Gains shrink by a ratio in this range from one sweep to the next. The first sweeps shrink faster
# than those to come, so a lower ratio is not believed.
USUAL_RATIOS = 0.2, 0.8


@dataclass
class Convergence:
    """The gain still to come is extrapolated from the last two, as a geometric series."""

    score: Score
    tol: float
    ratio: float = USUAL_RATIOS[0]
    believed: tuple[float, float] = USUAL_RATIOS
    gain: float = math.inf
    previous_gain: float = math.inf
    change: float = math.inf  # of the score's sizes in the last sweep, as a share of the largest
    began_unscored: bool = False  # whether the last sweep did, so that its gain is infinite

    @property
    def threshold(self) -> float:
        return self.tol * self.score.stake

    @property
    def to_come(self) -> float:
        return self.gain * self.ratio / (1 - self.ratio)

    @property
    def is_settled(self) -> bool:
        return self.to_come <= self.threshold

    @property
    def gain_ratio(self) -> float | None:
        """The last gain over the one before, if that was a known rise."""
        return self.gain / self.previous_gain if 0 < self.previous_gain < math.inf else None

    def noise(self, eps: float) -> float:
        """The gain that rounding can hide, in arithmetic of this precision."""
        return 8 * eps * abs(self.score.value)

    def resolves(self, eps: float) -> bool:
        """Whether arithmetic of this precision can tell gains as small as the threshold."""
        return self.score.value == -math.inf or self.threshold > self.noise(eps)

    def record(self, score: Score) -> None:
        before, self.score = self.score, score
        self.began_unscored = before.value == -math.inf
        self.previous_gain, self.gain = self.gain, score.value - before.value
        if (ratio := self.gain_ratio) is not None:
            self.ratio = min(max(ratio, self.believed[0]), self.believed[1])
        self.change = math.inf
        if before.sizes is not None and score.sizes is not None:
            moved = np.abs(score.sizes - before.sizes).max()
            self.change = float(moved / (before.sizes.max() or 1))
