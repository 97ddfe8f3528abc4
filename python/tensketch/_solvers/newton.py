"""CP under any loss and any constraints: a Newton step on each factor in turn."""

import math
from collections.abc import Callable, Iterator

import numpy as np

from .._base.types import Array
from .._models.cp.algebra import Kruskal
from .._numerics.row_solves import RowPenalty, exact_rows
from .._problem.entry_losses import EntryLoss
from .._problem.factor_constraints import EVERY_COLUMN, FactorConstraints
from .._problem.regularizers import Regularizers
from .._problem.terms import CpState, Quadratic, SmoothTerm
from .convergence import Score
from .loop import Objective, Sweep

# From some columns, their curvatures and their places in the factor, to the columns' proximal step.
Prox = Callable[[Array, Array, slice], Array]


class _Tuning:
    """Set with `python bench/run.py constraints`."""

    hals_rounds = 2  # for each update of a constrained factor
    admm_rounds = 10
    # A step is tried with each of these in turn, as a fraction of the curvature, until it gains.
    dampings = 1e-9, 1.0, 8.0, 64.0, 1e3, 1e5


def damped_steps(
    quadratic: Quadratic, old: Array, prox: Prox | None, by_column: bool
) -> Iterator[Array]:
    """The best new factor, and then ones that stay ever closer to the old.

    Constraints are met by HALS, with an exact proximal step on each column, where the rows share
    one Gram matrix. Otherwise they are met by ADMM, as in Huang, Sidiropoulos and Liavas, "A
    Flexible and Efficient Algorithmic Framework for Constrained Matrix and Tensor Factorization".
    """
    curvatures = quadratic.curvatures()
    curvatures = curvatures + 1e-6 * (curvatures.sum() / curvatures.size or 1.0)
    for damping in _Tuning.dampings:
        damped = quadratic.pulled_to(old, damping * curvatures)
        if prox is None:
            yield damped.solver()(damped.right)
        elif by_column and damped.grams.ndim == 2:
            yield _hals(damped, old, prox)
        else:
            yield admm(damped, old, prox, by_column)


def _hals(quadratic: Quadratic, old: Array, prox: Prox) -> Array:
    new, (gram, right, _) = old.copy(), quadratic
    for r in list(range(len(gram))) * _Tuning.hals_rounds:
        one = slice(r, r + 1)
        target = new[:, one] + (right[:, one] - new @ gram[:, one]) / gram[r, r]
        new[:, one] = prox(target, gram[r, one], one)
    return new


def admm(quadratic: Quadratic, old: Array, prox: Prox, by_column: bool) -> Array:
    """The multipliers start at the gradient, so that a solution is a fixed point."""
    strengths = np.atleast_2d(quadratic.curvatures()).mean(axis=0)
    strengths = strengths if by_column else np.full_like(strengths, strengths.mean())
    solve = quadratic.pulled_to(0.0, strengths).solver()
    met, multipliers = old, (quadratic.right - quadratic.times(old)) / strengths
    for _ in range(_Tuning.admm_rounds):
        free = solve(quadratic.right + strengths * (met - multipliers))
        met = prox(free + multipliers, strengths, EVERY_COLUMN)
        multipliers += free - met
    return met


