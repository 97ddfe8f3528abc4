"""Sharing a partial product between the modes of a sweep.

Nearly all the work of a dense chain is in its first product. That product stays valid until its own
factor is updated, so an order-N sweep reads the data about N / (N − 1) times instead of N.
"""

import math
from collections.abc import Callable, Mapping

import numpy as np

from ..._base.types import Array, Shape
from ..._numerics.dense_chain import dense_chain, khatri_rao_dense
from ..._numerics.tuning import Tiles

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
            self.remember(
                matrices
                if is_last
                else self._first_stage(matrices, next_update, block or self._shape)
            )
        assert self._partial is not None
        return dense_chain(
            self._partial, {m: f for m, f in matrices.items() if m not in self._used}
        )

    def khatri_rao(self, matrices: Matrices, mode: int, block: Shape | None = None) -> Array | None:
        """MTTKRP from a product along one mode, or None if no such product fits."""
        if not self._serves(matrices) or len(self._used) != 1:
            small = {m: f for m, f in matrices.items() if self.fits({m: f})}
            if not small:
                return None
            self.remember(self._first_stage(small, mode, block or self._shape))
        assert self._partial is not None
        return finish_khatri_rao(self._partial, matrices, *self._used)

    def remember(self, matrices: Matrices) -> Array:
        """The whole product, which is kept for the next call whatever its size."""
        if self._serves(matrices):
            self._partial = self.product(matrices, 0)
        else:
            self._partial = None  # so that the old and the new are never both held
            self._partial = self._multiply(matrices)
        self._used = matrices
        return self._partial

    def forget(self) -> None:
        self._partial, self._used = None, {}

    def _serves(self, matrices: Matrices) -> bool:
        return self._partial is not None and all(
            mode in matrices
            and matrices[mode].dtype == used.dtype
            and np.array_equal(matrices[mode], used)
            for mode, used in self._used.items()
        )

    def _first_stage(self, matrices: Matrices, next_update: int, block: Shape) -> Matrices:
        def cost_per_use(mode: int) -> float:
            rank = matrices[mode].shape[1]
            uses = (mode - next_update) % len(self._shape) or 1
            later = min(rank / self._shape[mode], 1) * (rank + Tiles.read_cost)
            return (
                (rank + Tiles.read_cost * (1 + rank / block[mode])) / uses
                + later
                + (rank >= block[mode]) * 1e9
            )

        stage: dict[int, Array] = {}
        for mode in sorted(matrices, key=cost_per_use):
            stage[mode] = matrices[mode]
            if self.fits(stage):
                break
        return stage
