"""When to stop an iteration that raises the energy explained."""

import math

# Gains shrink by a ratio in this range from one sweep to the next. The first sweeps shrink faster
# than those to come, so a lower ratio is not believed.
_FASTEST, _SLOWEST = 0.2, 0.8

SINGLE_EPS = 2.0**-23
DOUBLE_EPS = 2.0**-52


def implied_error(explained: float, total: float) -> float:
    return math.sqrt(max(1 - explained / total, 0.0)) if total else 0.0


class Convergence:
    """Stops when the gain still to come is under `tol` times the explained or the remaining energy,
    whichever is less. That gain is extrapolated from the last two as a geometric series.
    """

    def __init__(
        self,
        total: float,
        explained: float,
        tol: float,
        ratio: float = _FASTEST,
        believed: tuple[float, float] = (_FASTEST, _SLOWEST),
    ) -> None:
        self._total = total
        self._tol = tol
        self._believed = believed
        self._gain = math.inf
        self.explained = explained
        self.ratio = ratio

    @property
    def error(self) -> float:
        return implied_error(self.explained, self._total)

    @property
    def threshold(self) -> float:
        return self._tol * max(min(self.explained, self._total - self.explained), 0.0)

    def resolves(self, eps: float) -> bool:
        """Whether arithmetic of this precision can tell gains as small as the threshold."""
        return self.threshold > 8 * eps * self.explained

    def settled(self, explained: float) -> bool:
        """Record a sweep's result, and say whether to stop."""
        gain = explained - self.explained
        if 0 < self._gain < math.inf:
            self.ratio = min(max(gain / self._gain, self._believed[0]), self._believed[1])
        self._gain, self.explained = gain, explained
        return gain * self.ratio / (1 - self.ratio) <= self.threshold
