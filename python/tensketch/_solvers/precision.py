"""When sweeps change from float32, which is quicker, to float64."""

import math
from dataclasses import dataclass

from .convergence import Convergence

SINGLE_EPS = 2.0**-23
DOUBLE_EPS = 2.0**-52


@dataclass
class Precision:
    is_single: bool
    is_unsafe: bool = False  # whether the objective has asked for float64

    def suffices(self, progress: Convergence) -> bool:
        """Whether the scores can be trusted in this precision."""
        if not self.is_single:
            return progress.resolves(DOUBLE_EPS)
        # However fine the threshold, float32 serves while the gains are far from it.
        smallest = min(progress.gain, progress.score.stake)
        has_swept = progress.gain < math.inf or progress.began_unscored
        is_early = has_swept and smallest > progress.noise(SINGLE_EPS)
        return not self.is_unsafe and (is_early or progress.resolves(SINGLE_EPS))

    def is_spent(self, progress: Convergence) -> bool:
        """Whether the next sweep must be in float64, though the last was not."""
        return self.is_single and not self.suffices(progress)
