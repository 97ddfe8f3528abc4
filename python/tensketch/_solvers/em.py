"""The Poisson loss for CP, by expectation and maximisation with momentum.

The log-likelihood is Σ x log m − Σ m. With columns that sum to 1, the model is a mixture: term r
gives w_r events, and places each in every mode independently. The steps are those of Hofmann's
probabilistic latent semantic analysis. They are the multiplicative updates of Chi and Kolda, "On
Tensors, Sparsity, and Nonnegative Factorizations", but one pass serves all the modes.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from .. import _core
from .._base.types import Array
from .._models.cp.algebra import Kruskal
from .._numerics.linalg import in_precision, times, weighed
from .._numerics.rows import RowsOf, undivided
from .._problem.counts import FLOOR, CountTerm
from .._runtime.steps import count_work
from .._runtime.threads import thread_count
from .._sources.memory.counts import RateSums
from .convergence import FLOAT32_EPS, Score
from .loop import Objective, Sweep

# For a number that names the draw, and a count of columns: positive random factors.
Noise = Callable[[int, int], list[Array]]


class _Tuning:
    """Set with `python bench/run.py peers --only counts`."""

    steps_per_sweep: int = 5  # one step gains too little, and too erratically, to be judged alone
    most_momentum: float = 0.95
    most_growth: float = 4.0  # the largest change of a weight that momentum continues
    float32_range: float = 1e24  # rates down to about the inverse of this are safe in float32
    slow_gain: float = 2e-3  # a sweep that gains under this fraction of the scale of `tol` is slow
    cheap_term: float = 0.1  # a term is cheap if it is worth this fraction of an even part
    finest: float = 0.01  # with such terms, the scale of `tol` falls to this fraction at most
    trial_sweeps: int = 4  # after a split, and again after the merge
    blur: float = 0.01  # so much of a merged column follows the counts, so its zeros can grow again


class Mixture(NamedTuple):
    """A model, what one pass has found out about it, and the momentum that led to it."""

    terms: Kruskal
    shares: dict[int, Array]  # for each free mode, each term's responsibility for each slice
    sums: RateSums
    log_likelihood: float  # less the penalty of a ridge
    last: Kruskal  # where the last step would have ended with no momentum
    streak: int = 0  # of steps that the momentum has not spoilt
    failures: int = 0  # of tries to split and merge


class Em(Objective[Mixture]):
    def __init__(self, term: CountTerm) -> None:
        self._term, self._counts, self.modes = term, term.counts, term.modes

    def start(self, terms: Kruskal, has_zeros: bool = False) -> Mixture:
        """From non-negative terms, whose fixed columns sum to 1.

        Zeros may give rates too small for float32, until the first step has lifted them.
        """
        dtype = np.float32 if self._suits_float32(len(terms.weights)) else np.float64
        if not has_zeros or dtype == np.float64:
            return self._measured(terms, dtype)
        found = self._measured(terms, np.float64)
        narrow = Kruskal(found.terms.weights, [in_precision(f, dtype) for f in found.terms.factors])
        shares = {mode: in_precision(share, dtype) for mode, share in found.shares.items()}
        return found._replace(terms=narrow, last=narrow, shares=shares)

    def sweep(self, model: Mixture, sweep: Sweep) -> Mixture:
        for _ in range(_Tuning.steps_per_sweep):
            model = self.update(model, self.modes[0], sweep)
        return model

    def update(self, model: Mixture, mode: int, sweep: Sweep) -> Mixture:
        """One step improves the other free modes too. If momentum spoils it, it is made without."""
        momentum = min(model.streak / (model.streak + 3), _Tuning.most_momentum)
        term, shares = self._term, model.shares
        if term.exposure:
            rank = len(model.terms.weights)
            shares = {mode: share + term.events(rank, mode) for mode, share in shares.items()}
        weights, columns, scales = term.maximised(model.terms, shares)
        # Every number goes on to fitted · (fitted / last)^momentum.
        growth = np.clip(weights / model.last.weights, 1 / _Tuning.most_growth, _Tuning.most_growth)
        further = weights * growth**momentum
        if term.keeps_total:
            further *= weights.sum() / further.sum()
        mass = float(further.sum())
        fitted, ahead = list(model.terms.factors), list(model.terms.factors)
        for free, column, scale in zip(self.modes, columns, scales, strict=True):
            least = np.full(len(weights), FLOOR / self._counts.extents[free], column.dtype)
            before, scale = model.last.factors[free], scale.astype(column.dtype)
            fitted[free], ahead[free], sums = _core.step_counts(
                column, scale, least, before, momentum, thread_count()
            )
            further /= self._counts.rows(free).total(sums)
        last = Kruskal(weights, fitted)
        noise = 8 * FLOAT32_EPS * self._counts.total * self.is_float32(model)
        # The loop holds the old model to the end of the sweep, so its tall parts are dropped here.
        for spent in (columns, shares, model.shares, model.terms.factors, model.last.factors):
            spent.clear()
        found = self._at(Kruskal(further, ahead), last, mass)
        if model.streak == 0 or found.log_likelihood >= model.log_likelihood + noise:
            return found._replace(streak=model.streak + 1, failures=model.failures)
        del found, ahead
        plain = self._at(last, last, float(weights.sum()))
        return plain._replace(streak=model.streak // 2, failures=model.failures)

    def score(self, model: Mixture) -> Score:
        counts, weights = self._counts, model.terms.weights
        left, flat = (counts.saturated - one for one in (model.log_likelihood, self._term.flat))
        share = max(left, 0.0) / max(flat, 1e-9 * counts.total)  # for the history
        # The loop judges rounding by the size of the value, and the sums round as the total does.
        value = model.log_likelihood - counts.saturated - counts.total
        return Score(value, self.scale(model), share, weights)

    def scale(self, model: Mixture) -> float:
        """The gain over one rate everywhere, or what a perfect model would add if that is less."""
        missed = self._counts.saturated - model.log_likelihood
        return max(min(missed, abs(model.log_likelihood - self._term.flat)), 0.0)

    def is_float32(self, model: Mixture) -> bool:
        return model.terms.factors[0].dtype == np.float32

    def in_float64(self, model: Mixture) -> Mixture:
        return self._measured(model.terms, np.float64)._replace(failures=model.failures)

    def _measured(self, terms: Kruskal, dtype: Any) -> Mixture:
        weights, factors = terms.weights, [in_precision(f, dtype) for f in terms.factors]
        for mode in self.modes:
            factors[mode], sums = self._term.normalised(factors[mode], mode)
            weights = weights * sums
        terms = Kruskal(np.maximum(weights, FLOOR * self._counts.total), factors)
        return self._at(terms, terms, float(terms.weights.sum()))

    def _at(self, terms: Kruskal, last: Kruskal, mass: float) -> Mixture:
        """`mass` is the sum of the rates over all the cells."""
        shares, sums = self._counts.responsibilities(*terms, self.modes)
        lost = self._term.expected_total(mass, sums) + self._term.penalty(terms, mass)
        by_mode = dict(zip(self.modes, shares, strict=True))
        return Mixture(terms, by_mode, sums, sums.logs - lost, last)

    def _suits_float32(self, rank: int) -> bool:
        """Some term has a share of each count in all its slices, which bounds the rate below."""
        by_shares = (len(self._counts.extents) - 1) * math.log(rank * self._counts.listed)
        return min(self._term.log_cells, by_shares) < math.log(_Tuning.float32_range)


class SplitMergeEm(Em):
    """When its sweeps slow down, it tries for a better optimum, until `patience` tries have failed.

    EM never moves a term from one group of counts to another, so it often ends with two terms on
    one group and one term on two. With terms to spare each group gets its own.
    A try adds spare terms, fits them, merges back to the rank, and is kept only if it ends higher.

    Two terms that could merge at little loss show that a small group has no term yet, or that one
    is moving to it across a plateau. So `tol` is then finer, and at least one try is made.
    """

    def __init__(self, term: CountTerm, noise: Noise, patience: int) -> None:
        super().__init__(term)
        self._noise, self._patience = noise, patience

    def scale(self, model: Mixture) -> float:
        whole, (weights, factors) = super().scale(model), model.terms
        cheapest = _merging_losses(weights, _overlaps(factors, self._counts.rows)).min()
        return float(
            np.clip(len(weights) * cheapest / _Tuning.cheap_term, _Tuning.finest * whole, whole)
        )

    def sweep(self, model: Mixture, sweep: Sweep) -> Mixture:
        before = model.log_likelihood
        model = super().sweep(model, sweep)
        scale = self.scale(model)
        if model.log_likelihood - before > (slow := _Tuning.slow_gain * scale):
            return model
        while model.failures < max(self._patience, scale < super().scale(model)):
            tried = self._split_and_merged(model.terms, sweep, model.failures)
            gain = tried.log_likelihood - model.log_likelihood
            if gain > slow + 8 * FLOAT32_EPS * self._counts.total:
                return tried._replace(failures=model.failures)
            model = model._replace(failures=model.failures + 1)
        return model

    def _split_and_merged(self, terms: Kruskal, sweep: Sweep, failures: int) -> Mixture:
        rank = len(terms.weights)
        noise = self._noise(sweep.number * max(self._patience, 1) + failures, spare_terms(rank))
        wide = self._swept(widened(terms, noise, self._counts.rows), sweep).terms
        return self._swept(merged(wide, rank, self._counts.rows), sweep)

    def _swept(self, terms: Kruskal, sweep: Sweep) -> Mixture:
        model = self._measured(terms, terms.factors[0].dtype)
        for _ in range(_Tuning.trial_sweeps):
            model = super().sweep(model, sweep)
            count_work(sweeps=1)
        return model


def summing_to_one(terms: Kruskal, rows: RowsOf = undivided) -> Kruskal:
    """Non-negative terms, with each one's total count as its weight."""
    sums = np.array([rows(mode).column_sums(f) for mode, f in enumerate(terms.factors)])
    scales = 1 / np.where(sums > 0, sums, 1)
    factors = [weighed(f, scale) for f, scale in zip(terms.factors, scales, strict=True)]
    return Kruskal(terms.weights * sums.prod(axis=0), factors)