class Newton(Objective[CpState]):
    """All in float64. A step is damped and not shortened, so it still meets the constraints.

    A factor is solved for as its constraints see it: as it is if they fix its scale, and otherwise
    with each column at the size of its term, for data of norm 1.
    """

    def __init__(self, term: SmoothTerm, regularizers: Regularizers) -> None:
        self._term, self._regularizers, self.modes = term, regularizers, regularizers.free_modes
        self._norm = math.sqrt(term.energy)
        self._constraints = {
            m: FactorConstraints(regularizers.constraints_of(m)) for m in self.modes
        }

    def start(self, model: Kruskal) -> CpState:
        """Each column takes the sign and the scale that suit its constraints, and meets them."""
        state = CpState.of(model, np.float64)
        state.weights = np.maximum(state.weights, 1e-3 * self._norm)
        # A term keeps its sign if an even number of its columns are negated.
        costs = np.array(
            [self._constraints[m].cost_of_negating(state.factors[m]) for m in self.modes]
        )
        is_negated = costs < 0
        odd = np.flatnonzero(is_negated.sum(axis=0) % 2)
        is_negated[np.abs(costs[:, odd]).argmin(axis=0), odd] ^= True
        for mode, flags in zip(self.modes, is_negated, strict=True):
            state.factors[mode] = np.where(flags, -state.factors[mode], state.factors[mode])
        for mode, constraints in self._constraints.items():
            sizes, factor = self._sizes(state, mode), state.factors[mode]
            if self._regularizers.others[mode]:
                quadratic = self._term.quadratic(state.model, mode).in_units(state.weights / sizes)
                factor = constraints.adapt(
                    factor, sizes, quadratic.curvatures() / self._term.energy
                )
            factor, scales = constraints.nearest(factor)
            state.weights = state.weights / scales
            self._set(state, mode, factor if constraints.fixes_scale else factor * sizes)
        return state

    def update(self, state: CpState, mode: int, sweep: Sweep) -> CpState:
        constraints, sizes = self._constraints[mode], self._sizes(state, mode)
        units = np.ones_like(sizes) if constraints.fixes_scale else sizes
        inner, old = state.weights / units, state.factors[mode] * units
        quadratic, penalty = self._term.quadratic(state.model, mode), self._row_penalty(state, mode)
        local = quadratic.pulled_to(0.0, penalty.ridge).in_units(inner)
        thresholds, has_l1 = penalty.l1 * inner, penalty.l1.any()

        def prox(part: Array, strengths: Array, columns: slice) -> Array:
            if has_l1:
                part = np.sign(part) * np.maximum(abs(part) - thresholds[columns] / strengths, 0)
            return constraints.prox(part, self._term.energy / strengths, sizes / units, columns)

        best = self._measured(state, mode, None, quadratic)
        for new in damped_steps(
            local, old, prox if constraints or has_l1 else None, constraints.by_column
        ):
            if (found := self._measured(state, mode, new, quadratic))[0] <= best[0]:
                best = found
                break
        total, state = best
        if all(own.fixes_scale for own in self._constraints.values()):
            found = self._measured(_reweighted(state, mode, quadratic), mode, None, quadratic)
            state = found[1] if found[0] <= total else state
        return state

    def score(self, state: CpState) -> Score:
        if state.residual == math.inf:
            return Score()
        loss, total = state.residual / 2 + self._penalty(state), self._term.energy
        error = math.sqrt(max(1 - state.explained / total, 0.0))
        scale = max(min(loss, abs(self._term.null_loss - loss)), 0.0)
        # The loop judges rounding by the size of the value, and a loss rounds as the energy does.
        return Score(-loss - total, scale, error, state.weights)

    def _measured(
        self, state: CpState, mode: int, factor: Array | None, near: Quadratic
    ) -> tuple[float, CpState]:
        """What is minimised, and the state, with a new factor as the constraints see it."""
        new = CpState(state.weights, list(state.factors))
        if factor is not None:
            self._set(new, mode, factor)
        factors = [f * new.weights if m == mode else f for m, f in enumerate(new.factors)]
        with np.errstate(all="ignore"):  # a step that leaves the loss's domain is just refused
            loss, squares = self._term.measure(factors, mode, near)
        new.residual, new.explained = 2 * loss, self._term.energy - squares
        return loss + self._penalty(new), new

    def _set(self, state: CpState, mode: int, factor: Array) -> None:
        if self._constraints[mode].fixes_scale:
            state.factors[mode] = factor
            return
        lengths = np.sqrt(np.einsum("ir,ir->r", factor, factor))
        is_lost = lengths < 1e-15  # it keeps its column with next to no weight, and can come back
        state.weights = state.weights * np.maximum(lengths, 1e-15) / self._sizes(state, mode)
        state.factors[mode] = np.where(is_lost, state.factors[mode], factor / (lengths + is_lost))

    def _sizes(self, state: CpState, mode: int) -> Array:
        """What a factor's columns are multiplied by to have the sizes of their terms."""
        sizes = state.weights / self._norm
        for other, factor in enumerate(state.factors):
            if other != mode and (other not in self.modes or self._constraints[other].fixes_scale):
                sizes = sizes * np.sqrt(np.einsum("ir,ir->r", factor, factor) + 1e-60)
        return sizes

    def _row_penalty(self, state: CpState, mode: int) -> RowPenalty:
        """A penalty on another factor grows with the terms' sizes, so here it acts as a ridge."""
        regularizers, penalty = self._regularizers, RowPenalty.none(len(state.weights))
        if regularizers.has_penalty:
            columns = regularizers.column_norms(state.factors).weighted(mode, state.weights)
            penalty = regularizers.row_penalty(mode, columns, self._norm)
        for other, own in self._constraints.items():
            if other != mode and own.has_penalty:
                slopes = own.slopes(state.factors[other], self._sizes(state, other))
                energies = np.square(state.factors[mode] * state.weights).sum(axis=0) + 1e-300
                penalty.ridge[:] += self._term.energy * slopes / energies
        return penalty

    def _penalty(self, state: CpState) -> float:
        regularizers, total = self._regularizers, 0.0
        if regularizers.has_penalty:
            columns = regularizers.column_norms(state.factors).weighted(0, state.weights)
            total = regularizers.penalty(columns, self._norm)
        return total + self._term.energy * sum(
            own.values(state.factors[mode], self._sizes(state, mode)).sum()
            for mode, own in self._constraints.items()
            if own.has_penalty
        )


def _reweighted(state: CpState, mode: int, quadratic: Quadratic) -> CpState:
    """With the best weights, for a model in which no factor is free to change them."""
    normal, right, _ = quadratic.of_weights(state.factors[mode])
    weights = exact_rows(right, normal, RowPenalty.none(len(normal), nonnegative=True))[0]
    return CpState(np.maximum(weights, 1e-15 * state.weights.max()), state.factors)


class FisherScoring(Objective[CpState]):
    """Row by row, where only signs and penalties act. In the data's units, with unit columns.

    The history is the fraction that is left of a constant's loss.
    """

    rounds = 30  # of coordinate descent in a row's step, where a sign or an L1 term binds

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
        rows, loss = self._term.stepped(factors, mode, penalty, self.rounds, sweep.relaxation)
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
        self._most_scale = term.most_scale * term.unit

    def score(self, state: CpState) -> Score:
        found = super().score(state)
        share = max(-found.value - self._term.energy, 0.0) / (self._term.null_loss or 1.0)
        return found._replace(scale=min(found.scale, self._most_scale), error=share)
