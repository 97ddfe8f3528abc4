"""Least squares for Tucker on data with gaps: on the observations, or on an imputed array."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._base.types import Array
from .._models.tucker.algebra import TuckerFactors
from .._numerics.balancing import balanced
from .._numerics.linalg import (
    cast,
    compressed,
    cross,
    energy,
    fibres,
    mode_product,
    multi_product,
    qr,
    transposed,
    unfolded,
)
from .._problem.tucker import TuckerState
from .._runtime.random import Random
from .._runtime.steps import count_work
from .._sources.memory.observed import Observations
from .._sources.memory.observed_rows import core_gradient, tucker_rows
from .convergence import Score
from .loop import Objective, Sweep


class _Tuning:
    core_steps = 2  # of conjugate gradients in a sweep. Each is a pass over the observations
    float32_error = 1e-3  # under this error, sweeps of an imputed array are made in float64
    spare_columns = 5  # of the subspace iteration that finds their start


class ObservedTucker(Objective[TuckerState]):
    """With a ridge on the core and the factors. The model is of the data divided by its norm."""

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
        for _ in range(_Tuning.core_steps):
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


@dataclass
class Imputed:
    parts: TuckerFactors  # with orthonormal factors
    filled: Array  # the data, with the model's values in its gaps
    before: Array  # the same, a sweep earlier
    squares: float  # the squared relative error
    streak: int = 0  # sweeps since the momentum was last reset


class ImputingTucker(Objective[Imputed]):
    """Fills the gaps from the model, and sweeps as in HOOI. `array` has a norm of 1, and 0 in gaps.

    That is expectation-maximisation. With Nesterov's momentum on the fill it needs a few times the
    sweeps of least squares on the observations, each of which costs far less.
    """

    modes = (0,)  # one step updates every factor

    def __init__(self, array: Array, is_gap: Array) -> None:
        self._exact, self._is_gap, self._copies = array, is_gap, dict[type, tuple[Array, Array]]()

    def _data(self, dtype: type) -> tuple[Array, Array]:
        """The array, and 1 in each observed cell."""
        if dtype not in self._copies:
            self._copies = {dtype: (self._exact.astype(dtype), (~self._is_gap).astype(dtype))}
        return self._copies[dtype]

    def fresh(self, ranks: dict[int, int], random: Random) -> TuckerFactors:
        """ST-HOSVD by subspace iteration, of the array with the mean in its gaps."""
        array, seen = self._data(np.float32)
        core = array + (1 - seen) * np.float32(self._exact.sum() / np.count_nonzero(seen))
        factors: list[Array | None] = [None] * core.ndim
        for mode, rank in ranks.items():
            matrix = unfolded(core, mode)
            basis = random.child(mode).normal(
                len(matrix), min(rank + _Tuning.spare_columns, len(matrix))
            )
            for _ in range(2):
                basis = qr(matrix @ (matrix.T @ basis.astype(np.float32)))[0]
            wide = mode_product(core, basis.T.astype(np.float32), mode)
            axes = np.linalg.eigh(cross(*[fibres(wide, mode)] * 2))[1][:, ::-1][:, :rank]
            factors[mode], core = basis @ axes, mode_product(wide, axes.T.astype(np.float32), mode)
        return TuckerFactors(core, factors)

    def start(self, parts: TuckerFactors, dtype: type = np.float32) -> Imputed:
        parts = TuckerFactors(parts.core.astype(dtype), cast(parts.factors, dtype))
        (array, seen), filled = self._data(dtype), multi_product(*parts)
        residuals = array - filled
        residuals *= seen
        filled += residuals
        squares = float(np.einsum("ij,ij->i", *[unfolded(residuals, 0)] * 2).sum(dtype=float))
        return Imputed(parts, filled, filled, squares)

    def update(self, model: Imputed, mode: int, step: Sweep) -> Imputed:
        ahead = model.filled - model.before
        ahead *= model.streak / (model.streak + 3)
        ahead += model.filled
        found = self._swept(model.parts, ahead)
        if found.squares > model.squares and model.streak:
            return self._swept(model.parts, model.filled)
        found.before, found.streak = model.filled, model.streak + 1
        return found

    def _swept(self, parts: TuckerFactors, array: Array) -> Imputed:
        """A power step on each factor."""
        factors, waiting = list(parts.factors), transposed(parts.factors)
        for mode, factor in compressed(parts.factors):
            waiting[mode] = None
            matrix = unfolded(multi_product(array, waiting), mode)
            factors[mode] = basis = qr(matrix @ np.linalg.qr(matrix.T @ factor).Q)[0]
            array = mode_product(array, basis.T.astype(array.dtype), mode)
        count_work(passes=3)
        return self.start(TuckerFactors(array, factors), array.dtype.type)

    def score(self, model: Imputed) -> Score:
        squares, error = model.squares, math.sqrt(model.squares)
        return Score(-squares, max(min(squares, 1 - squares), 0.0), error, np.array([error]))

    def is_float32(self, model: Imputed) -> bool:
        return model.filled.dtype == np.float32

    def needs_float64(self, model: Imputed) -> bool:
        return self.is_float32(model) and model.squares < _Tuning.float32_error**2

    def in_float64(self, model: Imputed) -> Imputed:
        return self.start(model.parts, np.float64)
