"""The scale and the energy of a dense array, and the check that its values are finite."""

import math
from collections.abc import Callable

from ... import _core
from ..._base.checks import check_finite
from ..._base.types import Array, Shape
from ..._numerics.blocks import corner, row_major_boxes
from ..._numerics.dense_chain import OnMeasured
from ..._numerics.linalg import memory_order, unit_scale
from ..._runtime.steps import count_work
from ..._runtime.threads import thread_count
from .chains import BLOCK_CELLS
from .tuning import Dense


def _is_plain(largest: float) -> bool:
    """Data in this range is used as it is, which lets the kernels read it without a copy."""
    return 2.0**-20 < largest < 2.0**20


def _seems_plain(view: Array) -> bool:
    places = range(0, view.size, view.size // Dense.probes + 1)
    return _is_plain(max(abs(view.item(place)) for place in places))


class Magnitude:
    """A large array that seems to need no scaling is measured only when a figure is asked for.

    Until then it `is_pending`, and a pass that reads all of it anyway can settle the figures.
    A block, which has an offset, is measured at once, so that a bad one is refused before its use.
    """

    def __init__(self, array: Array, offset: Shape | None) -> None:
        self._array, self._offset = array, offset or (0,) * array.ndim
        self._view = array.transpose(memory_order(array))
        self._scale, self._energy = 1.0, math.nan
        self.is_pending = True
        if offset is not None or array.size < Dense.least_deferred or not _seems_plain(self._view):
            self.require()

    @property
    def scale(self) -> float:
        self.require()
        return self._scale

    @property
    def energy(self) -> float:
        self.require()
        return self._energy

    def require(self) -> None:
        if self.is_pending:
            count_work(passes=1)
            self._settle(*_core.measure_dense(self._view, 1.0, thread_count()))

    def scaled_pass(self, run: Callable[[float, OnMeasured | None], Array]) -> Array:
        """run(scale, on_measured), for a pass that can measure the array as it reads it."""
        if self.is_pending:
            count_work(passes=1)
            result = run(1.0, self._settle)
            if self.scale == 1:
                return result
        count_work(passes=1)
        return run(self.scale, None)

    def _settle(self, largest: float, squares: float) -> None:
        """Take the largest magnitude and the sum of the squares of the unscaled array."""
        if not math.isfinite(squares):
            self._check_finite()
        if largest != 0 and not _is_plain(largest):
            self._scale = unit_scale(largest)
            count_work(passes=1)
            _, squares = _core.measure_dense(self._view, self._scale, thread_count())
        self._energy, self.is_pending = squares, False

    def _check_finite(self) -> None:
        for box in row_major_boxes(self._array.shape, BLOCK_CELLS, memory_order(self._array)):
            start = [a + b for a, b in zip(self._offset, corner(box), strict=True)]
            check_finite(self._array[box], "the tensor", start)
