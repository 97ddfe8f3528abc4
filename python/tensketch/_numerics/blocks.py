"""Cutting a dense shape into blocks."""

import itertools
from collections.abc import Iterator, Sequence

from .._base.types import Shape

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
