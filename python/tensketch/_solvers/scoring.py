"""CP under any loss, by Fisher scoring. The history is the share of a constant's loss left."""

import math

import numpy as np

from .._models.cp.algebra import Kruskal
from .._problem.entry_losses import EntryLoss
from .._problem.regularizers import Regularizers
from .._problem.state import CpState
from .convergence import Score
from .loop import Objective, Sweep
from .newton import Newton

_ROUNDS = 30  # of coordinate descent in a row's step, where a sign or an L1 term binds


class FisherScoring(Objective[CpState]):
    """Row by row, where only signs and penalties act. In the data's units, with unit columns."""

    def __init__(self, term: EntryLoss, regularizers: Regularizers) -> None:
        self._term, self._regularizers, self.modes = term, regularizers, regularizers.free_modes
        self._norm, self._unit = math.sqrt(term.cells.energy), term.cells.energy * term.curvature

    def start(self, model: Kruskal) -> CpState:
        return CpState.of(model, np.float64)

    def update(self, state: CpState, mode: int, sweep: Sweep) -> CpState:
        factors, old = list(state.factors), state.factors[mode]
        factors[mode] = old * state.weights
        columns = self._regularizers.column_norms(factors)
        penalty = self._regularizers.row_penalty(mode, columns, self._norm, self._unit)
        rows, loss = self._term.stepped(factors, mode, penalty, _ROUNDS, sweep.relaxation)
        lengths = np.sqrt(np.einsum("ir,ir->r", rows, rows))
        is_lost = lengths == 0  # it keeps its column with no weight, and can come back
        state.factors[mode] = np.where(is_lost, old, rows / (lengths + is_lost))
        state.weights, state.residual = lengths, 2 * loss
        return state

    def score(self, state: CpState) -> Score:
        if state.residual == math.inf:
            return Score()
        term, regularizers = self._term, self._regularizers
        columns = regularizers.column_norms(state.factors).weighted(0, state.weights)
        loss = state.residual / 2 + regularizers.penalty(columns, self._norm, self._unit)
        left, null = max(loss - term.least, 0.0), term.null_loss / term.unit
        scale = min(left, abs(null - left), term.most_scale)
        return Score(-loss, scale, left / (null or 1.0), state.weights)


class ConstrainedScoring(Newton):
    """Damped steps on whole factors, for any other constraints."""

    def __init__(self, term: EntryLoss, regularizers: Regularizers) -> None:
        super().__init__(term, regularizers)
        self._energy, self._null = term.energy, term.null_loss
        self._most_scale = term.most_scale * term.unit

    def score(self, state: CpState) -> Score:
        found = super().score(state)
        share = max(-found.value - self._energy, 0.0) / (self._null or 1.0)
        return found._replace(scale=min(found.scale, self._most_scale), error=share)
