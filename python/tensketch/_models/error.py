"""The distance from any model to the data."""

import math
from collections.abc import Sequence
from typing import Protocol, Self

import numpy as np

from .._hashing import TensorHash
from .._sources.protocol import ModelBlocks, Source
from .._types import Array

# A difference of squared norms resolves no error below about the root of float64's precision.
ERROR_FLOOR = 3e-8
# Below this error, that difference has fewer than six good digits, so entries are compared.
DIRECT_BELOW = 1e-4


class Form(Protocol):
    """A model's arrays in float64, with no claim that they are normalised."""

    def energy(self) -> float:
        """The squared norm."""

    def on_rows(self, mode: int, rows: Array) -> Self:
        """The model of some slices."""

    def inner(self, source: Source) -> float:
        """The inner product with the data, for a model of the source's slices."""

    def block(self, rows: Sequence[slice | Array]) -> Array:
        """Some slices of each mode, rebuilt."""

    def spectrum(self, hash: TensorHash) -> Array:
        """The Fourier transform of the model's TensorSketch."""


def resolved_error(source: Source, inside: float, outside: float, blocks: ModelBlocks) -> float:
    """The relative error, from the squared distance on the source's slices and off them."""
    error = math.sqrt((max(inside, 0.0) + outside) / source.energy)
    if error >= DIRECT_BELOW:
        return error
    direct = source.residual(blocks)
    if direct is None:
        return max(error, ERROR_FLOOR)
    return math.sqrt((direct + outside) / source.energy)


def error_on_slices(
    source: Source, form: Form, outside: float = 0.0, inner: float | None = None
) -> float:
    """The error of a model of the source's slices, at its scale."""
    if source.error_sketch is not None:
        return source.error_sketch.error_of_spectrum(form.spectrum(source.error_sketch.hash))
    inner = form.inner(source) if inner is None else inner
    return resolved_error(source, source.energy - 2 * inner + form.energy(), outside, form.block)


def error_of_whole(source: Source, form: Form) -> float:
    """The error of a model of all the tensor's slices, at the source's scale."""
    if source.energy == 0:
        return math.inf if form.energy() > 0 else 0.0
    outside = 0.0  # a sum with no cancellation
    for mode, side in enumerate(source.shape):
        if source.extents[mode] < side:
            slices = source.slices(mode)
            outside += form.on_rows(mode, np.delete(np.arange(side), slices)).energy()
            form = form.on_rows(mode, slices)
    return error_on_slices(source, form, outside)
