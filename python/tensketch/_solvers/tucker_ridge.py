"""Least squares for Tucker on complete data, with a ridge on the core and the factors."""

import functools
import math

import numpy as np

from .._models.tucker.algebra import TuckerFactors, orthonormalized
from .._numerics.balancing import balanced, balanced_model
from .._numerics.linalg import compressed, energy, fibres, multi_product, times, transposed
from .._problem.tucker import TuckerState
from .._sources.protocol import Chains
from .convergence import Score
from .loop import Objective, Sweep


class RidgedSquares(Objective[TuckerState]):
    """½‖X − G ×ₙ A⁽ⁿ⁾‖² + λ/2 (‖G‖² + Σ‖A⁽ⁿ⁾‖²).

    The model is of the data divided by its norm. It keeps each factor's Gram matrix.
    """

    def __init__(self, source: Chains, modes: list[int], ridge: float) -> None:
        self._source, self.modes, self._ridge = source, modes, ridge
        self._norm = math.sqrt(source.energy)

    def start(self, parts: TuckerFactors) -> TuckerState:
        """From a model with orthonormal factors, at the source's scale."""
        units = [None if f is None else np.eye(f.shape[1]) for f in parts.factors]
        core, small = balanced_model(parts.core / self._norm, units)
        model = TuckerState(core, list(parts.factors), math.inf)
        for (mode, basis), (_, mine) in zip(*map(compressed, (parts.factors, small)), strict=True):
            model.factors[mode], model.kept[mode] = times(basis, mine), mine.T @ mine
        return model

    def finish(self, model: TuckerState) -> TuckerFactors:
        return orthonormalized(model.core * self._norm, model.factors, self._source.rows)

    def update(self, model: TuckerState, mode: int, step: Sweep) -> TuckerState:
        # A⁽ⁿ⁾ (G₍ₙ₎ (⊗ A⁽ᵐ⁾ᵀA⁽ᵐ⁾) G₍ₙ₎ᵀ + λI) = X₍ₙ₎ (⊗ A⁽ᵐ⁾) G₍ₙ₎ᵀ, both over m ≠ n.
        others = [
            None if other == mode else model.kept.get(other) for other in range(model.core.ndim)
        ]
        normal = fibres(model.core, mode).T @ fibres(multi_product(model.core, others), mode)
        inverse = np.linalg.pinv(normal + self._ridge * np.eye(len(normal)), hermitian=True)
        product = self._source.contract(model.factors, model.core, mode)
        basis, triangle = self._source.rows(mode).qr(times(product, inverse / self._norm))
        model.core, small = balanced(model.core, triangle, mode)
        model.factors[mode], model.kept[mode] = times(basis, small), small.T @ small
        return model

    def sweep(self, model: TuckerState, step: Sweep) -> TuckerState:
        model = super().sweep(model, step)
        # (⊗ A⁽ⁿ⁾ᵀA⁽ⁿ⁾ + λI) vec G = vec(X ×ₙ A⁽ⁿ⁾ᵀ), which the Grams' eigenvectors make diagonal.
        target = self._source.project(model.factors) / self._norm
        pairs = {mode: np.linalg.eigh(gram) for mode, gram in model.kept.items()}
        values = [np.abs(pairs[m][0]) if m in pairs else np.ones(1) for m in range(target.ndim)]
        diagonal = functools.reduce(np.multiply.outer, values)
        axes = [pairs[m][1] if m in pairs else None for m in range(target.ndim)]
        target = multi_product(target, transposed(axes))
        core = target / (diagonal + self._ridge)
        model.squares = 1 - float(np.vdot(core, 2 * target - diagonal * core))
        model.core = multi_product(core, axes)
        return model

    def score(self, model: TuckerState) -> Score:
        size = energy(model.core) + sum(np.trace(gram) for gram in model.kept.values())
        score = Score.of_energy(1 - model.squares - self._ridge * size, 1.0)
        return score._replace(error=math.sqrt(max(model.squares, 0.0)))
