"""The Poisson loss for CP, by expectation and maximisation with momentum.

The log-likelihood is Σ x log m − Σ m. With columns that sum to 1, the model is a mixture: term r
gives w_r events, and places each in every mode independently. The steps are those of Hofmann's
probabilistic latent semantic analysis. They are the multiplicative updates of Chi and Kolda, "On
Tensors, Sparsity, and Nonnegative Factorizations", but one pass serves all the modes.
"""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from .. import _core
from .._base.types import Array
from .._models.cp.algebra import Kruskal
from .._numerics.linalg import in_precision, weighed
from .._runtime.threads import thread_count
from .._sources.memory.counts import Counts, RateSums
from .convergence import FLOAT32_EPS, Score
from .count_prior import CountPrior
from .loop import Objective, Sweep
from .split_merge import merged, spare_terms, widened

# For a number that names the draw, and a count of columns: positive random factors.
Noise = Callable[[int, int], list[Array]]

# One step gains little, and by an amount that the momentum makes erratic.
_STEPS_PER_SWEEP = 5
# No slice is left with less than this share of an even column, nor a term with less of the counts:
# an entry at zero could never grow again.
_FLOOR = 1e-10
_MOST_MOMENTUM = 0.95
_MOST_GROWTH = 4.0
# Rates down to about the inverse of this are safe in float32.
_MOST_SINGLE_RANGE = 1e24
# A sweep is slow, and a regrouping is not worth another, if it gains under this share of the stake.
_SLOW = 2e-3
_REGROUPING_SWEEPS = 4


class Mixture(NamedTuple):
    """A model, what one pass has found out about it, and the momentum that led to it."""

    terms: Kruskal
    shares: dict[int, Array]  # for each free mode, the count that each term explains in each slice
    sums: RateSums
    log_likelihood: float  # less the penalty of a ridge
    last: Kruskal  # where the last step would have ended with no momentum
    streak: int = 0  # of steps that the momentum has not spoilt
    failures: int = 0  # of regroupings


