"""Checking that the dense blocks of a stream hold each cell once."""

import math
from collections.abc import Sequence

import numpy as np

from .._base.types import Shape

Box = tuple[Shape, Shape]  # the first index in each mode, and one past the last

_REMEDY = "if blocks are to be added up, with zeros where there are none, give Stream summed=True"


def add_box(boxes: list[Box], start: Shape, sides: Shape) -> None:
    """A box that extends the last one is joined to it, so that slabs in order take no memory."""
    end = tuple(at + side for at, side in zip(start, sides, strict=True))
    if boxes:
        first, last = boxes[-1]
        apart = [m for m in range(len(end)) if (first[m], last[m]) != (start[m], end[m])]
        if len(apart) == 1 and last[apart[0]] == start[apart[0]]:
            start = boxes.pop()[0]
    boxes.append((start, end))


def shared_cell(boxes: Sequence[Box]) -> Shape | None:
    """A cell that lies in two of the boxes, if there is one."""
    if len(boxes) < 2:
        return None
    starts, ends = np.moveaxis(np.array(boxes), 1, 0)
    # Sweep along the mode that tells the boxes apart best.
    mode = max(range(starts.shape[1]), key=lambda m: len(np.unique(starts[:, m])))
    order = np.argsort(starts[:, mode], kind="stable")
    starts, ends = starts[order], ends[order]
    reach = np.searchsorted(starts[:, mode], ends[:, mode])
    for box in np.flatnonzero(reach > np.arange(1, len(reach) + 1)):
        near = slice(box + 1, reach[box])
        meets = ((starts[near] < ends[box]) & (ends[near] > starts[box])).all(axis=1)
        if meets.any():
            return tuple(np.maximum(starts[box], starts[near][meets.argmax()]).tolist())
    return None


def check_coverage(boxes: Sequence[Box], shape: Sequence[int | None], has_zeros: bool) -> None:
    """With `has_zeros`, as beside sparse blocks, the boxes need not hold every cell."""
    if (cell := shared_cell(boxes)) is not None:
        raise ValueError(f"dense blocks of the stream overlap, as at {cell}; {_REMEDY}")
    ends = [max((end[mode] for _, end in boxes), default=0) for mode in range(len(shape))]
    cells = math.prod(side or end for side, end in zip(shape, ends, strict=True))
    held = sum(math.prod(b - a for a, b in zip(*box, strict=True)) for box in boxes)
    if held < cells and not has_zeros:
        raise ValueError(
            f"the stream ended when its blocks had covered {held:,} of its {cells:,} cells; "
            f"correct its shape, or {_REMEDY}"
        )
