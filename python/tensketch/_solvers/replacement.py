"""Component replacement: ALS that swaps its least useful terms for terms of the residual.

ALS cannot move a dead term, or one of two twins, to a part of the data that the model has missed.
So when the gains have become small, rank-one terms are fitted to the residual. Those that promise
more than the cheapest terms are worth take their places, and after a few sweeps the result is kept
if it is better. So the score never falls.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from .._base.types import Array
from .._models.cp.algebra import Kruskal
from .._models.cp.diagnostics import Pruning, without_most_entangled
from .._numerics.blocks import Cells
from .._numerics.linalg import times, weighed
from .._problem.regularizers import Regularizers
from .._problem.state import CpState
from .._problem.terms import CompleteSquares
from .._runtime.steps import count_work
from .._sources.protocol import KhatriRaoProducts, SupportsLargest
from .als import Als
from .convergence import Score
from .loop import Sweep


class _Tuning(NamedTuple):
    """Set with `python bench/run.py peers --only cp`. Gains are fractions of the scale of `tol`."""

    slow_gain: float = 2e-3  # a replacement is considered once a sweep gains less than this
    late_sweep: int = 30  # and from this sweep on, whatever the gains
    # A new term is tried if it gains this fraction of what the term that must go is worth. Both
    # figures are too low, since the other terms have yet to adapt.
    promising: float = 0.6
    dominant: float = 0.1  # a term that takes this fraction of the residual is always tried
    dominant_sweeps: int = 8  # and its trial gets this many sweeps, where others get two
    useless: float = 1e-3  # a term is useless if it is worth this fraction of an even part
    clear_gain: float = 5e-4  # what a replacement must gain, so that rounding cannot
    seeds: int = 16  # rank-one terms that search the residual at once: one vector of float32
    largest_entries: int = 256  # how many are compared with the model, to seed half of those


_TUNING = _Tuning()

# For a sweep's number and a count of columns, random factors.
Draw = Callable[[int, int], list[Array]]


class ReplacingAls(Als):
    """`is_thorough` looks for anything that was missed. Otherwise only useless terms go."""

    def __init__(
        self, source: KhatriRaoProducts, regularizers: Regularizers, draw: Draw, is_thorough: bool
    ) -> None:
        super().__init__(CompleteSquares(source), regularizers)
        self._source = source
        self._draw, self._is_thorough = draw, is_thorough
        self._cells: Cells | None = None

    def sweep(self, state: CpState, sweep: Sweep) -> CpState:
        before = self.score(state).value
        state = super().sweep(state, sweep)
        score = self.score(state)
        is_slow = score.value - before <= max(_TUNING.slow_gain * score.scale, sweep.threshold)
        if not (is_slow or sweep.number >= _TUNING.late_sweep) or score.error < self._resolution(
            state
        ):
            return state
        if (cells := self._better_cells(state, score)) is not None:
            return cells
        if sweep.number < state.next_review:
            return state
        state.next_review = 3 * sweep.number // 2 + 1
        pruning = Pruning(state.model, state.grams)
        useless = (
            math.inf if self._is_thorough else _TUNING.useless * score.scale / len(state.weights)
        )
        if _TUNING.promising * pruning.cost >= min(state.last_offer / 2, useless):
            return state
        return self._replaced(state, score, score.value - before, pruning, sweep)

    def _resolution(self, state: CpState) -> float:
        """An error under this may be only rounding, and so may any gain."""
        return 8 * math.sqrt(np.finfo(state.factors[0].dtype).eps)

    def _replaced(
        self, state: CpState, score: Score, pace: float, pruning: Pruning, sweep: Sweep
    ) -> CpState:
        """`pace` is the gain of the last sweep."""
        found, count = self._search(state, sweep), 0
        gains = found.weights[: len(state.weights)] ** 2
        state.last_offer = min(gains.max(initial=0), _TUNING.promising * pruning.cost)
        is_dominant = gains.max(initial=0) > _TUNING.dominant * (self._source.energy - score.value)
        for offered in gains:
            if offered <= _TUNING.promising * pruning.cost and (count > 0 or not is_dominant):
                break
            pruning.drop()
            count += 1
        if count == 0:
            return state
        options = [(pruning.terms, count)]
        if is_dominant and len(state.weights) > 1:
            options.append((without_most_entangled(state.model, state.grams), 1))
        for kept, count in options:
            trial = self._swept(_joined(kept, found, count), state)
            for sweeps in range(2, 1 + (_TUNING.dominant_sweeps if is_dominant else 2)):
                trial = self._trial_sweep(trial)
                # So many more sweeps would have given the old model something too.
                gain = self.score(trial).value - score.value - sweeps * max(pace, 0)
                if gain > _TUNING.clear_gain * score.scale:
                    return trial
        return state

    def _swept(self, terms: Kruskal, like: CpState) -> CpState:
        """After one plain sweep, which also mends any signs that pruning has spoilt."""
        start = self.term.start(terms, like.factors[0].dtype.type)
        start.normalise()
        return self._trial_sweep(start)

    def _trial_sweep(self, state: CpState) -> CpState:
        count_work(sweeps=1)
        return super().sweep(state, Sweep())

    def _search(self, state: CpState, sweep: Sweep) -> Kruskal:
        """Half of the seeds are the large entries that the model fits worst, if they are known."""
        dtype = state.factors[0].dtype
        seeds = [f.astype(dtype, copy=False) for f in self._draw(sweep.number, _TUNING.seeds)]
        is_random = np.ones(_TUNING.seeds, bool)
        if (cells := self._largest(len(state.weights))) is not None:
            rows = (self._source.rows(m).take(f, cells.ids[m]) for m, f in enumerate(state.factors))
            misfits = cells.values - math.prod(rows, start=state.weights).sum(axis=1)
            worst = np.argsort(-np.abs(misfits), kind="stable")[: _TUNING.seeds // 2]
            is_random[: len(worst)] = False
            for seed, spikes in zip(seeds, self._spikes(cells.ids[:, worst], seeds), strict=True):
                seed[:, : len(worst)] = spikes
        terms = ResidualTerms(self._source, state.model, self.regularizers.nonnegative, seeds)
        terms.narrow(is_random)
        terms.improve()
        return terms.distinct()

    def _better_cells(self, state: CpState, score: Score) -> CpState | None:
        """The model of the largest entries alone, if that is the better one."""
        rank, cells = len(state.weights), self._largest(len(state.weights))
        if cells is None or self.regularizers.has_penalty:
            return None
        values = cells.values[:rank]
        if values @ values <= score.value:
            return None
        spikes = self._spikes(cells.ids[:, :rank], state.factors)
        spikes[self.regularizers.sign_mode] *= np.sign(values)
        pairs = zip(spikes, state.factors, strict=True)
        factors = [np.hstack([new, old[:, len(values) :]]) for new, old in pairs]
        weights = np.pad(np.abs(values), (0, rank - len(values)))
        return self._swept(Kruskal(weights, factors), state)

    def _largest(self, rank: int) -> Cells | None:
        if self._cells is None and isinstance(self._source, SupportsLargest):
            self._cells = self._source.largest(
                _TUNING.largest_entries + rank, all(self.regularizers.nonnegative)
            )
        return self._cells

    def _spikes(self, ids: Array, like: list[Array]) -> list[Array]:
        """A term of unit weight on each of these cells."""
        return [
            (self._source.rows(mode).numbers(len(f))[:, None] == ids[mode]).astype(f.dtype)
            for mode, f in enumerate(like)
        ]


def _joined(kept: Kruskal, found: Kruskal, count: int) -> Kruskal:
    pairs = zip(kept.factors, found.factors, strict=True)
    factors = [np.hstack([mine, theirs[:, :count]]) for mine, theirs in pairs]
    return Kruskal(np.append(kept.weights, found.weights[:count]), factors)


# Two terms with a larger cosine are the same find.
_ALIKE = 0.3


class ResidualTerms:
    """Power steps on X - M, for several terms that each fit it on their own.

    A term of weight w takes w² from the residual. A pass costs what a sweep of ALS does.
    """

    def __init__(
        self,
        source: KhatriRaoProducts,
        model: Kruskal,
        nonnegative: Sequence[bool],
        factors: list[Array],
    ) -> None:
        self._source, self._model, self._nonnegative = source, model, nonnegative
        self._factors, self._weights = list(factors), np.zeros(factors[0].shape[1])
        self._overlaps = [self._overlap(mode) for mode in range(len(factors))]

    def narrow(self, columns: Array) -> None:
        """A pass that cuts these `columns` to one slice, so that they end on a large entry.

        At high order, a diffuse term would see nothing of sparse data.
        """
        *first, last = range(len(self._factors))
        for mode in first:
            factor = self._product(mode)
            is_peak = np.abs(factor) >= np.abs(self._source.rows(mode).column_peaks(factor))
            self._set(mode, factor * (is_peak | ~columns))
        self._set(last, self._product(last))

    def improve(self) -> None:
        for mode in range(len(self._factors)):
            self._set(mode, self._product(mode))

    def distinct(self) -> Kruskal:
        """From the heaviest down, without repeats."""
        grams = [self._source.rows(m).cross(f, f) for m, f in enumerate(self._factors)]
        cosines = np.prod(grams, axis=0)
        kept: list[int] = []
        for term in np.argsort(-self._weights, kind="stable").tolist():
            if self._weights[term] > 0 and (np.abs(cosines[term, kept]) < _ALIKE).all():
                kept.append(term)
        return Kruskal(self._weights[kept], [factor[:, kept] for factor in self._factors])

    def _product(self, mode: int) -> Array:
        # u⁽ⁿ⁾ ∝ X₍ₙ₎ (⊗ u⁽ᵐ⁾) − A⁽ⁿ⁾ diag(w) (⊛ A⁽ᵐ⁾ᵀu⁽ᵐ⁾), both over m ≠ n.
        others = self._overlaps[:mode] + self._overlaps[mode + 1 :]
        shares = math.prod(others, start=self._model.weights[:, None])
        fitted = times(self._model.factors[mode], shares)
        factor: Array = np.subtract(self._source.mttkrp(self._factors, mode), fitted, out=fitted)
        return np.maximum(factor, 0, out=factor) if self._nonnegative[mode] else factor

    def _set(self, mode: int, factor: Array) -> None:
        self._weights = self._source.rows(mode).column_lengths(factor)
        scales = 1 / np.where(self._weights > 1e-30, self._weights, np.inf)
        self._factors[mode] = weighed(factor, scales)
        self._overlaps[mode] = self._overlap(mode)

    def _overlap(self, mode: int) -> Array:
        return self._source.rows(mode).cross(self._model.factors[mode], self._factors[mode])
