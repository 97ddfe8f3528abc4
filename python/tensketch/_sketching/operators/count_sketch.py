"""CountSketch, and the sparse sign map that stacks several."""

import functools
import itertools
import math
import operator
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ... import _core
from ..._base.checks import check_int, model_dtype
from ..._base.memory import require_memory
from ..._base.pickling import public
from ..._base.types import Array
from ..._data.foreign import as_real_array
from ..._data.sparse_tensor import SparseTensor, coo_of
from ..._numerics.hashing import SignMatrix, Tables, TensorHash, sketch_dense, sketch_sparse
from ..._runtime.random import Seed
from ..._runtime.threads import thread_count
from ..tuning import Operators
from .base import Operator, check_length, finite_result

if TYPE_CHECKING:
    from scipy.sparse import csc_array


class HashedOperator(Operator):
    """A stack of blocks, each of which has one entry of the same magnitude in every column."""

    def to_sparse(self) -> "csc_array":
        """Write the operator out as a sparse matrix.

        Returns:
            A SciPy `csc_array` of shape (size, n).
        """
        from scipy.sparse import csc_array

        count = self.n * self._depth
        require_memory(32 * count, "the matrix", "apply the operator with @")
        index = np.int32 if count < 2**31 else np.int64
        rows, values = self._whole().entries()
        starts = np.arange(0, count + 1, self._depth, dtype=index)
        parts: Any = values.ravel(), rows.view(np.int32).astype(index, copy=False).ravel(), starts
        return csc_array(parts, (self.size, self.n))

    @property
    def _depth(self) -> int:
        """The number of blocks."""
        return self._settings.get("nonzeros", 1)

    @property
    def _sizes(self) -> list[int]:
        """The rows of each block."""
        size, count = self.size, self._depth
        return [(size + block) // count for block in range(count)]

    def _blocks(self, indices: Array) -> list[Tables]:
        """For each block, the signed buckets of these columns."""
        hashes = enumerate(TensorHash(self._random, size) for size in self._sizes)
        return [([0], [hash.cells(block, indices)], hash.size) for block, hash in hashes]

    def _stored(self, indices: Array) -> SignMatrix:
        """These columns of the matrix."""
        blocks = self._blocks(indices)
        if len(blocks) == 1:
            return SignMatrix(blocks[0][1][0][:, None], self.size)
        cells, start = np.empty((len(indices), len(blocks)), np.uint32), 0
        for number, (_, (own,), size) in enumerate(blocks):
            np.add(own, np.uint32(start), out=cells[:, number])
            start += size
        return SignMatrix(cells, self.size, len(blocks) ** -0.5)

    def _whole(self) -> SignMatrix:
        nbytes = 4 * self.n * self._depth
        return self._kept("cells", nbytes, self._drawn)

    def _drawn(self) -> SignMatrix:
        return self._stored(np.arange(self.n))

    def _parts(self) -> Iterator[tuple[slice, SignMatrix]]:
        """The whole matrix if it can be kept, and otherwise runs of its columns."""
        if 4 * self.n * self._depth <= Operators.kept_bytes:
            yield slice(None), self._whole()
            return
        step = max(Operators.block_numbers // self._depth, self.size)
        for start in range(0, self.n, step):
            indices = np.arange(start, min(start + step, self.n))
            yield slice(start, start + step), self._stored(indices)

    def _columns(self, indices: Array, rows: range) -> Array:
        return self._stored(indices).to_dense().T[:, rows.start : rows.stop]

    def _matrix(self) -> Array:
        return self._whole().to_dense()

    def _adjoint_small(self, sketches: Array) -> Array:
        return self._adjoint(sketches)

    def _adjoint(self, sketches: Array) -> Array:
        sketches = np.ascontiguousarray(sketches)[None]
        result = np.empty((self.n, sketches.shape[2]), sketches.dtype)
        for chosen, matrix in self._parts():
            matrix.adjoint_times(sketches, result[chosen])
        return result

    def _is_small(self, array: Array) -> bool:
        numbers = max(array.size, self.size * array.size // len(array))
        return 0 < numbers <= Operators.small_input and SignMatrix.reads(array)

    def _times_small(self, array: Array) -> Array:
        return (self._tables.get("cells") or self._whole()).times(array, threads=1)

    def _times_dense(self, array: Array) -> Array:
        if SignMatrix.reads(array):
            products = (matrix.times(array[chosen]) for chosen, matrix in self._parts())
            with np.errstate(over="ignore", invalid="ignore"):
                return functools.reduce(operator.iadd, products)
        blocks = self._blocks(np.arange(self.n))
        sketches = [sketch_dense(array, tables, len(blocks) ** -0.5) for tables in blocks]
        return sketches[0] if len(blocks) == 1 else np.concatenate(sketches)

    def _times_sparse(self, tensor: SparseTensor) -> Array | SparseTensor:
        self._require_room(())
        blocks = self._blocks(coo_of(tensor).slices[0])
        return hash_sparse(tensor, blocks, len(blocks) ** -0.5)

    def _times_scipy(self, matrix: Any) -> Any:
        # The kernels for CSR and CSC take time for each row and column too.
        longest = min(max(8 * matrix.nnz, Operators.small_input), 2**31 - 2)
        is_compressed = matrix.ndim == 2 and matrix.format in ("csr", "csc")
        if not is_compressed or matrix.nnz == 0 or max(*matrix.shape, self.size) > longest:
            return super()._times_scipy(matrix)
        values = as_real_array(matrix.data, "values")
        values = values.astype(model_dtype(values.dtype), copy=False)
        if stays_sparse(self.size, matrix.shape[1:], matrix.nnz, 2):
            result = self._compressed_product(matrix, values)
            numbers = result.data
        else:
            with np.errstate(over="ignore"):
                product = self._whole().times_compressed(matrix, values)
                result = numbers = product.astype(values.dtype, copy=False)
        # The general way names the entry that is not finite.
        return result if np.isfinite(numbers).all() else super()._times_scipy(matrix)

    def _compressed_product(self, matrix: Any, values: Array) -> Any:
        """The sketch of a CSR or CSC matrix, in the same format."""
        import scipy.sparse

        stored, is_csr = self._whole(), matrix.format == "csr"
        values = values if self._depth == 1 else values * stored.weight
        length, sizes, cells = matrix.shape[1 if is_csr else 0], self._sizes, stored.cells.T
        if len(sizes) > 1:
            firsts = np.array([0, *itertools.accumulate(sizes[:-1])], np.uint32)
            cells = np.subtract(cells, firsts[:, None], order="C")
        given, threads = (matrix.indptr, matrix.indices, values, length), thread_count()
        blocks = [
            _core.sketch_compressed(*given, ([0 if is_csr else 1], [own], size), threads)
            for own, size in zip(cells, sizes, strict=True)
        ]
        if is_csr and len(blocks) > 1:  # the rows of the blocks follow each other
            numbers, indices, starts = zip(*blocks, strict=True)
            ends = np.concatenate([[0], *(own[1:] for own in starts)])
            ends[1:] += np.repeat([0, *itertools.accumulate(map(len, numbers[:-1]))], sizes)
            blocks = [(np.concatenate(numbers), np.concatenate(indices), ends)]
        if len(blocks) == 1:
            return type(matrix)(blocks[0], (self.size, matrix.shape[1]))
        pairs = zip(blocks, sizes, strict=True)
        return scipy.sparse.vstack([type(matrix)(b, (n, matrix.shape[1])) for b, n in pairs], "csc")


def stays_sparse(size: int, sides: Sequence[int], nnz: int, order: int) -> bool:
    """Whether a dense sketch would hold more numbers than the input's indices and values."""
    return len(sides) > 0 and size * math.prod(sides) > nnz * (order + 1)


def hash_sparse(tensor: SparseTensor, parts: Sequence[Tables], weight: float = 1) -> Any:
    """The sketches by each of `parts`, one after another along a new first axis."""
    coo, size = coo_of(tensor), sum(tables[2] for tables in parts)
    kept = {mode: slices for mode, slices in enumerate(coo.slices) if mode not in parts[0][0]}
    sides = [tensor.shape[mode] for mode in kept]
    if not stays_sparse(size, sides, tensor.nnz, tensor.ndim):
        sketches = [sketch_sparse(coo, tables, kept, sides, weight) for tables in parts]
        whole = sketches[0] if len(parts) == 1 else np.concatenate(sketches)
        return finite_result(whole, tensor.values)

    hashed = [_core.hash_entries(coo, tables, thread_count()) for tables in parts]
    starts = np.cumsum([0] + [tables[2] for tables in parts], dtype=np.uint32)
    buckets = np.concatenate([pair[0] + start for pair, start in zip(hashed, starts, strict=False)])
    values = np.concatenate([pair[1] for pair in hashed], dtype=tensor.dtype)
    values *= weight
    others = [np.tile(slices[coo.ids[mode]], len(parts)) for mode, slices in kept.items()]
    return SparseTensor([buckets, *others], values, (size, *sides))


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
        count = min(8, size) if nonzeros is None else nonzeros
        count = check_int(count, "nonzeros", least=1, most=size)
        self._fix(size, seed, n=check_length(n), nonzeros=count)
