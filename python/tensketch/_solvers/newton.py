"""CP under any loss and any constraints: a damped Newton step on each factor in turn.

Where a factor is constrained, its step is found by ADMM, as in Huang, Sidiropoulos and Liavas, "A
Flexible and Efficient Algorithmic Framework for Constrained Matrix and Tensor Factorization".
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._base.types import Array
from .._models.cp.algebra import Kruskal
from .._numerics.row_solves import RowPenalty, exact_rows
from .._problem.quadratics import Quadratic
from .._problem.regularizers import Regularizers
from .._problem.state import CpState
from .._problem.terms import SmoothTerm
from .convergence import Score
from .loop import Objective, Sweep


class _Tuning(NamedTuple):
    admm_rounds: int = 10  # for each update of a constrained factor
    # A step is tried with each of these in turn, as a fraction of the curvature, until it gains.
    dampings: tuple[float, ...] = 1e-9, 1.0, 8.0, 64.0, 1e3, 1e5


_TUNING = _Tuning()


class Newton(Objective[CpState]):
    """All in float64. A step is damped and not shortened, so it still meets the constraints."""

    def __init__(self, term: SmoothTerm, regularizers: Regularizers) -> None:
        self._term, self._regularizers, self.modes = term, regularizers, regularizers.free_modes
        self._norm = math.sqrt(term.energy)

    def start(self, model: Kruskal) -> CpState:
        """Each column takes the sign that suits its constraints, and is projected on them."""
        state, regularizers = CpState.of(model, np.float64), self._regularizers
        state.weights = np.maximum(state.weights, 1e-3 * self._norm)
        for mode in sorted(self.modes, key=lambda mode: mode == regularizers.sign_mode):
            factor = state.factors[mode]
            if mode != regularizers.sign_mode:
                misses = [np.square(self._met(f, mode) - f).sum(axis=0) for f in (factor, -factor)]
                signs = np.where(misses[1] < misses[0], -1.0, 1.0)
                factor = factor * signs
                state.factors[regularizers.sign_mode] = (
                    state.factors[regularizers.sign_mode] * signs
                )
            # A column that the projection would erase is given up for an even one.
            is_erased = ~self._met(factor, mode).any(axis=0)
            factor = self._met(np.where(is_erased, len(factor) ** -0.5, factor), mode)
            self._set(state, mode, factor * self._units(state, mode))
        return state

    def update(self, state: CpState, mode: int, sweep: Sweep) -> CpState:
        quadratic, units = self._term.quadratic(state.model, mode), self._units(state, mode)
        columns = self._regularizers.column_norms(state.factors).weighted(mode, state.weights)
        penalty = self._regularizers.row_penalty(mode, columns, self._norm)
        # The constraints see the factor in units of `weights / units`, for data of norm 1.
        inner = state.weights / units
        old = state.factors[mode] * units
        local = quadratic.pulled_to(0.0, penalty.ridge).in_units(inner)
        diagonal = np.diagonal(local.grams, axis1=-2, axis2=-1)
        diagonal = diagonal + 1e-6 * (diagonal.mean() or 1.0)

        def prox(factor: Array, strength: float) -> Array:
            if penalty.l1.any():
                shrunk = np.abs(factor) - penalty.l1 * inner / strength
                factor = np.sign(factor) * np.maximum(shrunk, 0)
            return self._met(factor, mode, self._term.energy / strength)

        best = self._measured(state, mode, old, quadratic)
        is_free = not (self._regularizers.constraints_of(mode) or penalty.l1.any())
        for damping in _TUNING.dampings:
            damped = local.pulled_to(old, damping * diagonal)
            new = damped.solver()(damped.right) if is_free else _admm(damped, old, prox)
            if (found := self._measured(state, mode, new, quadratic))[0] <= best[0]:
                best = found
                break
        total, state = best
        if all(map(self._regularizers.fixes_scale, self.modes)):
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
        if self._regularizers.fixes_scale(mode):
            state.factors[mode] = factor
            return
        lengths = np.linalg.norm(factor, axis=0)
        is_lost = lengths < 1e-15  # it keeps its column with next to no weight, and can come back
        state.factors[mode] = np.where(is_lost, state.factors[mode], factor / (lengths + is_lost))
        state.weights = np.maximum(lengths, 1e-15) * self._norm

    def _units(self, state: CpState, mode: int) -> Array:
        """What a factor's columns are multiplied by, for its constraints to see."""
        is_as_it_is = self._regularizers.fixes_scale(mode)
        return np.ones_like(state.weights) if is_as_it_is else state.weights / self._norm

    def _met(self, factor: Array, mode: int, step: float = 1e-12) -> Array:
        for constraint in self._regularizers.constraints_of(mode):
            found = np.asarray(constraint.prox(factor, step), np.float64)
            if found.shape != factor.shape or not np.isfinite(found).all():
                raise ValueError(
                    f"the constraint {constraint.name} must return finite values in the factor's "
                    f"shape, {factor.shape}"
                )
            factor = found
        return factor

    def _penalty(self, state: CpState) -> float:
        regularizers = self._regularizers
        columns = regularizers.column_norms(state.factors).weighted(0, state.weights)
        return regularizers.penalty(columns, self._norm) + self._term.energy * sum(
            constraint.value(state.factors[mode] * self._units(state, mode))
            for mode in self.modes
            for constraint in regularizers.others[mode]
        )


def _admm(quadratic: Quadratic, old: Array, prox: Callable[[Array, float], Array]) -> Array:
    """The multipliers start at the gradient, so that a solution is a fixed point."""
    strength = float(np.diagonal(quadratic.grams, axis1=-2, axis2=-1).mean())
    solve = quadratic.pulled_to(0.0, np.full(old.shape[1], strength)).solver()
    met, multipliers = old, (quadratic.right - quadratic.times(old)) / strength
    for _ in range(_TUNING.admm_rounds):
        free = solve(quadratic.right + strength * (met - multipliers))
        met = prox(free + multipliers, strength)
        multipliers += free - met
    return met


def _reweighted(state: CpState, mode: int, quadratic: Quadratic) -> CpState:
    """With the best weights, for a model in which no factor is free to change them."""
    factor = state.factors[mode]
    normal = (factor[:, :, None] * factor[:, None] * quadratic.grams).sum(axis=0)
    right = (factor * quadratic.right).sum(axis=0, keepdims=True)
    weights = exact_rows(right, normal, RowPenalty.none(len(normal), nonnegative=True))[0]
    return CpState(np.maximum(weights, 1e-15 * state.weights.max()), state.factors)
