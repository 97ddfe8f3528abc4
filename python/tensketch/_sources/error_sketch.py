"""Estimating a model's error without the data."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._base.types import Array, Factors
from .._numerics.hashing import TensorHash
from .._numerics.linalg import energy
from .._numerics.row_kronecker import fourier_design, fourier_target, parseval_weights
from .._runtime.random import Random

# An error's relative standard deviation is then about 1 / sqrt(2 * 4096), or 1.1%.
ERROR_SKETCH_SIZE = 4096
# An estimate must be this far under a target: about three of its standard deviations.
ESTIMATE_MARGIN = 0.96


def error_hash(seed: int) -> TensorHash:
    """Independent of every map that a model is fitted with."""
    return TensorHash(Random(seed).named("error"), ERROR_SKETCH_SIZE)


class ErrorSketch(NamedTuple):
    """A TensorSketch of the whole tensor. A model's sketch follows from its factors, by FFT."""

    hash: TensorHash
    values: Array
    slices: Sequence[Array] | None = None  # those that a model has rows for, if not all
    unseen: float = 0.0  # the energy of a part of the data that is in no sketch and no model

    def rows(self, mode: int, count: int) -> Array:
        return np.arange(count) if self.slices is None else self.slices[mode]

    def error(self, core: Array, factors: Factors) -> float:
        """The relative error of a float64 model at the scale of `values`."""
        spectra = []
        for mode, (factor, rank) in enumerate(zip(factors, core.shape, strict=True)):
            matrix = np.eye(rank) if factor is None else factor
            spectra.append(self.hash.spectra(mode, self.rows(mode, len(matrix)), matrix))
        return self._distance(fourier_design(spectra, self.hash.size).times(core))

    def error_of_spectrum(self, spectrum: Array) -> float:
        """Likewise, from the Fourier transform of any model's sketch."""
        return self._distance(spectrum * parseval_weights(self.hash.size))

    def _distance(self, weighted: Array) -> float:
        lost, total = energy(np.abs(fourier_target(self.values) - weighted)), energy(self.values)
        lost, total = lost + self.unseen, total + self.unseen
        return math.sqrt(lost / total) if total else math.inf if lost else 0.0
