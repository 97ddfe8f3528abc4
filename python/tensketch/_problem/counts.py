"""The terms of the Poisson loss: counts in every cell, or in the observed ones.

A ridge means this. Beside the data, every cell is imagined to have been observed with a small
weight ε, and to have shown the mean count, in equal parts from each term. `ridge` is the weight of
all those imagined observations over that of the real ones. Each term so gets κ imagined events, and
a fit maximises

    Σ x log m − Σ m + Σ_r (κ (log w_r + Σ_n mean_i log A⁽ⁿ⁾_ir) − ε w_r)

for columns that sum to 1. No rate can then run off to zero or infinity where nothing is observed.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from .._base.types import Array
from .._models.cp.algebra import Kruskal
from .._numerics.linalg import weighed
from .._sources.memory.counts import Counts, RateSums
from .cp import Job

# No slice is left with less than this fraction of an even column, nor a term with less of the
# counts: an entry at zero could never grow again.
FLOOR = 1e-10


@dataclass(frozen=True)
class CountJob(Job):
    counts: Counts


class CountTerm:
    """Every cell is known. `fixed` has the modes that stay, with their rows on the empty slices."""

    keeps_total = True  # whether the best weights always sum to the same total

    def __init__(self, counts: Counts, ridge: float, fixed: Mapping[int, Array]) -> None:
        self.counts, self._ridge, self._fixed = counts, ridge, fixed
        self.modes = [mode for mode in range(len(counts.extents)) if mode not in fixed]
        self.log_cells = sum(map(math.log, counts.extents))
        self.exposure = ridge * math.exp(self._log_known() - self.log_cells)  # ε
        # The log-likelihood of one rate everywhere.
        self.flat = counts.total * (math.log(counts.total) - self._log_known() - 1)

    def _log_known(self) -> float:
        return self.log_cells

    def expected_total(self, mass: float, sums: RateSums) -> float:
        """The sum of the rates over the known cells. `mass` is that over all the cells."""
        return mass

    def maximised(
        self, model: Kruskal, shares: dict[int, Array]
    ) -> tuple[Array, list[Array], list[Array]]:
        """The weights, and each free factor with the scales that make its columns sum to 1."""
        # w_r = Σ_i C⁽ⁿ⁾_ir and A⁽ⁿ⁾ = C⁽ⁿ⁾ / w, for the responsibilities C⁽ⁿ⁾.
        shortest = min(self.modes, key=lambda mode: self.counts.extents[mode])
        totals = self.counts.rows(shortest).column_sums(shares[shortest])
        totals = np.maximum(totals, FLOOR * self.counts.total)
        return totals / (1 + self.exposure), list(shares.values()), [1 / totals] * len(self.modes)

    def normalised(self, factor: Array, mode: int) -> tuple[Array, Array]:
        """The factor with columns that sum to 1 and lie above the floor, and their old sums."""
        sums = self.counts.rows(mode).column_sums(factor)
        factor = weighed(factor, 1 / np.where(sums > 1e-30, sums, 1))
        return np.maximum(factor, FLOOR / self.counts.extents[mode], out=factor), sums

    def events(self, rank: int, mode: int | None = None) -> float:
        """κ, or the part of it in one slice of a mode."""
        slices = 1 if mode is None else self.counts.extents[mode]
        return self._ridge * self.counts.total / (rank * slices)

    def penalty(self, terms: Kruskal, mass: float) -> float:
        """Zero at its least. `mass` is the sum of the rates over all the cells."""
        if not self._ridge:
            return 0.0
        events = self.events(len(terms.weights))
        logs = np.log(terms.weights * (self.exposure / events)) + 1
        for mode in self.modes:
            extent = self.counts.extents[mode]
            sums = self.counts.rows(mode).column_sums(np.log(terms.factors[mode]))
            logs += sums / extent + math.log(extent)
        return self.exposure * mass - events * float(logs.sum())


class ObservedCountTerm(CountTerm):
    """Only the listed cells are known."""

    keeps_total = False

    def _log_known(self) -> float:
        return math.log(self.counts.mass)

    def expected_total(self, mass: float, sums: RateSums) -> float:
        return sums.rates

    def maximised(
        self, model: Kruskal, shares: dict[int, Array]
    ) -> tuple[Array, list[Array], list[Array]]:
        # The count that a slice expects depends on the other modes, so they take turns:
        # A⁽ⁿ⁾ ← A⁽ⁿ⁾ ∘ C⁽ⁿ⁾ / E⁽ⁿ⁾, where E⁽ⁿ⁾ sums each term's rates over a slice's observations.
        counts, weights, factors = self.counts, model.weights, list(model.factors)
        for mode, share in shares.items():
            expected = counts.expected(weights, factors, mode)
            if self.exposure:
                others = (m for m in self.modes if m != mode)
                sums = math.prod(counts.rows(m).column_sums(factors[m]) for m in others)
                expected += factors[mode] * (self.exposure * weights * sums)
            ratios = np.divide(share, expected, out=np.ones_like(share), where=expected > 0)
            factors[mode], sums = self.normalised(factors[mode] * ratios, mode)
            weights = np.maximum(weights * sums, FLOOR * counts.total)
        return weights, [factors[m] for m in self.modes], [np.ones(len(weights))] * len(self.modes)


def count_term(counts: Counts, ridge: float, fixed: Mapping[int, Array] = {}) -> CountTerm:
    return (CountTerm if counts.is_complete else ObservedCountTerm)(counts, ridge, fixed)
