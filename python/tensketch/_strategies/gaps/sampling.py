"""CP under a learned prior, by Gibbs sampling. It needs no ridge, and spare terms do no harm.

The rows of each factor are taken as draws from one Gaussian, whose mean and covariance are
estimated again at each sweep, as is the noise. See Salakhutdinov and Mnih, "Bayesian Probabilistic
Matrix Factorization using Markov Chain Monte Carlo". A few successive draws lie close together, so
the mean of their factors stands for them all, and the model is the mean of a few such blocks.
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ... import _core
from ..._models.cp.algebra import Kruskal, joined
from ..._numerics.linalg import cross
from ..._numerics.row_solves import RowPenalty
from ..._problem.call import Call
from ..._problem.regularizers import Regularizers
from ..._problem.terms import whole_norm
from ..._runtime.random import Random
from ..._solvers.convergence import Score, Steady
from ..._solvers.loop import Objective, Schedule, Sweep, run_sweeps
from ..._sources.memory.observed import Observations, cp_values
from ..._sources.memory.observed_rows import CpRows
from .cp_fits import CpFits
from .validation import Tried


class ChainTuning:
    """Set with `python bench/run.py gaps`."""

    first_rank: int = 4
    block: int = 6  # so many successive draws are averaged
    most_blocks: int = 5  # in the model
    most_settling: int = 60  # blocks, at one rank
    settled: float = 0.01  # a block that gains less than this fraction of the error ends them
    worthwhile: float = 3e-3  # a doubled rank, or one more block, must gain this fraction
    # A rank that loses to other candidates is still doubled if the last doubling removed this much
    # of the squared error that the one before did, as where terms are of like size.
    steady_gain: float = 0.9
    # Each draw overshoots the mean by this factor, which makes the chain mix faster (Adler).
    relaxation: float = 1.5
    diagonal: float = 1.0  # the covariance is shrunk to its diagonal by this times rank rows
    # The prior's variance is at least this fraction of what a slice's data leaves, so that unused
    # terms can grow again and do not spoil the condition of the rows' equations.
    least_variance: float = 0.01
    drifted: float = 1.5  # a block's mean is dropped if it has this many times a draw's squares
    lost: float = 0.98  # with this held-out error, a higher rank starts afresh
    new_terms: float = 0.5  # start with this share of the residual's norm
    exact: float = 1e-7  # the search ends at this error
    nearly_exact: float = 0.02  # under this one, least squares is tried too
    float32_error: float = 0.02  # under this error, sums are taken in float64


@dataclasses.dataclass
class Draws:
    last: Kruskal
    squares: float  # of its residuals
    total: Kruskal | None = None  # the sum of a block's weights, and of its factors


class Gibbs(Objective[Draws]):
    def __init__(self, source: Observations, random: Random) -> None:
        self._source, self._rows, self._random = source, CpRows(source), random
        self.modes = range(len(source.shape))

    def update(self, model: Draws, mode: int, step: Sweep) -> Draws:
        source, (weights, factors) = self._source, model.last
        deviation = math.sqrt(model.squares / source.count)
        count, rank = factors[mode].shape
        mean = factors[mode].sum(axis=0, dtype=np.float64) / (count + 1)
        scatter = cross(factors[mode], factors[mode]) - (count + 1) * np.outer(mean, mean)
        extra = ChainTuning.diagonal * rank
        scatter += np.diag(extra / count * np.abs(scatter.diagonal()))
        # In units of the noise. A row's normal matrix is about the fraction of cells observed.
        covariance = scatter * np.outer(*[weights / deviation] * 2) / (count + extra)
        covariance += (
            ChainTuning.least_variance * whole_norm(source) ** 2 / source.energy * np.eye(rank)
        )
        precision = _core.invert_definite(covariance)[0]
        prior = np.vstack([precision, precision @ (mean * weights)])
        noise = deviation * self._random.child(step.number, mode).normal(count, rank)
        noise *= math.sqrt(2 / ChainTuning.relaxation - 1)
        rules = RowPenalty.none(rank), 0, ChainTuning.relaxation, (prior, noise)
        solved = self._rows.solve(weights, factors, mode, *rules)
        factors[mode], model.last = solved.factor, Kruskal(solved.weights, factors)
        if mode == self.modes[-1]:  # the kernel's energy includes the prior's part
            rows = solved.factor * solved.weights
            own = np.vdot(rows @ precision - 2 * prior[-1], rows)
            model.squares = source.energy - solved.explained - float(own)
            if not model.squares > 1e-3 * source.energy:  # where that difference has few digits
                model.squares = _squares(source, model.last)
        return model

    def sweep(self, model: Draws, step: Sweep) -> Draws:
        model = super().sweep(model, step)
        (weights, factors), total = model.last, model.total
        if total is not None:
            weights = total.weights + weights
            factors = [mine + theirs for mine, theirs in zip(factors, total.factors, strict=True)]
        model.total = Kruskal(weights, list(factors))
        return model

    def score(self, model: Draws) -> Score:
        return Score(-model.squares, error=math.sqrt(model.squares / self._source.energy))

    def block(self, start: Kruskal, run: Call, length: int) -> tuple[Kruskal, Kruskal]:
        """The last draw, and the mean of the draws."""
        self._random, squares = self._random.named("next"), _squares(self._source, start)
        is_rough = squares > ChainTuning.float32_error**2 * self._source.energy
        dtype = np.float32 if is_rough and self._rows.allows_float32 else np.float64
        first = Draws(Kruskal(start.weights, start.cast(dtype).factors), squares)
        swept = run_sweeps(self, first, Schedule(length, 0.0, Steady()), run)
        weights, factors = swept.model.total or start
        mean = Kruskal(weights / length, [factor / length for factor in factors])
        # Where the draws drift among factors that give the same tensor, their mean is no fit.
        has_drifted = _squares(self._source, mean) > ChainTuning.drifted * swept.model.squares
        return swept.model.last, swept.model.last if has_drifted else mean


def _squares(source: Observations, terms: Kruskal) -> float:
    return source.energy * max(source.error(cp_values(*terms)) ** 2, 1e-30)


def mean_of(parts: Sequence[Kruskal]) -> Kruskal:
    return joined(parts).scaled(1 / len(parts))


class Stage(NamedTuple):
    last: Kruskal
    blocks: list[Kruskal]
    distance: float  # from their mean to the held-out entries


class Chain:
    """The search for a rank and a number of blocks. `train` and `held` may be residuals."""

    def __init__(self, train: Observations, held: Observations, run: Call, random: Random) -> None:
        self._train, self._held, self._run, self._random = train, held, run, random
        self._gibbs = Gibbs(train, random.named("draws"))
        self._fits = CpFits(train, Regularizers.parse(train.shape), run)
        self._stages: list[Stage] = []

    @property
    def rank(self) -> int:
        return len(self._stages[-1].last.weights) if self._stages else 0

    @property
    def best(self) -> Stage:
        """The lowest rank that is about as good as any."""
        least = min(stage.distance for stage in self._stages)
        return next(s for s in self._stages if s.distance <= (1 + ChainTuning.worthwhile) * least)

    @property
    def is_exact(self) -> bool:
        return self.best.distance <= ChainTuning.exact * math.sqrt(self._held.energy)

    @property
    def gains_steadily(self) -> bool:
        if len(self._stages) < 3:
            return True
        before, last = -np.diff([stage.distance**2 for stage in self._stages[-3:]])
        return bool(last > ChainTuning.steady_gain * before and self.best is self._stages[-1])

    def widen_to(self, rank: int) -> None:
        while not self._stages or (self.rank < rank and not self.is_exact):
            self.widen(rank)

    def widen(self, most: int) -> None:
        """Double the rank, and draw until the held-out error settles."""
        rank = min(max(2 * self.rank, ChainTuning.first_rank), most)
        if self._stages and self.best.distance > ChainTuning.lost * math.sqrt(self._held.energy):
            # Draws find nothing that the start missed altogether, but a path of ridges may.
            run = dataclasses.replace(self._run, random=self._random.child(rank))
            fits = CpFits(self._train, Regularizers.parse(self._train.shape), run, rank)
            start = fits.searched(self._held)[0].model
        elif self._stages:
            last = self._stages[-1].last
            weights, factors = self._fits.widened(last, rank, self._random)
            left = self._train.error(cp_values(*last)) * whole_norm(self._train)
            weights[self.rank :] = ChainTuning.new_terms * left / math.sqrt(rank - self.rank)
            start = Kruskal(weights, factors)
        else:
            start = self._fits.fresh(rank, self._random, held=self._held)[0]
        best = stage = self._drawn(start, [])
        for _ in range(ChainTuning.most_settling):
            before, stage = stage, self._drawn(stage.last, [])
            best = min(best, stage, key=lambda found: found.distance)
            is_exact = stage.distance <= ChainTuning.exact * math.sqrt(self._held.energy)
            if is_exact or stage.distance > (1 - ChainTuning.settled) * before.distance:
                break
        if (
            ChainTuning.exact
            < (error := best.distance / math.sqrt(self._held.energy))
            < ChainTuning.nearly_exact
        ):
            # On exact data, spare terms die away slowly. A path of ridges removes them.
            warm = Tried(best.last, self._fits.first_ridge(rank), error)
            if (found := self._fits.searched(self._held, warm)[0]).error < error / 2:
                best = min(best, self._drawn(found.model, []), key=lambda stage: stage.distance)
        self._stages.append(best)

    def draw_from(self, start: Kruskal) -> None:
        """In place of the search: every block that a model may have, after one to settle."""
        stage = self._drawn(start, [])._replace(blocks=[])
        for _ in range(ChainTuning.most_blocks):
            stage = self._drawn(stage.last, stage.blocks)
        self._stages = [stage]

    def average(self) -> None:
        """Add blocks to the best stage, for as long as their mean improves."""
        best = self.best
        while len(best.blocks) < ChainTuning.most_blocks and not self.is_exact:
            stage = self._drawn(best.last, best.blocks)
            if stage.distance > (1 - ChainTuning.worthwhile) * best.distance:
                break
            best = stage
        self._stages = [best]

    def refitted(self, source: Observations, run: Call) -> Kruskal:
        """As many blocks, drawn given all the observations."""
        gibbs, blocks = Gibbs(source, self._random.named("final draws")), []
        last = gibbs.block(self.best.last, self._run, 2)[0]
        for _ in self.best.blocks:
            last, mean = gibbs.block(last, run, ChainTuning.block)
            blocks.append(mean)
        return mean_of(blocks)

    def _drawn(self, start: Kruskal, blocks: list[Kruskal]) -> Stage:
        last, mean = self._gibbs.block(start, self._run, ChainTuning.block)
        squares = self._held.squares(cp_values(*mean_of([*blocks, mean])))
        return Stage(last, [*blocks, mean], math.sqrt(squares))
