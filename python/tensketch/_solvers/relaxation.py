"""Over-relaxation: lengthening each update by a factor that follows the rate of convergence.

Any factor below 2 still lowers the error at each step. See Oseledets, Rakhuba and Uschmajew,
"Local Convergence of Alternating Low-Rank Optimization Methods with Overrelaxation".
"""

import math
from dataclasses import dataclass

from .convergence import Convergence
from .precision import DOUBLE_EPS

# On real counts, these halve the sweeps that a given fit takes.
_FIRST, _MOST = 1.4, 1.8
_MOST_RISE = 0.25


def young_factor(factor: float, gain_ratio: float) -> float:
    """Young's estimate of the best factor, from the rate that the present one gives."""
    rate = math.sqrt(min(max(gain_ratio, 1e-9), 1))
    if rate <= factor - 1 + 0.02:  # the factor itself limits the rate, so it is too large
        return 1 + 0.8 * (factor - 1)
    # μ² = (λ + ω − 1)² / (ω² λ), and the best ω is 2 / (1 + √(1 − μ²)).
    jacobi = min((rate + factor - 1) ** 2 / (factor**2 * rate), 1)
    return min(2 / (1 + math.sqrt(1 - jacobi)), factor + _MOST_RISE, _MOST)


@dataclass
class Relaxation:
    factor: float = 1.0
    has_begun: bool = False
    has_overshot: bool = False  # in the last sweep, whose gain then says nothing of convergence

    def adapt(self, progress: Convergence, is_trusted: bool) -> None:
        """Choose the next sweep's factor. `is_trusted` says whether small gains are real."""
        is_first, self.has_begun = not self.has_begun, True
        # Clipping at zero can undo a lengthened step.
        self.has_overshot = is_trusted and progress.gain < 0 and self.factor > 1
        is_real = is_trusted or progress.gain > 8 * progress.noise(DOUBLE_EPS)
        if self.has_overshot:
            self.factor = 1.0
        elif is_first and is_trusted:
            self.factor = _FIRST
        elif is_real and (ratio := progress.gain_ratio) is not None:
            self.factor = young_factor(self.factor, ratio)
