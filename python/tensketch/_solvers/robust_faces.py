"""The sum of the faces' residual norms, for Tucker, by reweighted least squares."""

import numpy as np

from .._base.types import Array
from .._models.tucker.algebra import TuckerFactors
from .._numerics.linalg import energy
from .._sources.protocol import Faces
from .convergence import Score, implied_error
from .loop import Objective, Sweep
from .tucker_squares import power_step, projected

# A difference of energies resolves no smaller residual, as a fraction of the face's norm.
_LEAST_RESIDUAL = 3e-8


class RobustFaces(Objective[TuckerFactors]):
    """Between sweeps the model is a float64 projection. The faces' mode is not compressed."""

    def __init__(self, source: Faces, modes: list[int], faces: int) -> None:
        self._source, self.modes = source, modes
        self._others = tuple(mode for mode in range(len(source.shape)) if mode != faces)
        self._energies = source.slice_energies(faces)
        self._root_weights = np.ones(1)

    def residuals(self, model: TuckerFactors) -> Array:
        explained = np.square(model.core).sum(axis=self._others)
        return np.sqrt(np.maximum(self._energies - explained, 0))

    def _costs(self, model: TuckerFactors) -> Array:
        return np.maximum(self.residuals(model), _LEAST_RESIDUAL * np.sqrt(self._energies))

    def sweep(self, model: TuckerFactors, step: Sweep) -> TuckerFactors:
        # Σ rᵢ ≤ Σ (rᵢ² / cᵢ + cᵢ) / 2, with equality at the present residuals r = c.
        costs = self._costs(model)
        self._root_weights = np.expand_dims(
            np.where(costs > 0, costs, np.inf) ** -0.5, self._others
        )
        weighted = super().sweep(
            TuckerFactors(model.core * self._root_weights, model.factors), step
        )
        return projected(self._source, weighted.factors)

    def update(self, model: TuckerFactors, mode: int, step: Sweep) -> TuckerFactors:
        return power_step(self._source, model, mode, self._root_weights)

    def score(self, model: TuckerFactors) -> Score:
        loss = float(self._costs(model).sum())
        return Score(-loss, loss, implied_error(energy(model.core), self._source.energy))
