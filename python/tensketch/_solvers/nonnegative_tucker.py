"""Tucker with a non-negative core and factors: HALS for each factor, and ADMM for the core.

Models are of the data divided by its norm. A ridge is λ/2 (‖G‖² + Σ‖A⁽ⁿ⁾‖²), as without signs.
"""

import math
from abc import abstractmethod
from typing import Any, NamedTuple

import numpy as np

from .. import _core
from .._base.types import Array, Factors
from .._models.tucker.algebra import TuckerFactors
from .._numerics.balancing import balanced_columns
from .._numerics.linalg import compressed, cross, energy, fibres, multi_product
from .._numerics.row_solves import RowPenalty, solve_factor
from .._sources.memory.observed import Observations
from .._sources.memory.observed_rows import core_gradient, tucker_rows
from .._sources.protocol import Chains
from .loop import Moving, WithMomentum
from .tucker_squares import kronecker_eigh


class _Tuning:
    """Set with `python bench/run.py constraints`."""

    hals_rounds = 8  # for each update of a factor
    admm_rounds = 10  # for each update of the core


class Compressed(NamedTuple):
    """A Tucker model that stands in for the data, so that a sweep reads none."""

    model: TuckerFactors
    energy: float  # of the data itself

    def project(self, factors: Factors) -> Array:
        return multi_product(self.model.core, self._overlaps(factors))

    def contract(self, factors: Factors, core: Array, mode: int) -> Array:
        others = self._overlaps([None if m == mode else f for m, f in enumerate(factors)])
        small = fibres(multi_product(self.model.core, others), mode).T @ fibres(core, mode)
        return dict(compressed(self.model.factors))[mode] @ small

    def _overlaps(self, factors: Factors) -> Factors:
        pairs = zip(factors, self.model.factors, strict=True)
        return [None if f is None or basis is None else f.T @ basis for f, basis in pairs]


class NonnegativeTucker(WithMomentum):
    """Its arrays are the core, and then the factors of the compressed `modes`."""

    def __init__(self, source: Any, modes: list[int], ridge: float) -> None:
        self._source, self._norm, self._ridge = source, math.sqrt(source.energy), ridge
        self._compressed, self.nonnegative = modes, range(1 + len(modes))

    @abstractmethod
    def _factor(self, model: TuckerFactors, mode: int) -> Array:
        """A better factor."""

    @abstractmethod
    def _core(self, model: TuckerFactors) -> tuple[Array, float]:
        """A better core, and the squared relative error that it leaves."""

    def start(self, model: TuckerFactors) -> Moving:
        """From a model at the data's scale."""
        return self._with_better_core(TuckerFactors(model.core / self._norm, model.factors))

    def finish(self, state: Moving) -> TuckerFactors:
        core, factors = self._model(state.arrays)
        return TuckerFactors(core * self._norm, factors)

    def swept(self, arrays: list[Array]) -> Moving:
        model = self._model(arrays)
        for mode, old in compressed(list(model.factors)):
            # A column that has vanished stays at next to no size, so that it can come back.
            new = self._factor(model, mode)
            model.factors[mode] = np.where(new.any(axis=0), new, 1e-9 * old)
        return self._with_better_core(model)

    def _model(self, arrays: list[Array]) -> TuckerFactors:
        factors = dict(zip(self._compressed, arrays[1:], strict=True))
        return TuckerFactors(arrays[0], [factors.get(mode) for mode in range(arrays[0].ndim)])

    def _with_better_core(self, model: TuckerFactors) -> Moving:
        core, squares = self._core(model)
        core, factors = balanced_columns(core, model.factors)
        arrays = [core, *(factor for _, factor in compressed(factors))]
        return Moving(arrays, squares + self._ridge * sum(map(energy, arrays)), squares)

    def _nearer_core(self, core: Array, grams: Factors, descent: Array) -> Array:
        """Towards the least of ⟨Δ, (⊗ grams + λ) Δ⟩ / 2 − ⟨Δ, descent⟩ with core + Δ ≥ 0."""
        spectrum, axes = kronecker_eigh(grams)
        curvatures = spectrum + self._ridge
        # ADMM converges fastest at about the geometric mean of the curvatures.
        strength = math.exp(np.log(curvatures + 1e-9 * curvatures.max() + 1e-300).mean())
        divisors = np.broadcast_to(curvatures + strength, core.shape)
        return _core.nonnegative_core(core, descent, axes, divisors, strength, _Tuning.admm_rounds)

    def _step_length(self, step: Array, descent: Array, curvature: float) -> float:
        """The best one that keeps the core non-negative, as a few rounds of ADMM may overshoot."""
        curvature += self._ridge * energy(step)
        return (
            min(max(float(np.vdot(step, descent)) / curvature, 0.0), 1.0) if curvature > 0 else 0.0
        )


