"""A penalty on roughness."""

import numpy as np

from .._base.checks import check_real
from .._base.types import Array
from ._constraint import Constraint

# The strengths among which cross-validation chooses, from next to none to a straight line.
_STRENGTHS = np.logspace(-4, 9, 53)


class Smooth(Constraint):
    """Penalises each column's squared second differences, as Whittaker's smoother does.

    The slices must be in order and evenly spaced. One with no observation is interpolated.

    Args:
        strength: It smooths over about `strength ** 0.25` slices on each side, or over more where
            most cells are missing. By default each column gets its own, by generalised
            cross-validation on the fit without it.

    Example:
        >>> ts.constraints.Smooth(1e9).prox(np.array([[0.0], [3.0], [0.0]]), 1).ravel().round(3)
        array([1., 1., 1.])
    """

    name = "smooth"
    by_column = True
    fixes_sign = False

    def __init__(self, strength: float | None = None) -> None:
        if strength is not None and check_real(strength, "strength") < 0:
            raise ValueError(f"strength must not be negative, but it is {strength}")
        self.strength = strength

    def adapted(self, factor: Array, step: float) -> "Smooth":
        if self.strength is not None:
            return self
        # The cosine transform nearly diagonalises the penalty (Garcia, "Robust Smoothing of
        # Gridded Data in One and Higher Dimensions with Missing Values").
        from scipy.fft import dct

        side, energies = len(factor), np.square(dct(factor, axis=0)).sum(axis=1)
        bends = np.square(np.sin(np.pi / 2 / side * np.arange(side)) ** 2 * 4)
        removed = bends + 1 / _STRENGTHS[:, None]
        freedoms = np.divide(bends, removed, out=removed).sum(axis=1)
        scores = np.square(removed, out=removed) @ energies / (freedoms**2 + 1e-300)
        return Smooth(float(_STRENGTHS[scores.argmin()]) / step)

    def value(self, factor: Array) -> float:
        bends = np.diff(factor, 2, axis=0)
        return (self.strength or 0.0) * float(np.vdot(bends, bends)) / 2

    def prox(self, factor: Array, step: float) -> Array:
        from scipy.linalg.lapack import dpbsv

        if len(factor) < 3:
            return factor
        # I + λ DᵀD, as its three upper bands. Past 10¹² rounding would swamp the identity.
        bands, strength = np.zeros((3, len(factor))), min(step * (self.strength or 0.0), 1e12)
        bands[0, 2:] = strength
        bands[1, 1:] = np.convolve(bands[0, 2:], [-2, -2])
        bands[2] = 1 + np.convolve(bands[0, 2:], [1, 4, 1])
        return dpbsv(bands, factor)[1]