def widened(terms: Kruskal, noise: Sequence[Array], rows: RowsOf = undivided) -> Kruskal:
    """With a term of the mean weight for each positive column of `noise`."""
    weights, factors = summing_to_one(terms, rows)
    margins = (times(factor, weights[:, None] / weights.sum()) for factor in factors)
    # Some of the new terms begin where the counts are, and the others give quiet slices their turn.
    powers = np.resize([0.0, 1.0, -0.5], noise[0].shape[1])
    columns = [(a**powers * b).astype(a.dtype) for a, b in zip(margins, noise, strict=True)]
    fresh = summing_to_one(Kruskal(np.ones(noise[0].shape[1]), columns), rows).factors
    every = np.pad(weights, (0, noise[0].shape[1]), "mean")
    joined = [np.hstack(pair) for pair in zip(factors, fresh, strict=True)]
    return Kruskal(every * (weights.sum() / every.sum()), joined)


def merged(terms: Kruskal, rank: int, rows: RowsOf = undivided) -> Kruskal:
    """Merge the pair that loses least, until `rank` terms are left."""
    weights, factors = summing_to_one(terms, rows)
    overlaps = _overlaps(factors, rows)
    members = np.diag(weights)  # column k has the weights of the terms that were merged into k
    while members.shape[1] > rank:
        sizes = members.sum(axis=0)
        losses = _merging_losses(sizes, overlaps)
        kept, gone = np.unravel_index(losses.argmin(), losses.shape)
        # The root of a mean of columns is close to a mean of their roots, at unit length.
        pair = [kept, gone]
        shares = sizes[pair] / sizes[pair].sum()
        mean = overlaps[:, :, pair] @ shares
        overlaps[:, kept] = overlaps[:, :, kept] = mean / np.sqrt(mean[:, pair] @ shares)[:, None]
        overlaps[:, kept, kept] = 1
        overlaps = np.delete(np.delete(overlaps, gone, 1), gone, 2)
        members[:, kept] += members[:, gone]
        members = np.delete(members, gone, axis=1)
    sizes = members.sum(axis=0)
    mixing = (1 - _Tuning.blur) * members / sizes + _Tuning.blur * weights[:, None] / weights.sum()
    return Kruskal(sizes, [times(factor, mixing) for factor in factors])


def spare_terms(rank: int, has_room: bool = False) -> int:
    """At rank 10 on flights by aircraft, 6 ended poorly from 2 seeds of 10, and 14 from none."""
    least = max(math.ceil(0.6 * rank), 4)
    return max(min(math.ceil(1.4 * rank), 22), least) if has_room else least


def _overlaps(factors: Sequence[Array], rows: RowsOf) -> Array:
    return np.array([rows(m).cross(root, root) for m, root in enumerate(map(np.sqrt, factors))])


def _merging_losses(weights: Array, overlaps: Array) -> Array:
    """About how much log-likelihood is lost when one term stands in for each pair.

    That is the pair's weight w times Σ_n I(z; i_n) − I(z; i), where z says which of the two gave an
    event, and i is its cell. Each information is near H(z) (1 − B), for the Bhattacharyya overlap B
    of the two terms: B_n = Σ √(a b) in one mode, and Π B_n over whole cells.
    """
    pair = weights[:, None] + weights
    one_sided = weights[:, None] * np.log(pair / weights[:, None])
    within = np.minimum(overlaps, 1)
    losses: Array = (one_sided + one_sided.T) * ((1 - within).sum(0) - (1 - within.prod(0)))
    np.fill_diagonal(losses, np.inf)
    return losses
