"""How the score of a fit has been rising, and so when to stop, change precision or over-relax."""

import math
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np

from .._base.types import Array


def implied_error(explained: float, total: float) -> float:
    return math.sqrt(max(1 - explained / total, 0.0)) if total else 0.0


class Score(NamedTuple):
    """How good a model is. The defaults say that this is not known yet."""

    value: float = -math.inf  # what sweeps raise: the energy explained, or minus a loss
    scale: float = 0.0  # `tol` is a fraction of this
    error: float = math.nan  # the relative error, for the history
    sizes: Array | None = None  # numbers that go on showing changes when `value` cannot

    @classmethod
    def of_energy(cls, explained: float, total: float, sizes: Array | None = None) -> "Score":
        """The scale of `tol` is the explained or the remaining energy, whichever is less."""
        scale = max(min(explained, total - explained), 0.0)
        return cls(float(explained), scale, implied_error(explained, total), sizes)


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
        return self.tol * self.score.scale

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


FLOAT32_EPS = 2.0**-23
FLOAT64_EPS = 2.0**-52


@dataclass
class Precision:
    """Sweeps run in float32, which is quicker, for as long as that can show their gains."""

    is_float32: bool
    is_unsafe: bool = False  # whether the objective has asked for float64

    def suffices(self, progress: Convergence) -> bool:
        """Whether the scores can be trusted in this precision."""
        if not self.is_float32:
            return progress.resolves(FLOAT64_EPS)
        # However fine the threshold, float32 serves while the gains are far from it.
        smallest = min(progress.gain, progress.score.scale)
        has_swept = progress.gain < math.inf or progress.began_unscored
        is_early = has_swept and smallest > progress.noise(FLOAT32_EPS)
        return not self.is_unsafe and (is_early or progress.resolves(FLOAT32_EPS))

    def is_spent(self, progress: Convergence) -> bool:
        """Whether the next sweep must be in float64, though the last was not."""
        return self.is_float32 and not self.suffices(progress)


@dataclass
class Settled:
    """For exact sweeps: stop when the gain still to come is under the threshold.

    Where even float64 cannot show so small a gain, the factors may still be improving. Then stop
    after `patience` flat sweeps in a row, in which the score's sizes came no closer to rest.
    """

    at_rest = 1e-14  # sizes that change by less than this fraction are at the limit of float64
    patience: int = 2
    flat_sweeps: int = 0
    least_change: float = math.inf

    def is_met(self, progress: Convergence, precision: Precision) -> bool:
        if precision.suffices(progress):
            return progress.is_settled
        if precision.is_float32:
            return False
        is_flat = progress.gain <= progress.noise(FLOAT64_EPS)
        is_stalled = is_flat and progress.change >= self.least_change
        self.flat_sweeps = self.flat_sweeps + 1 if is_stalled else 0
        self.least_change = min(self.least_change, progress.change) if is_flat else math.inf
        return self.flat_sweeps >= self.patience or progress.change < self.at_rest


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


def young_factor(factor: float, gain_ratio: float) -> float:
    """Young's estimate of the best factor, from the rate that the present one gives."""
    rate = math.sqrt(min(max(gain_ratio, 1e-9), 1))
    if rate <= factor - 1 + 0.02:  # the factor itself limits the rate, so it is too large
        return 1 + 0.8 * (factor - 1)
    # μ² = (λ + ω − 1)² / (ω² λ), and the best ω is 2 / (1 + √(1 − μ²)).
    jacobi = min((rate + factor - 1) ** 2 / (factor**2 * rate), 1)
    return min(2 / (1 + math.sqrt(1 - jacobi)), factor + Relaxation.most_rise, Relaxation.most)


@dataclass
class Relaxation:
    """Lengthens each update by a factor that follows the rate of convergence.

    Any factor below 2 still lowers the error at each step. See Oseledets, Rakhuba and Uschmajew,
    "Local Convergence of Alternating Low-Rank Optimization Methods with Overrelaxation".
    """

    first, most, most_rise = 1.4, 1.8, 0.25  # the factor's limits, which halve the sweeps on counts
    factor: float = 1.0
    has_begun: bool = False
    has_overshot: bool = False  # in the last sweep, whose gain then says nothing of convergence

    def adapt(self, progress: Convergence, is_trusted: bool) -> None:
        """Choose the next sweep's factor. `is_trusted` says whether small gains are real."""
        is_first, self.has_begun = not self.has_begun, True
        # Clipping at zero can undo a lengthened step.
        self.has_overshot = is_trusted and progress.gain < 0 and self.factor > 1
        is_real = is_trusted or progress.gain > 8 * progress.noise(FLOAT64_EPS)
        if self.has_overshot:
            self.factor = 1.0
        elif is_first and is_trusted:
            self.factor = self.first
        elif is_real and (ratio := progress.gain_ratio) is not None:
            self.factor = young_factor(self.factor, ratio)
