"""The distance from any model to the data."""

import math
import sys
from collections.abc import Callable, Sequence
from typing import Protocol, Self, TypeVar

import numpy as np

from .._base.types import Array
from .._sources.linear_sketches import ErrorSketch, error_hash, whole_sketch
from .._sources.protocol import ModelBlocks, Source
from .tuning import TinyErrors

# Below this error, a difference of squared norms has under six good digits: entries are compared.
DIRECT_BELOW = 1e-4
# No sweep can see a gain below the root of float64's precision, so nothing less is claimed there.
ERROR_FLOOR = 3e-8


class Estimate(float):
    """An error that was not computed from the data. Arithmetic on it gives plain floats."""


class Sliceable(Protocol):
    """A model's arrays in float64, with no claim that they are normalised."""

    def energy(self) -> float:
        """The squared norm."""

    def on_rows(self, mode: int, rows: Array) -> Self:
        """The model of some slices."""


F = TypeVar("F", bound=Sliceable)


class Form(Sliceable, Protocol):
    def inner(self, source: Source) -> float:
        """The inner product with the data, for a model of the source's slices."""

    def block(self, rows: Sequence[slice | Array]) -> Array:
        """Some slices of each mode, rebuilt."""

    def spectrum(self, sketch: ErrorSketch) -> Array:
        """The Fourier transform of the model's TensorSketch."""


def resolved_error(
    source: Source,
    inside: float,
    outside: float,
    blocks: ModelBlocks,
    estimate: Callable[[ErrorSketch], float],
) -> float:
    """The relative error, from the squared distance on the source's slices and off them.

    It is an `Estimate` if it is too small for that distance, and the cells too many to compare.
    """
    error = math.sqrt((max(inside, 0.0) + outside) / source.energy)
    if error >= DIRECT_BELOW:
        return error
    direct = source.residual(blocks)
    if direct is not None:
        return math.sqrt((direct + outside) / source.energy)
    # A sum of many equal terms may round the same way at every one.
    if (
        error >= TinyErrors.sketched_below
        and error**2 >= 4 * source.cost.numbers * sys.float_info.epsilon
    ):
        return error
    hash, slices = error_hash(0), [source.slices(mode) for mode in range(len(source.shape))]
    sketch = ErrorSketch(hash, source.answer([whole_sketch(hash)])[0], slices)
    sketched = math.hypot(estimate(sketch), math.sqrt(outside / source.energy))
    is_confirmed = error >= TinyErrors.sketched_below and math.isclose(
        error, sketched, rel_tol=TinyErrors.agreement
    )
    return error if is_confirmed else Estimate(max(sketched, ERROR_FLOOR))


def is_estimate(source: Source, error: float) -> bool:
    return source.error_sketch is not None or isinstance(error, Estimate)


def error_on_slices(
    source: Source, form: Form, outside: float = 0.0, inner: float | None = None, gross: float = 0.0
) -> float:
    """The error of a model of the source's slices, at its scale.

    `gross` is the sum of its terms' energies, which sets the rounding where they cancel.
    """

    def estimate(sketch: ErrorSketch) -> float:
        return sketch.error_of_spectrum(form.spectrum(sketch))

    if source.error_sketch is not None:
        return estimate(source.error_sketch)
    inner = form.inner(source) if inner is None else inner
    inside = source.energy - 2 * inner + form.energy()
    if inside < DIRECT_BELOW**2 * gross and (direct := source.residual(form.block)) is not None:
        return math.sqrt((direct + outside) / source.energy)
    return resolved_error(source, inside, outside, form.block, estimate)


def error_of_whole(source: Source, form: Form) -> float:
    """The error of a model of all the tensor's slices, at the source's scale."""
    if source.energy == 0:
        return math.inf if form.energy() > 0 else 0.0
    return error_on_slices(source, *split_by_slices(source, form))


def split_by_slices(source: Source, form: F) -> tuple[F, float]:
    """The model on the source's slices, and its energy on the others, with no cancellation."""
    outside = 0.0
    for mode, side in enumerate(source.shape):
        if source.extents[mode] < side:
            slices = source.slices(mode)
            outside += form.on_rows(mode, np.delete(np.arange(side), slices)).energy()
            form = form.on_rows(mode, slices)
    return form, outside
