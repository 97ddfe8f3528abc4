"""Tucker on an array with many cells observed: fill the gaps from the model, and sweep as in HOOI.

That is expectation-maximisation. With Nesterov's momentum on the fill it needs a few times the
sweeps of least squares on the observations, each of which costs far less.
"""

import math
from dataclasses import dataclass

import numpy as np

from .._base.types import Array
from .._models.tucker.algebra import TuckerFactors
from .._numerics.linalg import (
    cast,
    compressed,
    cross,
    fibres,
    mode_product,
    multi_product,
    qr,
    transposed,
    unfolded,
)
from .._runtime.random import Random
from .._runtime.steps import count_work
from .convergence import Score
from .loop import Objective, Sweep

_FLOAT32_ERROR = 1e-3  # under this error, sweeps are made in float64
_SPARE_COLUMNS = 5  # of the subspace iteration that finds the start


@dataclass
class Imputed:
    parts: TuckerFactors  # with orthonormal factors
    filled: Array  # the data, with the model's values in its gaps
    before: Array  # the same, a sweep earlier
    squares: float  # the squared relative error
    streak: int = 0  # sweeps since the momentum was last reset


class ImputingTucker(Objective[Imputed]):
    """`array` has a norm of 1, and zeros in its gaps."""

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
            basis = random.child(mode).normal(len(matrix), min(rank + _SPARE_COLUMNS, len(matrix)))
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
        return self.is_float32(model) and model.squares < _FLOAT32_ERROR**2

    def in_float64(self, model: Imputed) -> Imputed:
        return self.start(model.parts, np.float64)
