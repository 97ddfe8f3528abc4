"""The distance from a Tucker model to the data."""

import math

import numpy as np

from .._linalg import cast, cross, energy, multi_product
from .._sources.protocol import Source
from .._types import Array, Factors
from .tucker_algebra import Parts

# A difference of squared norms resolves no error below about the root of float64's precision.
ERROR_FLOOR = 3e-8
# Below this error, that difference has fewer than six good digits, so entries are compared.
DIRECT_BELOW = 1e-4


def model_energy(core: Array, factors: Factors) -> float:
    """The squared norm, whether or not the factors are orthonormal."""
    grams = [None if factor is None else cross(factor, factor) for factor in factors]
    return max(float((multi_product(core, grams) * core).sum()), 0.0)


def restricted(core: Array, factors: Factors, source: Source) -> Parts:
    """The model on the source's non-empty slices, in float64."""
    rows: list[Array | None] = []
    for mode, factor in enumerate(factors):
        is_whole = source.extents[mode] == source.shape[mode]
        if factor is None and not is_whole:
            core = core.take(source.slices(mode), axis=mode)
        rows.append(factor if factor is None or is_whole else factor[source.slices(mode)])
    return Parts(core.astype(np.float64, copy=False), cast(rows, np.float64))


def energy_outside(core: Array, factors: Factors, source: Source) -> float:
    """The model's energy on the source's empty slices, as a sum with no cancellation."""
    total, inside = 0.0, cast(factors, np.float64)
    for mode, factor in enumerate(cast(factors, np.float64)):
        if source.extents[mode] == source.shape[mode]:
            continue
        slices = source.slices(mode)
        if factor is None:
            total += model_energy(np.delete(core, slices, axis=mode), inside)
            core = core.take(slices, axis=mode)
        else:
            inside[mode] = np.delete(factor, slices, axis=0)
            total += model_energy(core, inside)
            inside[mode] = factor[slices]
    return total


def relative_error(
    source: Source, parts: Parts, projection: Array | None = None, outside: float = 0.0
) -> float:
    """The error of a float64 model on the source's slices and at its scale.

    `projection` is the source's projection on the factors, if that is known already. `outside` is
    the model's energy on the other slices.
    """
    if projection is None:
        projection = source.project(parts.factors)
    own = energy(parts.core) if projection is parts.core else model_energy(*parts)
    inside = source.energy - 2 * float((projection * parts.core).sum()) + own
    error = math.sqrt((max(inside, 0.0) + outside) / source.energy)
    if error >= DIRECT_BELOW:
        return error
    direct = source.residual(*parts)
    return (
        max(error, ERROR_FLOOR) if direct is None else math.sqrt((direct + outside) / source.energy)
    )