class Poisson(Objective[Mixture]):
    """`fixed` has the modes that stay, each with the rows that its factor has on empty slices."""

    def __init__(self, counts: Counts, fixed: Mapping[int, Array], ridge: float) -> None:
        self._counts, self._fixed, self._prior = counts, fixed, CountPrior(counts, ridge)
        self.modes = [mode for mode in range(len(counts.extents)) if mode not in fixed]
        self._shortest = min(self.modes, key=lambda mode: counts.extents[mode])
        self._log_cells = sum(map(math.log, counts.extents))
        known = self._log_cells if counts.is_complete else math.log(counts.listed)
        self._flat = counts.total * (math.log(counts.total) - known - 1)  # of one rate everywhere

    def start(self, terms: Kruskal, has_zeros: bool = False) -> Mixture:
        """From non-negative terms, whose fixed columns sum to 1.

        Zeros may give rates too small for float32, until the first step has lifted them.
        """
        dtype = np.float32 if self._suits_single(len(terms.weights)) else np.float64
        if not has_zeros or dtype == np.float64:
            return self._measured(terms, dtype)
        found = self._measured(terms, np.float64)
        single = Kruskal(found.terms.weights, [in_precision(f, dtype) for f in found.terms.factors])
        shares = {mode: in_precision(share, dtype) for mode, share in found.shares.items()}
        return found._replace(terms=single, last=single, shares=shares)

    def sweep(self, model: Mixture, step: Sweep) -> Mixture:
        for _ in range(_STEPS_PER_SWEEP):
            model = self.update(model, self.modes[0], step)
        return model

    def update(self, model: Mixture, mode: int, step: Sweep) -> Mixture:
        """One step improves the other free modes too. If momentum spoils it, it is made without."""
        momentum = min(model.streak / (model.streak + 3), _MOST_MOMENTUM)
        weights, columns, scales = self._maximised(model)
        # Every number goes on to fitted · (fitted / last)^momentum.
        growth = np.clip(weights / model.last.weights, 1 / _MOST_GROWTH, _MOST_GROWTH)
        further = weights * growth**momentum
        if self._counts.is_complete:
            further *= weights.sum() / further.sum()
        mass = float(further.sum())
        fitted, ahead = list(model.terms.factors), list(model.terms.factors)
        for free, column, scale in zip(self.modes, columns, scales, strict=True):
            least = np.full(len(weights), _FLOOR / self._counts.extents[free], column.dtype)
            before, scale = model.last.factors[free], scale.astype(column.dtype)
            fitted[free], ahead[free], sums = _core.step_counts(
                column, scale, least, before, momentum, thread_count()
            )
            further /= self._counts.rows(free).total(sums)
        last = Kruskal(weights, fitted)
        noise = 8 * FLOAT32_EPS * self._counts.total * self.is_float32(model)
        # The loop holds the old model to the end of the sweep, so its tall parts are dropped here.
        for spent in (columns, model.shares, model.terms.factors, model.last.factors):
            spent.clear()
        found = self._at(Kruskal(further, ahead), last, mass)
        if model.streak == 0 or found.log_likelihood >= model.log_likelihood + noise:
            return found._replace(streak=model.streak + 1, failures=model.failures)
        del found, ahead
        plain = self._at(last, last, float(weights.sum()))
        return plain._replace(streak=model.streak // 2, failures=model.failures)

    def score(self, model: Mixture) -> Score:
        counts, (weights, factors) = self._counts, model.terms
        squares = model.sums.squares
        if counts.is_complete:
            grams = [counts.rows(mode).cross(f, f) for mode, f in enumerate(factors)]
            for mode, rows in self._fixed.items():
                grams[mode] += rows.T @ rows
            own = float(weights @ math.prod(grams) @ weights)
            squares = counts.energy - 2 * model.sums.inner + own
        error = math.sqrt(max(squares, 0.0) / counts.energy)
        # The loop judges rounding by the size of the value, and the sums round as the total does.
        value = model.log_likelihood - counts.saturated - counts.total
        return Score(value, self.scale(model), error, weights)

    def scale(self, model: Mixture) -> float:
        """The gain over one rate everywhere, or what a perfect model would add if that is less."""
        missed = self._counts.saturated - model.log_likelihood
        return max(min(missed, abs(model.log_likelihood - self._flat)), 0.0)

    def is_float32(self, model: Mixture) -> bool:
        return model.terms.factors[0].dtype == np.float32

    def in_float64(self, model: Mixture) -> Mixture:
        return self._measured(model.terms, np.float64)._replace(failures=model.failures)

    def _maximised(self, model: Mixture) -> tuple[Array, list[Array], list[Array]]:
        """The weights, and each free factor with the scales that make its columns sum to 1."""
        least, prior, rank = _FLOOR * self._counts.total, self._prior, len(model.terms.weights)
        shares = model.shares
        if prior.exposure:
            shares = {mode: share + prior.events(rank, mode) for mode, share in shares.items()}
        if self._counts.is_complete:
            # w_r = Σ_i C⁽ⁿ⁾_ir and A⁽ⁿ⁾ = C⁽ⁿ⁾ / w, for the shares C⁽ⁿ⁾.
            totals = self._counts.rows(self._shortest).column_sums(shares[self._shortest])
            totals = np.maximum(totals, least)
            scales = [1 / totals] * len(self.modes)
            return totals / (1 + prior.exposure), list(shares.values()), scales
        # With gaps, the count that a slice expects depends on the other modes, so they take turns:
        # A⁽ⁿ⁾ ← A⁽ⁿ⁾ ∘ C⁽ⁿ⁾ / E⁽ⁿ⁾, where E⁽ⁿ⁾ sums each term's rates over a slice's observations.
        weights, factors = model.terms.weights, list(model.terms.factors)
        for mode, share in shares.items():
            expected = self._counts.expected(weights, factors, mode)
            if prior.exposure:
                others = (m for m in self.modes if m != mode)
                sums = math.prod(self._counts.rows(m).column_sums(factors[m]) for m in others)
                expected += factors[mode] * (prior.exposure * weights * sums)
            ratios = np.divide(share, expected, out=np.ones_like(share), where=expected > 0)
            factors[mode], sums = self._normalised(factors[mode] * ratios, mode)
            weights = np.maximum(weights * sums, least)
        return weights, [factors[m] for m in self.modes], [np.ones(len(weights))] * len(self.modes)

    def _normalised(self, factor: Array, mode: int) -> tuple[Array, Array]:
        """The factor with columns that sum to 1 and lie above the floor, and their old sums."""
        sums = self._counts.rows(mode).column_sums(factor)
        factor = weighed(factor, 1 / np.where(sums > 1e-30, sums, 1))
        return np.maximum(factor, _FLOOR / self._counts.extents[mode], out=factor), sums

    def _measured(self, terms: Kruskal, dtype: Any) -> Mixture:
        weights, factors = terms.weights, [in_precision(f, dtype) for f in terms.factors]
        for mode in self.modes:
            factors[mode], sums = self._normalised(factors[mode], mode)
            weights = weights * sums
        terms = Kruskal(np.maximum(weights, _FLOOR * self._counts.total), factors)
        return self._at(terms, terms, float(terms.weights.sum()))

    def _at(self, terms: Kruskal, last: Kruskal, mass: float) -> Mixture:
        """`mass` is the sum of the rates over all the cells."""
        shares, sums = self._counts.shares(*terms, self.modes)
        lost = mass if self._counts.is_complete else sums.rates
        lost += self._prior.penalty(terms, mass, self.modes)
        by_mode = dict(zip(self.modes, shares, strict=True))
        return Mixture(terms, by_mode, sums, sums.logs - lost, last)

    def _suits_single(self, rank: int) -> bool:
        """Some term has a share of each count in all its slices, which bounds the rate below."""
        by_shares = (len(self._counts.extents) - 1) * math.log(rank * self._counts.listed)
        return min(self._log_cells, by_shares) < math.log(_MOST_SINGLE_RANGE)


class RegroupingPoisson(Poisson):
    """When its sweeps slow down, it tries for a better optimum, until `patience` tries have failed.

    A try adds spare terms, fits them, merges back to the rank, and is kept only if it ends higher.
    """

    def __init__(self, counts: Counts, ridge: float, noise: Noise, patience: int) -> None:
        super().__init__(counts, {}, ridge)
        self._noise, self._patience = noise, patience

    def sweep(self, model: Mixture, step: Sweep) -> Mixture:
        before = model.log_likelihood
        model = super().sweep(model, step)
        slow = _SLOW * self.scale(model)
        if model.log_likelihood - before > slow:
            return model
        while model.failures < self._patience:
            tried = self._regrouped(model.terms, step, model.failures)
            gain = tried.log_likelihood - model.log_likelihood
            if gain > slow + 8 * FLOAT32_EPS * self._counts.total:
                return tried._replace(failures=model.failures)
            model = model._replace(failures=model.failures + 1)
        return model

    def _regrouped(self, terms: Kruskal, step: Sweep, failures: int) -> Mixture:
        rank = len(terms.weights)
        noise = self._noise(step.number * self._patience + failures, spare_terms(rank))
        wide = self._swept(widened(terms, noise, self._counts.rows), step).terms
        return self._swept(merged(wide, rank, self._counts.rows), step)

    def _swept(self, terms: Kruskal, step: Sweep) -> Mixture:
        model = self._measured(terms, terms.factors[0].dtype)
        for _ in range(_REGROUPING_SWEEPS):
            model = super().sweep(model, step)
        return model
