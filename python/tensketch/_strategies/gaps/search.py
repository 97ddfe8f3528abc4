"""The rank, the ridge and the number of fits to average, all chosen on held-out entries."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._models.cp.algebra import Kruskal
from ..._problem.regularizers import Regularizers
from ..._runtime.random import Random
from ..._solvers.loop import Run
from ..._sources.memory.observed import Observations, cp_values
from .cp_fits import FINAL, CpFits
from .validation import EXACT, STEP, Tried

_FIRST_RANK = 4
# Twice the rank, or one more fit, is kept if it lowers the held-out error by this fraction.
_WORTHWHILE = 3e-3
_MOST_FITS = 5
# Prediction gains little from the last digits of a fit.
_POLISH = FINAL.but(max_sweeps=60, tol=3e-3)


class Average(NamedTuple):
    fits: list[Kruskal]
    ridge: float
    error: float  # on the held-out entries


def mean_of(fits: Sequence[Kruskal]) -> Kruskal:
    return joined([terms.scaled(1 / len(fits)) for terms in fits])


def joined(parts: Sequence[Kruskal]) -> Kruskal:
    """Their sum."""
    weights, factors = zip(*parts, strict=True)
    return Kruskal(np.concatenate(weights), [np.hstack(f) for f in zip(*factors, strict=True)])


class Search:
    """Errors are relative to `held`, which may be residuals."""

    def __init__(self, train: Observations, held: Observations, run: Run, random: Random) -> None:
        self._fits = CpFits(train, Regularizers.parse(train.shape), run)
        self._held, self._run, self._random = held, run, random
        self.rank, self._stalls = 0, 0
        self._last: Tried[Kruskal] | None = None
        self.best: Tried[Kruskal] | None = None

    @property
    def distance(self) -> float:
        """From the best fit to the held-out entries."""
        return math.sqrt(self._held.energy) * (1.0 if self.best is None else self.best.error)

    def widen(self, most: int) -> bool:
        """Try twice the rank, and say whether a higher one still may do better."""
        self.rank = min(max(2 * self.rank, _FIRST_RANK), most)
        before, last, first = self.best, self._last, self._fits.first_ridge(self.rank)
        if last is not None and last.error < 1:
            # New terms need a ridge that suits what is left to explain.
            first = min(max(last.ridge, first * last.error**2), first * STEP**3)
        if last is None or before is None:
            start, reached = self._fits.fresh(self.rank, self._random, held=self._held)
            first = min(first, reached)
        else:
            start = self._fits.widened(last.model, self.rank, self._random)
        self._last = found = self._fits.with_best_ridge(start, first, self._held)
        if found.error < (1 - _WORTHWHILE) * (1.0 if before is None else before.error):
            self.best, self._stalls = found, 0
        else:
            self._stalls += 1
        # Terms of like size may all be found or all be missed, so a low rank can mislead.
        patience = 2 if self.rank <= 2 * _FIRST_RANK else 1
        return self.rank < most and self._stalls < patience and found.error > EXACT

    def averaged(self) -> Average | None:
        """The best fit and others from new starts, for as long as their mean improves."""
        if self.best is None:
            return None
        (model, ridge, error), may_converge = self._fits.stopped_early(self.best, self._held)
        best = Average([model], ridge, error)
        schedule = _POLISH if may_converge else self._fits.cautious
        rank, misses = len(model.weights), 0
        for number in range(1, _MOST_FITS):
            if misses == 2 or best.error < EXACT:
                break
            start = self._fits.widened(None, rank, self._random.child(number, 0))
            new = self._fits.swept(
                self._fits.annealed(start, ridge), ridge, schedule, self._run
            ).model.model
            options = self._scored([*best.fits, new], ridge), self._scored([new], ridge)
            found = min(options, key=lambda average: average.error)
            if found.error < (1 - _WORTHWHILE) * best.error:
                best = found
            else:
                misses += 1
        return best

    def _scored(self, fits: list[Kruskal], ridge: float) -> Average:
        return Average(list(fits), ridge, self._held.error(cp_values(*mean_of(fits))))
