"""CP fits of one set of observations: from nothing, or from a fit with another ridge or rank."""

import dataclasses
import math

import numpy as np

from ..._fitting.constraints import Constraints
from ..._fitting.cp_observed import ObservedSquares, UnitTerms
from ..._fitting.loop import Run, Schedule, Sweeps, run_sweeps
from ..._fitting.stopping import Rough, Settled
from ..._models.cp_algebra import Terms
from ..._runtime.random import Random
from ..._sources.observed import Observations, cp_values
from ..._sources.observed_rows import CpRows
from .ridge import FIRST_SHARE, STEP, Tried, best_ridge, natural_ridge

FINAL = Schedule(500, 1e-3, Settled(patience=10), True, first_ratio=0.8, ratios=(0.8, 0.95))
_ON_PATH = FINAL.but(max_sweeps=20, tol=1e-2, ratios=(0.5, 0.9), first_ratio=0.5)
_BRIEF = _ON_PATH.but(max_sweeps=4, stopping=Rough(1e-3))
# A term this far below the heaviest has been removed by the penalty.
_DEAD = 1e-6


class CpFits:
    """`run` serves the sweeps that only lead to a start."""

    def __init__(self, source: Observations, constraints: Constraints, run: Run) -> None:
        self._source, self._constraints, self._run = source, constraints, run
        self._rows = CpRows(source)

    def first_ridge(self, rank: int) -> float:
        return FIRST_SHARE * natural_ridge(self._source, rank, len(self._constraints.free_modes))

    def widened(self, terms: Terms | None, rank: int, random: Random) -> Terms:
        """With new terms of no weight, up to this rank."""
        have = 0 if terms is None else len(terms.weights)
        factors = []
        for mode in range(len(self._source.shape)):
            new = random.child(mode).normal(self._source.slices(mode), range(have, rank))
            if self._constraints.nonnegative[mode]:
                new = np.abs(new)
            elif have == 0:
                new[:, 0] = 1  # most data has a mean
            new /= self._source.rows(mode).column_lengths(new)
            factors.append(new if terms is None else np.hstack([terms.factors[mode], new]))
        weights = np.zeros(rank)
        weights[:have] = 0 if terms is None else terms.weights
        return Terms(weights, factors)

    def swept(self, start: Terms, ridge: float, schedule: Schedule, run: Run) -> Sweeps[UnitTerms]:
        """A penalty holds a term of no weight at zero, so each gets one sweep in which to grow."""
        dtype = np.float32 if self._rows.allows_single else np.float64
        model = UnitTerms.of(start, dtype, self._source.rows)
        live = start.weights[start.weights > _DEAD * start.weights.max()]
        model.least_charged = float(live.min()) if len(live) else self._even_weight(start)
        constraints = dataclasses.replace(self._constraints, ridge=ridge)
        return run_sweeps(
            ObservedSquares(self._source, self._rows, constraints), model, schedule, run
        )

    def rough(self, start: Terms, ridge: float) -> Terms:
        return self.swept(start, ridge, _ON_PATH, self._run).model.terms

    def annealed(self, start: Terms, ridge: float) -> Terms:
        """A start for this ridge. Larger ones come first, or thin slices would be fitted exactly."""
        first = self.first_ridge(len(start.weights))
        for stage in range(4):
            start = self.swept(
                start, max(first / STEP**stage, ridge), _BRIEF, self._run
            ).model.terms
        return start

    def with_best_ridge(self, start: Terms, first: float, held: Observations) -> Tried[Terms]:
        def attempt(terms: Terms, ridge: float) -> Tried[Terms]:
            found = self.rough(terms, ridge)
            values = cp_values(found.weights, held.local(found.factors))
            return Tried(found, ridge, held.error(values))

        return best_ridge(attempt, start, first)

    def _even_weight(self, terms: Terms) -> float:
        """That of terms which explain the data in equal parts."""
        source = self._source
        log_cells = sum(map(math.log, source.extents))
        return math.sqrt(source.energy / source.count / len(terms.weights)) * math.exp(
            log_cells / 2
        )
