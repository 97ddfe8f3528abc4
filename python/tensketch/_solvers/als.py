"""Alternating least squares for CP, under regularizers that act row by row."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from .. import _core
from .._base.types import Array
from .._models.cp.algebra import Kruskal
from .._numerics.row_solves import RowPenalty
from .._problem.regularizers import ColumnNorms, Regularizers
from .._problem.terms import CpState, SquaresTerm
from .._runtime.steps import count_work
from .convergence import Score, implied_error
from .loop import Objective, Schedule, Sweep


class Replacement:
    """When a term of the residual takes the place of the least useful one, here and in the core."""

    # It is tried if it gains this fraction of what that one is worth. Both figures are too low,
    # since the other terms have yet to adapt. A trial on a small array costs little.
    promising, promising_if_small = 0.6, 0.3
    # It must gain this fraction of the scale of `tol`, so that rounding cannot. A small array's
    # grown model hardly depends on the seed, so it must gain more, or restarts would agree.
    clear_gain, clear_gain_if_small = 5e-4, 0.01
    # In a small array, a cell is large if so many of it outweigh the best term. With at least the
    # second number of them, a term is also sought without them.
    spikes_if_small = 12.0, 32


class Als(Objective[CpState]):
    def __init__(self, term: SquaresTerm, regularizers: Regularizers) -> None:
        self.term, self.regularizers, self.modes = term, regularizers, regularizers.free_modes

    def update(self, state: CpState, mode: int, sweep: Sweep) -> CpState:
        quadratic = self.term.quadratic(state, mode, sweep.number)
        quadratic.minimise(state, mode, self._row_penalty(state, mode), sweep.relaxation)
        return state

    def sweep(self, state: CpState, sweep: Sweep) -> CpState:
        state = super().sweep(state, sweep)
        state.is_charged, state.least_charged = 1.0, 0.0
        return state

    def score(self, state: CpState) -> Score:
        explained, total, charge = self.term.explained(state), self.term.source.energy, 0.0
        if self.regularizers.has_penalty:
            columns = self._columns(state).weighted(0, state.weights)
            charge = 2 * self.regularizers.penalty(columns, math.sqrt(total))
        score = Score.of_energy(explained - charge, total, state.sizes())
        return score._replace(error=implied_error(explained, total)) if charge else score

    def is_float32(self, state: CpState) -> bool:
        return state.factors[0].dtype == np.float32

    def needs_float64(self, state: CpState) -> bool:
        return state.is_ill_conditioned

    def in_float64(self, state: CpState) -> CpState:
        wider = self.term.start(state.model, np.float64)
        wider.is_charged, wider.last_offer = state.is_charged, state.last_offer
        return wider

    def _row_penalty(self, state: CpState, mode: int) -> RowPenalty:
        if not self.regularizers.has_penalty:
            return RowPenalty.none(len(state.weights), self.regularizers.nonnegative[mode])
        weights = np.maximum(state.weights, max(state.least_charged, self.term.least_weight))
        columns, norm = self._columns(state), math.sqrt(self.term.source.energy)
        penalty = self.regularizers.row_penalty(mode, columns.weighted(mode, weights), norm)
        return penalty.times(state.is_charged)

    def _columns(self, state: CpState) -> ColumnNorms:
        sums = self.regularizers.column_sums(state.factors, self.term.source.rows)
        return ColumnNorms(state.lengths(), sums)


class SmallAls(Objective[CpState]):
    """For an array that fits in the cache, where Python would take most of the time.

    A sweep is one call of the core, in float64 and on one thread. It takes signs, but no penalty.
    """

    modes = (0,)  # the core updates every factor in one step

    def __init__(self, cells: Array, energy: float, nonnegative: tuple[bool, ...]) -> None:
        self._als, self._energy = _core.SmallAls(cells, nonnegative), energy
        self.last_sweeps = 0  # of the last run in the core

    def search(self, start: Kruskal, schedule: Schedule) -> CpState:
        """The best of a few starts, each of them settled."""
        thresholds = Replacement.promising_if_small, Replacement.clear_gain_if_small
        return self._in_core(
            self._als.search, start, schedule, *thresholds, *Replacement.spikes_if_small
        )

    def settle(self, start: Kruskal, schedule: Schedule) -> CpState:
        """Sweeps with momentum. They stay in the core, and stop by the loop's rule."""
        return self._in_core(self._als.settle, start, schedule)

    def _in_core(
        self, run: Callable[..., Any], start: Kruskal, schedule: Schedule, *more: float
    ) -> CpState:
        limits = schedule.max_sweeps, schedule.least_gain
        weights, factors, residual, sweeps = run(*start, *limits, *more)
        count_work(sweeps, 2 * sweeps)
        self.last_sweeps = sweeps
        return CpState(weights, factors, residual=residual)

    def update(self, state: CpState, mode: int, sweep: Sweep) -> CpState:
        weights, factors, residual = self._als.sweep(*state.model, sweep.relaxation)
        count_work(passes=2)
        return CpState(weights, factors, residual=residual)

    def score(self, state: CpState) -> Score:
        """The core measures a tiny residual entry by entry, so this shows gains to the end."""
        left = state.residual
        if left == math.inf:
            return Score()
        scale = max(min(left, self._energy - left), 0.0)
        return Score(-left, scale, math.sqrt(max(left, 0.0) / self._energy), state.weights)
