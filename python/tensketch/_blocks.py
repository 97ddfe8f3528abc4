"""Cutting a dense shape into blocks."""

import itertools
from collections.abc import Iterator

from ._types import Shape

Box = tuple[slice, ...]


def row_major_boxes(shape: Shape, cells: int) -> Iterator[Box]:
    """Boxes of at most `cells` that cover `shape`, each a run of its row-major order."""
    steps = []
    for side in reversed(shape):
        steps.append(max(min(side, cells), 1))
        cells //= max(side, 1)
    pieces = [
        [slice(start, min(start + step, side)) for start in range(0, side, step)]
        for side, step in zip(shape, reversed(steps), strict=True)
    ]
    return itertools.product(*pieces)


def corner(box: Box) -> Shape:
    return tuple(piece.start for piece in box)
