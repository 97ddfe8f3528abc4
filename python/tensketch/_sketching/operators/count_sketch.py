"""CountSketch, and the sparse sign map that stacks several."""

import math
from typing import Any

import numpy as np

from ..._base.checks import check_int
from ..._base.pickling import public
from ..._base.types import Array
from ..._data.sparse_tensor import SparseTensor, coo_of
from ..._numerics.hashing import Tables, TensorHash, sketch_dense, split_cells
from ..._runtime.random import Seed
from .base import Operator, check_length
from .hashed import hash_compressed, hash_sparse, suits_compressed_kernel


class HashedOperator(Operator):
    """A stack of blocks, each of which has one entry of the same magnitude in every column."""

    def _blocks(self, indices: Array) -> list[Tables]:
        """For each block, the signed buckets of these columns."""
        return [TensorHash(self._random, self.size).tables({0: indices})]

    def _entries(self, indices: Array) -> list[tuple[Array, Array]]:
        """For each block, the row and the value of these columns' entries."""
        entries, start, blocks = [], 0, self._blocks(indices)
        for _, (cells,), size in blocks:
            buckets, signs = split_cells(cells)
            entries.append((buckets + start, signs / math.sqrt(len(blocks))))
            start += size
        return entries

    def _columns(self, indices: Array, rows: range) -> Array:
        columns = np.zeros((len(indices), self.size))
        for buckets, values in self._entries(indices):
            columns[np.arange(len(indices)), buckets] = values
        return columns[:, rows.start : rows.stop]

    def _adjoint(self, sketches: Array) -> Array:
        entries = self._entries(np.arange(self.n))
        return np.sum([sketches[buckets] * values[:, None] for buckets, values in entries], axis=0)

    def _times_dense(self, array: Array) -> Array:
        self._require_room(array.shape[1:])
        blocks = self._blocks(np.arange(self.n))
        sketches = [sketch_dense(array, tables, len(blocks) ** -0.5) for tables in blocks]
        return sketches[0] if len(blocks) == 1 else np.concatenate(sketches)

    def _times_sparse(self, tensor: SparseTensor) -> Array | SparseTensor:
        self._require_room(())
        blocks = self._blocks(coo_of(tensor).slices[0])
        return hash_sparse(tensor, blocks, len(blocks) ** -0.5)

    def _times_scipy(self, matrix: Any) -> Any:
        if suits_compressed_kernel(matrix, self.size) and self._settings.get("nonzeros", 1) == 1:
            cells = self._blocks(np.arange(self.n))[0][1][0]
            if (result := hash_compressed(matrix, cells, self.size)) is not None:
                return result
        return super()._times_scipy(matrix)


@public
class CountSketch(HashedOperator):
    """Adds each of `n` coordinates, with a random sign, to one of `size` buckets.

    `S @ a` sketches the first axis of a dense or sparse array. Buckets and signs are 4-wise
    independent, so ‖Sx‖² has mean ‖x‖² and variance at most 2‖x‖⁴ / size. A size of order d² / (ε²
    δ) keeps a subspace of dimension d to within ε with probability 1 − δ.

    Cost: one pass, with one addition for each non-zero of the input.

    Charikar, Chen and Farach-Colton, "Finding Frequent Items in Data Streams"; Clarkson and
    Woodruff, "Low-Rank Approximation and Regression in Input Sparsity Time".

    Args:
        n: The length of the vectors that are sketched.
        size: The length of a sketch.
        seed: An int, a NumPy Generator or None. The same seed always gives the same map.

    Example:
        >>> (ts.CountSketch(1000, 50, seed=0) @ np.ones((1000, 3))).shape
        (50, 3)
    """

    _STREAM = 1

    def __init__(self, n: int, size: int, *, seed: Seed = None) -> None:
        self._fix(size, seed, n=check_length(n))


@public
class SparseSign(HashedOperator):
    """Adds each of `n` coordinates, with random signs, to `nonzeros` of `size` buckets.

    It is a stack of CountSketches. With the default `nonzeros` it keeps subspaces about as well as
    a Gaussian map of the same size.

    Cost: `nonzeros` additions for each non-zero of the input.

    Kane and Nelson, "Sparser Johnson-Lindenstrauss Transforms".

    Args:
        n: The length of the vectors that are sketched.
        size: The length of a sketch.
        nonzeros: The number of buckets that each coordinate goes to. By default 8, or `size` if
            that is less.
        seed: An int, a NumPy Generator or None. The same seed always gives the same map.

    Example:
        >>> int(np.count_nonzero(ts.SparseSign(10, 50, seed=0).to_matrix()))
        80
    """

    _STREAM = 2

    def __init__(
        self, n: int, size: int, *, nonzeros: int | None = None, seed: Seed = None
    ) -> None:
        size = check_int(size, "size", least=1)
        count = (
            min(8, size)
            if nonzeros is None
            else check_int(nonzeros, "nonzeros", least=1, most=size)
        )
        self._fix(size, seed, n=check_length(n), nonzeros=count)

    def _blocks(self, indices: Array) -> list[Tables]:
        count = self._settings["nonzeros"]
        return [
            TensorHash(self._random, (self.size + block) // count).tables({0: indices}, [block])
            for block in range(count)
        ]
