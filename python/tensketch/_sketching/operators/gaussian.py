"""The Gaussian map, and the products of dense random matrices with a sparse tensor."""

import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from ... import _core
from ..._base.pickling import public
from ..._base.types import Array
from ..._data.sparse_tensor import SparseTensor, coo_of
from ..._numerics.dense_chain import dense_chain, khatri_rao_dense
from ..._numerics.hashing import row_major_offsets
from ..._runtime.random import Seed
from ..._runtime.threads import thread_count
from ..tuning import Operators
from .base import Operator, check_length, finite_result

# rows(place, indices, columns): those entries of the matrix for the mode at `place` in the list.
Rows = Callable[[int, Array, range], Array]


def column_ranges(size: int, rows: int) -> list[range]:
    """Cut a map's columns so that `rows` rows of each portion are few enough to hold."""
    step = max(4 * Operators.block_numbers // max(rows, 1), 2)
    return [range(start, min(start + step, size)) for start in range(0, size, step)]


def khatri_rao_sparse(tensor: SparseTensor, modes: Sequence[int], size: int, rows: Rows) -> Array:
    """The product with the matrices' Khatri-Rao product, in float64, columns first."""
    coo = coo_of(tensor)
    kept = {mode: slices for mode, slices in enumerate(coo.slices) if mode not in modes}
    sides = [tensor.shape[mode] for mode in kept]
    offsets = row_major_offsets(kept, sides, 1)
    result = np.empty((math.prod(sides), size))
    for columns in column_ranges(size, sum(len(coo.slices[mode]) for mode in modes)):
        matrices = [rows(place, coo.slices[mode], columns) for place, mode in enumerate(modes)]
        result[:, columns.start : columns.stop] = _core.khatri_rao_times(
            coo, modes, matrices, offsets, 1.0, len(result), thread_count()
        )
    return result.T.reshape(size, *sides)


class DenseOperator(Operator):
    def _times_sparse(self, tensor: SparseTensor) -> Array:
        self._require_room(tensor.shape[1:])
        sketch = khatri_rao_sparse(tensor, [0], self.size, lambda _, *block: self._columns(*block))
        return finite_result(sketch, tensor.values)


@public
class Gaussian(DenseOperator):
    """A (size, n) matrix of independent normals with variance 1 / size.

    A matrix of up to 64 MiB is kept once dense data has met it. A larger one is generated in blocks
    as it is applied. ‖Sx‖² is ‖x‖² times a chi-squared variable with `size` degrees of freedom,
    over `size`.

    Cost: one pass, with O(size) for each non-zero of the input.

    Halko, Martinsson and Tropp, "Finding Structure with Randomness".

    Args:
        n: The length of the vectors that are sketched.
        size: The length of a sketch.
        seed: An int, a NumPy Generator or None. The same seed always gives the same map.

    Example:
        >>> (ts.Gaussian(1000, 50, seed=0) @ np.ones(1000)).shape
        (50,)
    """

    _STREAM = 3

    def __init__(self, n: int, size: int, *, seed: Seed = None) -> None:
        self._fix(size, seed, n=check_length(n))

    def _columns(self, indices: Array, rows: range) -> Array:
        if (kept := self._tables.get("columns")) is not None:
            return kept[indices, rows.start : rows.stop]
        columns = self._random.normal(indices, rows)
        columns /= math.sqrt(self.size)
        return columns

    def _column_blocks(self) -> Iterator[tuple[slice, Array]]:
        if (nbytes := 8 * self.n * self.size) > Operators.kept_bytes:
            yield from super()._column_blocks()
        else:
            everything = np.arange(self.n), range(self.size)
            yield slice(None), self._kept("columns", nbytes, lambda: self._columns(*everything))

    def _times_dense(self, array: Array) -> Array:
        result = np.zeros((self.size, *array.shape[1:]))
        with np.errstate(over="ignore", invalid="ignore"):
            for chosen, columns in self._column_blocks():
                block = array[chosen]
                # The narrower of two matrices is the one that stays in the cache.
                if array.ndim <= 2 and array.dtype == np.float64 and 0 < block.size <= columns.size:
                    product = dense_chain(columns, {0: block.reshape(len(block), -1)})
                    result += product.T.reshape(result.shape)
                else:
                    result += khatri_rao_dense(block, {0: columns})
        return result
