"""Parts of a tensor: the boxes that cover it, and its largest entries."""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from .._base.types import Array, Shape

Box = tuple[slice, ...]


def row_major_boxes(shape: Shape, cells: int, order: Sequence[int] | None = None) -> Iterator[Box]:
    """Boxes of at most `cells` that cover `shape`, each a run of its row-major order.

    `order` lists the axes from the slowest to the fastest, for another layout.
    """
    axes = range(len(shape)) if order is None else order
    portions = []
    for axis in reversed(axes):
        side, step = shape[axis], max(min(shape[axis], cells), 1)
        portions.append([slice(start, min(start + step, side)) for start in range(0, side, step)])
        cells //= max(side, 1)
    for box in itertools.product(*reversed(portions)):
        yield tuple(box[axes.index(axis)] for axis in range(len(shape)))


def corner(box: Box) -> Shape:
    return tuple(portion.start for portion in box)


class Cells(NamedTuple):
    """Some entries, from the largest down. Of equal ones, those that are stored first are taken."""

    ids: Array  # shaped (order, count)
    values: Array


def _sizes(values: Array, positive: bool) -> Array:
    return values if positive else np.abs(values)


def largest_places(values: Array, count: int, positive: bool) -> Array:
    """Where a vector has its `count` largest magnitudes, or with `positive` its largest values."""
    run = 4 * math.isqrt(len(values) // count) + 1
    if len(values) <= count * run:
        places = np.arange(len(values))
    else:  # they lie in the `count` runs with the highest peaks
        starts = np.arange(0, len(values), run)
        peaks = np.maximum.reduceat(values, starts).astype(np.float64)
        if not positive and values.dtype.kind in "if":
            peaks = np.maximum(peaks, -np.minimum.reduceat(values, starts).astype(np.float64))
        places = (starts[_first_largest(peaks, count), None] + np.arange(run)).ravel()
        places = places[places < len(values)]
    return places[_first_largest(_sizes(values[places].astype(np.float64), positive), count)]


def _first_largest(sizes: Array, count: int) -> Array:
    if len(sizes) <= count:
        return np.arange(len(sizes))
    least = np.partition(sizes, -count)[-count]
    above = np.flatnonzero(sizes > least)
    return np.sort(np.append(above, np.flatnonzero(sizes == least)[: count - len(above)]))


def largest_of(parts: Sequence[Cells], count: int, positive: bool) -> Cells:
    """Zeros are left out, and with `positive` so are negative values."""
    ids = np.hstack([part.ids.astype(np.int64) for part in parts])
    values = np.concatenate([part.values for part in parts])
    sizes = _sizes(values, positive)
    order = np.lexsort([*ids[::-1], -sizes])[: min(count, np.count_nonzero(sizes > 0))]
    return Cells(ids[:, order], values[order])
