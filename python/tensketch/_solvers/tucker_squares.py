"""Least squares for Tucker, by exact passes over the data."""

from dataclasses import dataclass, field

import numpy as np

from .._base.types import Array, Factors
from .._models.tucker.algebra import TuckerFactors
from .._numerics.linalg import (
    compressed,
    energy,
    fibres,
    from_fibres,
    in_precision,
    precision_of,
    qr,
    times,
)
from .._numerics.rows import RowsOf, undivided
from .._sources.protocol import Chains
from .convergence import Score
from .loop import Objective, Sweep


def projected(source: Chains, factors: Factors) -> TuckerFactors:
    return TuckerFactors(source.project(factors), list(factors))


def in_float64(factors: Factors, rows: RowsOf = undivided) -> list[Array | None]:
    return [
        f if f is None or f.dtype == np.float64 else rows(mode).qr(in_precision(f, np.float64))[0]
        for mode, f in enumerate(factors)
    ]


def power_step(
    source: Chains,
    parts: TuckerFactors,
    mode: int,
    weights: Array | float = 1,
    relaxation: float = 1.0,
) -> TuckerFactors:
    """The best factor for `mode`, given the others and the span of the core's unfolding.

    It takes one pass over the data, and never lowers the energy explained. With `weights` along a
    mode that is not compressed, the model is one of the weighted data.
    """
    shape, factors = parts.core.shape, list(parts.factors)
    dtype, rows = precision_of(factors), source.rows(mode)
    span, old = qr(fibres(parts.core, mode).astype(dtype, copy=False))
    # A⁽ⁿ⁾ R = Y₍ₙ₎ V and C₍ₙ₎ = R Vᵀ, where Y = X ×ₘ A⁽ᵐ⁾ᵀ over m ≠ n, and V spans C₍ₙ₎'s rows.
    best = source.contract(factors, from_fibres(span, shape, mode) * weights, mode)
    if relaxation == 1:
        factors[mode], triangle = rows.qr(best)
    else:  # A⁽ⁿ⁾ spans ω Y₍ₙ₎ V + (1 − ω) A⁽ⁿ⁾ C₍ₙ₎ V, which for ω < 2 is no worse than before
        present = times(dict(compressed(factors))[mode], (1 - relaxation) * old.T)
        factors[mode] = basis = rows.qr(relaxation * best + present)[0]
        triangle = rows.cross(basis, best)
    return TuckerFactors(from_fibres(times(span, triangle.T), shape, mode), factors)


@dataclass
class Orthonormal:
    """A model with orthonormal factors, which explains the energy of its core."""

    parts: TuckerFactors
    is_projection: bool = True  # whether the core is the best one for the factors
    spares: dict[int, Array] = field(default_factory=dict)  # columns kept for the next sweep


class PowerSteps(Objective[Orthonormal]):
    def __init__(self, source: Chains, modes: list[int]) -> None:
        self._source, self.modes = source, modes

    def sweep(self, model: Orthonormal, step: Sweep) -> Orthonormal:
        if not model.is_projection:
            model.parts = projected(self._source, model.parts.factors)
        model.is_projection = False
        return super().sweep(model, step)

    def update(self, model: Orthonormal, mode: int, step: Sweep) -> Orthonormal:
        # A factor that spans its whole mode has nothing to gain.
        if model.parts.core.shape[mode] < self._source.extents[mode]:
            model.parts = power_step(self._source, model.parts, mode, relaxation=step.relaxation)
        return model

    def score(self, model: Orthonormal) -> Score:
        return Score.of_energy(energy(model.parts.core), self._source.energy)

    def is_float32(self, model: Orthonormal) -> bool:
        return precision_of(model.parts.factors) == np.float32

    def in_float64(self, model: Orthonormal) -> Orthonormal:
        parts = projected(self._source, in_float64(model.parts.factors, self._source.rows))
        return Orthonormal(parts, True, model.spares)
