"""What `ridge` means under the Poisson loss.

Beside the data, every cell is imagined to have been observed with a small weight ε, and to have
shown the mean count, in equal parts from each term. `ridge` is the weight of all those imagined
observations over that of the real ones. Each term so gets κ imagined events, and a fit maximises

    Σ x log m − Σ m + Σ_r (κ (log w_r + Σ_n mean_i log A⁽ⁿ⁾_ir) − ε w_r)

for columns that sum to 1. No rate can then run off to zero or infinity where nothing is observed.
"""

import math
from collections.abc import Sequence

import numpy as np

from .._models.cp.algebra import Kruskal
from .._sources.memory.counts import Counts


class CountPrior:
    def __init__(self, counts: Counts, ridge: float) -> None:
        self._counts, self._ridge = counts, ridge
        cells = math.prod(map(float, counts.extents))
        self.exposure = ridge if counts.is_complete else ridge * counts.listed / cells  # ε

    def events(self, rank: int, mode: int | None = None) -> float:
        """κ, or the part of it in one slice of a mode."""
        slices = 1 if mode is None else self._counts.extents[mode]
        return self._ridge * self._counts.total / (rank * slices)

    def penalty(self, terms: Kruskal, mass: float, free: Sequence[int]) -> float:
        """Zero at its least. `mass` is the sum of the rates over all the cells."""
        if not self._ridge:
            return 0.0
        events = self.events(len(terms.weights))
        logs = np.log(terms.weights * (self.exposure / events)) + 1
        for mode in free:
            extent = self._counts.extents[mode]
            sums = self._counts.rows(mode).column_sums(np.log(terms.factors[mode]))
            logs += sums / extent + math.log(extent)
        return self.exposure * mass - events * float(logs.sum())