class OfComplete(NonnegativeTucker):
    _source: Chains | Compressed

    def _factor(self, model: TuckerFactors, mode: int) -> Array:
        # A⁽ⁿ⁾ (G₍ₙ₎ (⊗ A⁽ᵐ⁾ᵀA⁽ᵐ⁾) G₍ₙ₎ᵀ + λI) = X₍ₙ₎ (⊗ A⁽ᵐ⁾) G₍ₙ₎ᵀ, both over m ≠ n.
        core, old = model.core, dict(compressed(model.factors))[mode]
        grams = _grams([None if m == mode else f for m, f in enumerate(model.factors)])
        normal = fibres(core, mode).T @ fibres(multi_product(core, grams), mode)
        product = self._source.contract(model.factors, core, mode) / self._norm
        ones = np.ones(len(normal))
        penalty = RowPenalty(True, self._ridge * ones, 0 * ones)
        return solve_factor(
            product, normal, old, ones, ones, penalty, 1.0, _Tuning.hals_rounds
        ).factor

    def _core(self, model: TuckerFactors) -> tuple[Array, float]:
        core, grams = model.core, _grams(model.factors)
        target = self._source.project(model.factors) / self._norm
        descent = target - multi_product(core, grams) - self._ridge * core
        step = self._nearer_core(core, grams, descent) - core
        length = self._step_length(step, descent, float(np.vdot(step, multi_product(step, grams))))
        core = np.maximum(core + length * step, 0)
        return core, 1 - float(np.vdot(core, 2 * target - multi_product(core, grams)))


class OfObserved(NonnegativeTucker):
    _source: Observations

    def _factor(self, model: TuckerFactors, mode: int) -> Array:
        core, ridge = model.core * self._norm, self._ridge * self._source.energy
        return tucker_rows(self._source, core, model.factors, mode, ridge, 1.0, _Tuning.hals_rounds)

    def _core(self, model: TuckerFactors) -> tuple[Array, float]:
        # Were the indices of an observation independent, the Hessian would be count · ⊗ AₙᵀDₙAₙ,
        # where Dₙ has each slice's fraction of the observations. The step's length is exact.
        source, core, grams = self._source, model.core, list[Array | None]()
        for mode, f in enumerate(model.factors):
            shares = source.counts(mode)[:, None] * source.count ** (1 / core.ndim - 1)
            grams.append(np.diag(shares[:, 0]) if f is None else cross(f * shares, f))
        squares, slope = core_gradient(source, core, model.factors, 1 / self._norm)
        descent = slope - self._ridge * core
        step = self._nearer_core(core, grams, descent) - core
        curvature = core_gradient(source, step, model.factors, 0.0)[0]
        length = self._step_length(step, descent, curvature)
        squares += length * (length * curvature - 2 * float(np.vdot(step, slope)))
        return np.maximum(core + length * step, 0), squares


def _grams(factors: Factors) -> Factors:
    return [None if factor is None else cross(factor, factor) for factor in factors]
