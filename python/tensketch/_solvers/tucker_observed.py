"""Least squares for Tucker on the observed entries, with a ridge on the core and the factors."""

import functools
import math
from collections.abc import Callable

import numpy as np

from .._base.types import Array
from .._numerics.balancing import balanced
from .._numerics.linalg import compressed, energy, multi_product, transposed
from .._problem.tucker import TuckerState
from .._sources.memory.observed import Observations
from .._sources.memory.observed_rows import core_gradient, tucker_rows
from .convergence import Score
from .loop import Objective, Sweep

# Steps of conjugate gradients on the core in a sweep. Each is a pass over the observations.
_CORE_STEPS = 2


class ObservedTucker(Objective[TuckerState]):
    """The model is of the data divided by its norm, and its factors are not orthonormal."""

    def __init__(self, source: Observations, modes: list[int], ridge: float) -> None:
        self._source, self.modes, self._ridge = source, modes, ridge
        self._norm = math.sqrt(source.energy)

    def update(self, model: TuckerState, mode: int, step: Sweep) -> TuckerState:
        # aᵢ = argmin ‖Hᵢ a − xᵢ‖² + λ ‖a‖², over the observations xᵢ of slice i.
        core, ridge = model.core * self._norm, self._ridge * self._source.energy
        factor = tucker_rows(self._source, core, model.factors, mode, ridge, step.relaxation)
        rows = self._source.rows(mode)
        model.core, model.factors[mode] = balanced(model.core, factor, mode, rows)
        return model

    def sweep(self, model: TuckerState, step: Sweep) -> TuckerState:
        return self.with_better_core(super().sweep(model, step))

    def with_better_core(self, model: TuckerState) -> TuckerState:
        """Some steps of conjugate gradients on (PᵀP + λ) g = Pᵀx, where P g are the predictions."""
        source, core, ridge = self._source, model.core, self._ridge
        squares, slope = core_gradient(source, core, model.factors, 1 / self._norm)
        loss, slope = squares + ridge * energy(core), slope - ridge * core
        precondition = self._preconditioner(model)
        direction, previous = np.zeros_like(core), math.inf
        for _ in range(_CORE_STEPS):
            eased = precondition(slope)
            size = float(np.vdot(slope, eased))
            direction = eased + size / previous * direction
            moved, back = core_gradient(source, direction, model.factors, 0.0)
            curvature = moved + ridge * energy(direction)
            if not (size > 0 and curvature > 0):
                break
            length = size / curvature
            core, slope = core + length * direction, slope + length * (back - ridge * direction)
            loss, previous = loss - length * size, size
        return TuckerState(core, model.factors, max(loss - ridge * energy(core), 0.0))

    def _preconditioner(self, model: TuckerState) -> Callable[[Array], Array]:
        """Were the indices of an observation independent, PᵀP would be count · ⊗ₙ AₙᵀDₙAₙ, where Dₙ
        has each slice's fraction of the observations."""
        source, spectra, axes = self._source, [], list[Array | None]()
        for mode, factor in enumerate(model.factors):
            fractions = source.counts(mode) / source.mass
            values, vectors = fractions, None
            if factor is not None:
                gram = source.rows(mode).cross(factor * fractions[:, None], factor)
                values, vectors = np.linalg.eigh(gram)
            spectra.append(np.maximum(values, 1e-8 * values.max()))
            axes.append(vectors)
        diagonal = source.mass * functools.reduce(np.multiply.outer, spectra) + self._ridge + 1e-200
        return lambda slope: multi_product(multi_product(slope, transposed(axes)) / diagonal, axes)

    def score(self, model: TuckerState) -> Score:
        if math.isnan(model.squares):
            return Score()
        size = energy(model.core)
        for mode, factor in compressed(model.factors):
            size += energy(self._source.rows(mode).column_lengths(factor))
        # The error itself goes on showing progress where 1 − error² cannot.
        error = math.sqrt(model.squares)
        loss = model.squares + self._ridge * size
        return Score(-loss, max(min(loss, 1 - loss), 0.0), error, np.array([error]))
