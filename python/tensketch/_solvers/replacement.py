"""Exact CP sweeps that trade their least useful terms for terms of the residual.

ALS cannot move a dead term, or one of two twins, to a part of the data that the model has missed.
So when the gains have become small, rank-one terms are fitted to the residual. Those that promise
more than the cheapest terms are worth take their places, and after a few sweeps the result is kept
if it is better. So the score never falls.
"""

import math
from collections.abc import Callable

import numpy as np

from .._base.types import Array
from .._models.cp.algebra import Kruskal
from .._models.cp.pruning import Pruning, without_most_entangled
from .._numerics.largest import Cells
from .._problem.regularizers import Constraints
from .._problem.state import Iterate
from .._sources.protocol import KhatriRaoProducts, SupportsLargest
from .als import ExactSquares
from .convergence import Score
from .loop import Sweep
from .residual_terms import ResidualTerms

# A sweep is slow if it gains under this fraction of the scale of `tol`.
_SLOW = 2e-3
# From this sweep on, the terms are reviewed even if the gains are not slow.
_LATE = 30
# A find is tried if it gains this share of what the term that must go is worth. Both figures are
# too gloomy, since the other terms have yet to adapt.
_PROMISING = 0.6
# A find that takes this share of the residual is always tried, and is given more sweeps.
_DOMINANT, _PATIENT_SWEEPS = 0.1, 8
# A term is useless if it is worth under this share of its even part of the stake.
_USELESS = 1e-3
# A trade must gain this share of the stake, which rounding cannot.
_CLEAR = 5e-4
# One vector of float32, on the widest CPUs.
_SEEDS = 16
# How many of the largest entries are compared with the model.
_LISTED, _SEEDED = 256, _SEEDS // 2

# For a sweep's number and a count of columns, random factors.
Draw = Callable[[int, int], list[Array]]


class Reseeding(ExactSquares):
    """`is_thorough` looks for anything that was missed. Otherwise only useless terms are traded."""

    def __init__(
        self, source: KhatriRaoProducts, constraints: Constraints, draw: Draw, is_thorough: bool
    ) -> None:
        super().__init__(source, constraints, {})
        self._draw, self._is_thorough = draw, is_thorough
        self._cells: Cells | None = None

    def sweep(self, model: Iterate, step: Sweep) -> Iterate:
        before = self.score(model).value
        model = super().sweep(model, step)
        score = self.score(model)
        is_slow = score.value - before <= max(_SLOW * score.scale, step.threshold)
        if not (is_slow or step.number >= _LATE) or score.error < self._resolution(model):
            return model
        if (cells := self._better_cells(model, score)) is not None:
            return cells
        if step.number < model.next_review:
            return model
        model.next_review = 3 * step.number // 2 + 1
        pruning = Pruning(model.terms, model.grams)
        useless = math.inf if self._is_thorough else _USELESS * score.scale / len(model.weights)
        if _PROMISING * pruning.cost >= min(model.last_offer / 2, useless):
            return model
        return self._traded(model, score, score.value - before, pruning, step)

    def _resolution(self, model: Iterate) -> float:
        """An error under this may be only rounding, and so may any gain."""
        return 8 * math.sqrt(np.finfo(model.factors[0].dtype).eps)

    def _traded(
        self, model: Iterate, score: Score, pace: float, pruning: Pruning, step: Sweep
    ) -> Iterate:
        """`pace` is the gain of the last sweep."""
        found, count = self._search(model, step), 0
        offers = found.weights[: len(model.weights)] ** 2
        model.last_offer = min(offers.max(initial=0), _PROMISING * pruning.cost)
        is_dominant = offers.max(initial=0) > _DOMINANT * (self._source.energy - score.value)
        for offer in offers:
            if offer <= _PROMISING * pruning.cost and (count > 0 or not is_dominant):
                break
            pruning.drop()
            count += 1
        if count == 0:
            return model
        options = [(pruning.terms, count)]
        if is_dominant and len(model.weights) > 1:
            options.append((without_most_entangled(model.terms, model.grams), 1))
        for kept, count in options:
            trial = self._swept(_joined(kept, found, count), model)
            for sweeps in range(2, 1 + (_PATIENT_SWEEPS if is_dominant else 2)):
                trial = super().sweep(trial, Sweep())
                # So many more sweeps would have given the old model something too.
                gain = self.score(trial).value - score.value - sweeps * max(pace, 0)
                if gain > _CLEAR * score.scale:
                    return trial
        return model

    def _swept(self, terms: Kruskal, like: Iterate) -> Iterate:
        """After one plain sweep, which also mends any signs that pruning has spoilt."""
        start = self.start(terms, like.factors[0].dtype.type)
        start.normalise()
        return super().sweep(start, Sweep())

    def _search(self, model: Iterate, step: Sweep) -> Kruskal:
        """Half of the seeds are the large entries that the model fits worst, if they are known."""
        dtype = model.factors[0].dtype
        seeds = [f.astype(dtype, copy=False) for f in self._draw(step.number, _SEEDS)]
        is_random = np.ones(_SEEDS, bool)
        if (cells := self._largest(len(model.weights))) is not None:
            rows = (self._source.rows(m).take(f, cells.ids[m]) for m, f in enumerate(model.factors))
            misfits = cells.values - math.prod(rows, start=model.weights).sum(axis=1)
            worst = np.argsort(-np.abs(misfits), kind="stable")[:_SEEDED]
            is_random[: len(worst)] = False
            for seed, spikes in zip(seeds, self._spikes(cells.ids[:, worst], seeds), strict=True):
                seed[:, : len(worst)] = spikes
        terms = ResidualTerms(self._source, model.terms, self._constraints.nonnegative, seeds)
        terms.narrow(is_random)
        terms.improve()
        return terms.distinct()

    def _better_cells(self, model: Iterate, score: Score) -> Iterate | None:
        """The model of the largest entries alone, if that is the better one."""
        rank, cells = len(model.weights), self._largest(len(model.weights))
        if cells is None or self._constraints.has_penalty:
            return None
        values = cells.values[:rank]
        if values @ values <= score.value:
            return None
        spikes = self._spikes(cells.ids[:, :rank], model.factors)
        spikes[self._constraints.sign_mode] *= np.sign(values)
        pairs = zip(spikes, model.factors, strict=True)
        factors = [np.hstack([new, old[:, len(values) :]]) for new, old in pairs]
        weights = np.pad(np.abs(values), (0, rank - len(values)))
        return self._swept(Kruskal(weights, factors), model)

    def _largest(self, rank: int) -> Cells | None:
        if self._cells is None and isinstance(self._source, SupportsLargest):
            self._cells = self._source.largest(_LISTED + rank, all(self._constraints.nonnegative))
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
