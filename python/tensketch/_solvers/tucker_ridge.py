"""Least squares for Tucker on complete data, with a ridge on the core and the factors."""

import functools
import math
from dataclasses import dataclass

import numpy as np

from .._base.types import Array
from .._models.tucker.algebra import TuckerFactors
from .._numerics.balancing import balanced, balanced_model
from .._numerics.linalg import compressed, energy, fibres, mode_product, multi_product, times
from .._sources.protocol import Chains
from .convergence import Score
from .loop import Objective, Sweep


@dataclass
class Ridged:
    """A model of the data divided by its norm, whose factors share the scale with the core."""

    core: Array
    factors: list[Array | None]
    grams: list[Array | None]
    explained: float = -math.inf  # the share of the energy


class RidgedSquares(Objective[Ridged]):
    """½‖X − G ×ₙ A⁽ⁿ⁾‖² + λ/2 (‖G‖² + Σ‖A⁽ⁿ⁾‖²). A sweep has one pass more than it has modes."""

    def __init__(self, source: Chains, modes: list[int], ridge: float) -> None:
        self._source, self.modes, self._ridge = source, modes, ridge
        self._norm = math.sqrt(source.energy)

    def start(self, parts: TuckerFactors) -> Ridged:
        """From a model with orthonormal factors, at the source's scale."""
        units = [None if f is None else np.eye(f.shape[1]) for f in parts.factors]
        core, small = balanced_model(parts.core / self._norm, units)
        model = Ridged(core, list(parts.factors), list(units))
        for (mode, basis), (_, mine) in zip(*map(compressed, (parts.factors, small)), strict=True):
            model.factors[mode], model.grams[mode] = times(basis, mine), mine.T @ mine
        return model

    def finish(self, model: Ridged) -> TuckerFactors:
        """With orthonormal factors again."""
        core, factors = model.core * self._norm, list(model.factors)
        for mode, factor in compressed(model.factors):
            factors[mode], triangle = self._source.rows(mode).qr(factor)
            core = mode_product(core, triangle, mode)
        return TuckerFactors(core, factors)

    def update(self, model: Ridged, mode: int, step: Sweep) -> Ridged:
        # A⁽ⁿ⁾ (G₍ₙ₎ (⊗ A⁽ᵐ⁾ᵀA⁽ᵐ⁾) G₍ₙ₎ᵀ + λI) = X₍ₙ₎ (⊗ A⁽ᵐ⁾) G₍ₙ₎ᵀ, both over m ≠ n.
        others = [None if other == mode else gram for other, gram in enumerate(model.grams)]
        normal = fibres(model.core, mode).T @ fibres(multi_product(model.core, others), mode)
        inverse = np.linalg.pinv(normal + self._ridge * np.eye(len(normal)), hermitian=True)
        product = self._source.contract(model.factors, model.core, mode)
        basis, triangle = self._source.rows(mode).qr(times(product, inverse / self._norm))
        model.core, small = balanced(model.core, triangle, mode)
        model.factors[mode], model.grams[mode] = times(basis, small), small.T @ small
        return model

    def sweep(self, model: Ridged, step: Sweep) -> Ridged:
        model = super().sweep(model, step)
        # (⊗ A⁽ⁿ⁾ᵀA⁽ⁿ⁾ + λI) vec G = vec(X ×ₙ A⁽ⁿ⁾ᵀ), which the Grams' eigenvectors make diagonal.
        target = self._source.project(model.factors) / self._norm
        pairs = {mode: np.linalg.eigh(gram) for mode, gram in compressed(model.grams)}
        values = [np.abs(pairs[m][0]) if m in pairs else np.ones(1) for m in range(target.ndim)]
        diagonal = functools.reduce(np.multiply.outer, values)
        for mode, (_, vectors) in pairs.items():
            target = mode_product(target, vectors.T, mode)
        core = target / (diagonal + self._ridge)
        model.explained = float(np.vdot(core, 2 * target - diagonal * core))
        for mode, (_, vectors) in pairs.items():
            core = mode_product(core, vectors, mode)
        model.core = core
        return model

    def score(self, model: Ridged) -> Score:
        squares = energy(model.core) + sum(np.trace(gram) for _, gram in compressed(model.grams))
        score = Score.of_energy(model.explained - self._ridge * squares, 1.0)
        return score._replace(error=math.sqrt(max(1 - model.explained, 0.0)))
