"""Component replacement: ALS that swaps its least useful terms for terms of the residual.

ALS cannot move a dead term, or one of two twins, to a part of the data that the model has missed.
So when the gains have become small, the residual is probed. The terms found that promise
more than the cheapest terms are worth take their places, and after a few sweeps the result is kept
if it is better. So the score never falls.
"""

import math

import numpy as np

from ..._base.types import Array
from ..._models.cp.algebra import Kruskal, joined
from ..._models.cp.diagnostics import Pruning, without_most_entangled
from ..._numerics.blocks import Cells
from ..._problem.cp import Job
from ..._problem.terms import CompleteSquares, CpState
from ..._runtime.steps import count_work, step
from ..._solvers.als import Als, Replacement
from ..._solvers.convergence import Score
from ..._solvers.loop import Sweep
from ..._sources.protocol import SupportsLargest
from ..probe import Multilinear, residual_terms, spikes
from ..tuning import PROBE


class _Tuning:
    """Set with `python bench/run.py peers --only cp`. Gains are fractions of the scale of `tol`."""

    slow_gain: float = 2e-3  # a replacement is considered once a sweep gains less than this
    late_sweep: int = 30  # and from this sweep on, whatever the gains
    dominant: float = 0.1  # a term that takes this fraction of the residual is always tried
    dominant_sweeps: int = 8  # and its trial gets this many sweeps, where others get two
    largest_entries: int = 256  # so many are compared with the model, to seed the probe


class ReplacingAls(Als):
    def __init__(self, job: Job, unseen: float, is_heavy: bool) -> None:
        super().__init__(CompleteSquares(job.source), job.regularizers)
        self._source, self._unseen, self._random = job.source, unseen, job.random.named("probe")
        self._is_heavy = is_heavy
        self._cells: Cells | None = None

    def sweep(self, state: CpState, sweep: Sweep) -> CpState:
        before = self.score(state).value
        state = super().sweep(state, sweep)
        score = self.score(state)
        is_slow = score.value - before <= max(_Tuning.slow_gain * score.scale, sweep.threshold)
        if not (is_slow or sweep.number >= _Tuning.late_sweep) or score.error < self._resolution(
            state
        ):
            return state
        pace = score.value - before
        # The probe still follows, since a model on those entries may lose to them by rounding.
        if (cells := self._better_cells(state, score)) is not None:
            state, score = cells, self.score(cells)
        if sweep.number < state.next_review:
            return state
        state.next_review = 3 * sweep.number // 2 + 1
        pruning = Pruning(state.model, state.grams)
        if Replacement.promising * pruning.cost >= min(state.last_offer / 2, self._unseen):
            return state
        with step("probe"):
            return self._replaced(state, score, pace, pruning, sweep)

    def _resolution(self, state: CpState) -> float:
        """An error under this may be only rounding, and so may any gain."""
        return 8 * math.sqrt(np.finfo(state.factors[0].dtype).eps)

    def _replaced(
        self, state: CpState, score: Score, pace: float, pruning: Pruning, sweep: Sweep
    ) -> CpState:
        """`pace` is the gain of the last sweep."""
        found, count = self._search(state, 0.0 if self._is_heavy else pruning.cost, sweep), 0
        gains = found.weights[: len(state.weights)] ** 2
        state.last_offer = min(gains.max(initial=0), Replacement.promising * pruning.cost)
        is_dominant = gains.max(initial=0) > _Tuning.dominant * (self._source.energy - score.value)
        for offered in gains:
            if offered <= Replacement.promising * pruning.cost and (count > 0 or not is_dominant):
                break
            pruning.drop()
            count += 1
        if count == 0:
            return state
        options = [(pruning.terms, count)]
        if is_dominant and len(state.weights) > 1:
            options.append((without_most_entangled(state.model, state.grams), 1))
        for kept, count in options:
            new = Kruskal(found.weights[:count], [factor[:, :count] for factor in found.factors])
            trial = self._swept(joined([kept, new]), state)
            for sweeps in range(2, 1 + (_Tuning.dominant_sweeps if is_dominant else 2)):
                trial = self._trial_sweep(trial)
                # So many more sweeps would have given the old model something too.
                gain = self.score(trial).value - score.value - sweeps * max(pace, 0)
                if gain > Replacement.clear_gain * score.scale:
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

    def _search(self, state: CpState, weakest: float, sweep: Sweep) -> Kruskal:
        """Some terms start on the large entries that the model fits worst, if they are known."""

        def mixing(overlaps: list[Array], mode: int) -> Array:
            return math.prod(overlaps[:mode] + overlaps[mode + 1 :], start=state.weights[:, None])

        worst = np.zeros((len(state.factors), 0), int)
        if (cells := self._largest(len(state.weights))) is not None:
            rows = (self._source.rows(m).take(f, cells.ids[m]) for m, f in enumerate(state.factors))
            misfits = cells.values - math.prod(rows, start=state.weights).sum(axis=1)
            worst = cells.ids[:, np.argsort(-np.abs(misfits), kind="stable")[: PROBE.seeded]]
        model = Multilinear(state.factors, mixing)
        random, signs = self._random.child(sweep.number), self.regularizers.nonnegative
        return residual_terms(self._source, model, weakest, random, signs, worst)

    def _better_cells(self, state: CpState, score: Score) -> CpState | None:
        """The model of the largest entries alone, if that is the better one."""
        rank, cells = len(state.weights), self._largest(len(state.weights))
        if cells is None or self.regularizers.has_penalty:
            return None
        values = cells.values[:rank]
        if values @ values <= score.value:
            return None
        columns = [spikes(self._source, mode, ids[:rank]) for mode, ids in enumerate(cells.ids)]
        columns[self.regularizers.sign_mode] *= np.sign(values)
        pairs = zip(columns, state.factors, strict=True)
        factors = [np.hstack([new, old[:, len(values) :]]) for new, old in pairs]
        weights = np.pad(np.abs(values), (0, rank - len(values)))
        return self._swept(Kruskal(weights, factors), state)

    def _largest(self, rank: int) -> Cells | None:
        if self._cells is None and isinstance(self._source, SupportsLargest):
            self._cells = self._source.largest(
                _Tuning.largest_entries + rank, all(self.regularizers.nonnegative)
            )
        return self._cells
