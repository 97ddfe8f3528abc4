"""Small dense blocks that wait to be sketched as one, since each would cost as much as many."""

import math
import operator
from typing import NamedTuple

import numpy as np

from ..._base.types import Array, Shape
from ..._numerics.linalg import largest_magnitude
from ..tuning import Backlogs


class _Waiting(NamedTuple):
    start: Shape
    values: Array
    earlier: "_Waiting | None"


class Backlog(NamedTuple):
    """The true sketch is `decay` times the sum of the stored one and that of these blocks.

    It never changes, so an update that fails leaves it as it was.
    """

    decay: float = 1.0
    start: Shape = ()  # of the box that holds the blocks
    end: Shape = ()
    cells: int = 0
    last: _Waiting | None = None

    def joined(self, block: Array, start: Shape, scale: float, decay: float) -> "Backlog | None":
        """None if the blocks would leave gaps in their box, or be too many."""
        first, end = start, tuple(map(operator.add, start, block.shape))
        if self.last is not None:
            first, end = tuple(map(min, first, self.start)), tuple(map(max, end, self.end))
        cells, decay = self.cells + max(block.size, Backlogs.least_cells), decay * self.decay
        box = math.prod(map(operator.sub, end, first))
        if not (box <= cells <= Backlogs.most_cells and Backlogs.least_decay <= decay <= 1):
            return None
        values = np.multiply(block, scale / decay, dtype=np.float64)
        return Backlog(decay, first, end, cells, _Waiting(start, values, self.last))

    def summed(self) -> Array:
        """The blocks, in their box."""
        box, waiting = np.zeros(tuple(map(operator.sub, self.end, self.start))), self.last
        while waiting is not None:
            start, values, waiting = waiting
            corner = tuple(map(operator.sub, start, self.start))
            box[tuple(map(slice, corner, map(operator.add, corner, values.shape)))] += values
        return box


def may_wait(block: Array, scale: float) -> bool:
    """Whether it is small, and of such sizes that sketching it later cannot fail or round it."""
    if block.size > Backlogs.largest_block or not 1e-20 < abs(scale) < 1e20:
        return False
    return (largest := largest_magnitude(block)) == 0 or 1e-100 < largest < 1e100
