"""The source for a dense array, which is read a block at a time."""

import math
from collections.abc import Iterator

import numpy as np

from .._blocks import Box, corner, row_major_boxes
from .._checks import check_finite, model_dtype
from .._dense_chain import dense_chain
from .._hashing import TensorHash, sketch_dense
from .._labels import Labelling
from .._leverage import Sample
from .._linalg import (
    compressed,
    energy,
    fibres,
    largest_magnitude,
    multi_product,
    precision_of,
    unit_scale,
)
from .._memory import require_memory
from .._types import Array, Factors, Ranks
from .pieces import BLOCK_CELLS, core_part, factor_rows, model_block
from .unfolding import StoredUnfolding, Unfolding


class DenseSource:
    def __init__(self, array: Array) -> None:
        self._array = array
        self._memory_order = sorted(range(array.ndim), key=lambda axis: -abs(array.strides[axis]))
        self.shape = self.extents = array.shape
        self.labelling = Labelling()
        self.dtype = model_dtype(array.dtype)
        self.stored = array.size
        largest = 0.0
        for box in self._boxes():
            check_finite(array[box], "the tensor", corner(box))
            largest = max(largest, largest_magnitude(array[box]))
        self.scale = unit_scale(largest)
        self.energy = math.fsum(energy(self._block(box, np.float64)) for box in self._boxes())

    def slices(self, mode: int) -> Array:
        return np.arange(self.shape[mode])

    def project(self, factors: Factors) -> Array:
        sides = [n if f is None else f.shape[1] for n, f in zip(self.shape, factors, strict=True)]
        core = np.zeros(sides, precision_of(factors))
        for box in self._boxes():
            block = self._block(box, core.dtype)
            core[core_part(factors, box)] += self._chain(block, factor_rows(factors, box))
        return core

    def contract(self, factors: Factors, core: Array, mode: int) -> Array:
        dtype = precision_of(factors)
        result = np.zeros((self.shape[mode], core.shape[mode]), dtype)
        for box in self._boxes():
            rows = factor_rows(factors, box)
            rows[mode] = None
            # Where the block is thinner than the rank, the core is the one to multiply.
            thin = [f if f is not None and len(f) < f.shape[1] else None for f in rows]
            thick = [f if t is None else None for f, t in zip(rows, thin, strict=True)]
            partial = self._chain(self._block(box, dtype), thick)
            part = multi_product(core[core_part(factors, box)], thin)
            result[box[mode]] += fibres(partial, mode).T @ fibres(part, mode)
        return result

    def sketch_whole(self, hash: TensorHash) -> Array:
        return self._sketch(hash, None)

    def sketch_unfolding(self, hash: TensorHash, mode: int) -> Unfolding:
        require_memory(8 * hash.size * self.extents[mode], "a sketch", "lower rank or oversampling")
        return StoredUnfolding(self._sketch(hash, mode).T)

    def sketch_times(self, hash: TensorHash, mode: int, matrix: Array) -> Array:
        return self.sketch_unfolding(hash, mode).times(matrix).astype(matrix.dtype, copy=False)

    def sample_fibres(self, mode: int, sample: Sample) -> Unfolding:
        taken = np.moveaxis(self._array, mode, -1)[tuple(sample.rows)].astype(np.float64)
        return StoredUnfolding((taken * self.scale * sample.weights[:, None]).T)

    def _sketch(self, hash: TensorHash, mode: int | None) -> Array:
        others = {other: self.slices(other) for other in range(len(self.shape)) if other != mode}
        return sketch_dense(self._array, hash.tables(others), self.scale)

    def residual(self, core: Array, factors: Factors) -> float:
        return math.fsum(
            energy(self._block(box, np.float64) - model_block(core, factors, box))
            for box in self._boxes()
        )

    def chain_cost(self, ranks: Ranks) -> float:
        sides = [rank or side for rank, side in zip(ranks, self.shape, strict=True)]
        return self.stored * (16 + max(rank or 0 for rank in ranks)) + 64 * math.prod(sides)

    def heavy_part(self) -> None:
        return None

    def _boxes(self) -> Iterator[Box]:
        sides = tuple(self.shape[axis] for axis in self._memory_order)
        for box in row_major_boxes(sides, BLOCK_CELLS):
            yield tuple(box[place] for place in np.argsort(self._memory_order))

    def _block(self, box: Box, dtype: type | np.dtype) -> Array:
        return np.multiply(self._array[box], self.scale, dtype=np.float64).astype(dtype, copy=False)

    def _chain(self, block: Array, factors: Factors) -> Array:
        return dense_chain(block, dict(compressed(factors)))
