"""Saving passes over dense data: it is measured on the way, and partial products are shared.

Nearly all the work of a dense chain is in its first product. That product stays valid until its own
factor is updated, so an order-N sweep reads the data about N / (N − 1) times instead of N.
"""

import math
from collections.abc import Callable, Mapping

import numpy as np

from ... import _core
from ..._base.checks import check_finite
from ..._base.types import Array, Shape
from ..._numerics.blocks import corner, row_major_boxes
from ..._numerics.dense_chain import OnMeasured, dense_chain, khatri_rao_dense
from ..._numerics.linalg import memory_order, unit_scale
from ..._numerics.tuning import Tiles
from ..._runtime.steps import count_work
from ..._runtime.threads import thread_count
from ..protocol import BLOCK_CELLS
from .tuning import Dense


def _is_plain(largest: float) -> bool:
    """Data in this range is used as it is, which lets the kernels read it without a copy."""
    return 2.0**-20 < largest < 2.0**20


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
        if offset is not None or array.size < Dense.least_deferred or not self._seems_plain():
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

    def _seems_plain(self) -> bool:
        places = range(0, self._view.size, self._view.size // Dense.probes + 1)
        return _is_plain(max(abs(self._view.item(place)) for place in places))

    def _check_finite(self) -> None:
        for box in row_major_boxes(self._array.shape, BLOCK_CELLS, memory_order(self._array)):
            start = [a + b for a, b in zip(self._offset, corner(box), strict=True)]
            check_finite(self._array[box], "the tensor", start)


Matrices = Mapping[int, Array]


def product_cells(shape: Shape, matrices: Matrices) -> int:
    return math.prod(matrices[m].shape[1] if m in matrices else n for m, n in enumerate(shape))


def finish_khatri_rao(partial: Array, matrices: Matrices, done: int) -> Array:
    """The product with a Khatri-Rao matrix, from the tensor times the matrix of mode `done`."""
    identity = np.eye(partial.shape[done], dtype=partial.dtype)
    return khatri_rao_dense(partial, {**matrices, done: identity}, first=done).T


class PartialProducts:
    """Multiplies a tensor by matrices, and remembers one partial product.

    `multiply` makes a pass over the tensor. `max_bytes` bounds what is remembered.
    """

    def __init__(self, shape: Shape, multiply: Callable[[Matrices], Array], max_bytes: int) -> None:
        self._shape, self._multiply, self._max_bytes = shape, multiply, max_bytes
        self._used: Matrices = {}
        self._partial: Array | None = None

    def fits(self, matrices: Matrices) -> bool:
        itemsize = max((matrix.itemsize for matrix in matrices.values()), default=8)
        return product_cells(self._shape, matrices) * itemsize <= self._max_bytes

    def product(self, matrices: Matrices, next_update: int, block: Shape | None = None) -> Array:
        """The tensor times the matrices' transposes, in a sweep that updates `next_update` next.

        `block` is the shape in which the tensor is read, if that is not all at once.
        """
        if not self._serves(matrices):
            # The first pass in float64 after others in float32 is often the last. With all its
            # steps fused, it writes no large partial product to fresh memory.
            before, now = ({f.itemsize for f in m.values()} for m in (self._used, matrices))
            is_last = before == {4} and now == {8}
            self.remember(matrices if is_last else self._first_stage(matrices, next_update, block))
        if not self.fits(self._used):  # it is too large to keep, so it becomes the result
            result = self.remember(matrices)
            self.forget()
            return result
        assert self._partial is not None
        return dense_chain(self._partial, self._rest(matrices))

    def khatri_rao(self, matrices: Matrices, mode: int, block: Shape | None = None) -> Array | None:
        """MTTKRP from a product along one mode, or None if no such product fits."""
        if not self._serves(matrices) or len(self._used) != 1:
            small = {m: f for m, f in matrices.items() if self.fits({m: f})}
            if not small:
                return None
            self.remember(self._first_stage(small, mode, block))
        assert self._partial is not None
        return finish_khatri_rao(self._partial, matrices, *self._used)

    def remember(self, matrices: Matrices) -> Array:
        """The whole product, whatever its size. The next call may use it, and overwrite it."""
        old = self._partial if self._serves(matrices) else None
        self._partial = None  # the old one is freed or overwritten
        if old is None:
            self._partial = self._multiply(matrices)
        else:
            self._partial = dense_chain(
                old, self._rest(matrices), is_spare=not self.fits(self._used)
            )
        self._used = matrices
        return self._partial

    def forget(self) -> None:
        self._partial, self._used = None, {}

    def _rest(self, matrices: Matrices) -> Matrices:
        return {m: f for m, f in matrices.items() if m not in self._used}

    def _serves(self, matrices: Matrices) -> bool:
        return self._partial is not None and all(
            mode in matrices
            and matrices[mode].dtype == used.dtype
            and np.array_equal(matrices[mode], used)
            for mode, used in self._used.items()
        )

    def _first_stage(self, matrices: Matrices, next_update: int, block: Shape | None) -> Matrices:
        def cost_per_use(mode: int) -> float:
            rank, side = matrices[mode].shape[1], (block or self._shape)[mode]
            uses = (mode - next_update) % len(self._shape) or 1
            later = min(rank / self._shape[mode], 1) * (rank + Tiles.read_cost)
            first = rank + Tiles.read_cost * (1 + rank / side)
            return first / uses + later + (rank >= side) * 1e9

        stage: dict[int, Array] = {}
        for mode in sorted(matrices, key=cost_per_use):
            stage[mode] = matrices[mode]
            if self.fits(stage):
                break
        return stage
