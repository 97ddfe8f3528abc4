"""TensorSketch."""

import math
from collections.abc import Mapping, Sequence
from contextlib import ExitStack

import numpy as np

from ..._base.pickling import public
from ..._base.types import Array
from ..._data.sparse_tensor import SparseTensor, coo_of
from ..._numerics import fft
from ..._numerics.hashing import (
    SignMatrix,
    Tables,
    TensorHash,
    combine_cells,
    grid_of_cells,
    sketch_columns,
    sketch_dense,
    split_cells,
)
from ..._numerics.row_kronecker import sketched_kronecker
from ..._runtime.random import Seed
from ..._runtime.threads import run_parallel
from ..tuning import Operators
from .count_sketch import CountSketch, HashedOperator, hash_sparse
from .tensor_maps import Factor, Roles, TensorOperator, check_tensor_shape, precision_of


@public
class TensorSketch(TensorOperator, HashedOperator):
    """A CountSketch of a tensor whose hash is the sum of a hash for each mode.

    It forms no linear index, so the tensor may have any number of cells. The sketch of an outer
    product is the convolution of its vectors' CountSketches, which `kron` and `khatri_rao` use.
    ‖Sx‖² has mean ‖x‖² and variance at most (2 + 3^order) ‖x‖⁴ / size.

    Cost: one pass, with O(order) for each non-zero. `kron` and `khatri_rao` take O(size log size)
    for each column, by FFT.

    Pagh, "Compressed Matrix Multiplication"; Avron, Nguyen and Woodruff, "Subspace Embeddings for
    the Polynomial Kernel".

    Args:
        shape: The shape of the tensors that are sketched.
        size: The length of a sketch. Any works, and those with small prime factors are quickest.
        seed: An int, a NumPy Generator or None. The same seed always gives the same map.

    Example:
        >>> a, b = np.ones((30, 2)), np.ones((40, 3))
        >>> sketch = ts.TensorSketch((30, 40), 64, seed=0)
        >>> np.allclose(sketch.kron([a, b]), sketch @ np.kron(a, b))
        True
    """

    _STREAM = CountSketch._STREAM  # with one mode, it is that CountSketch

    def __init__(self, shape: Sequence[int], size: int, *, seed: Seed = None) -> None:
        self._fix(size, seed, shape=check_tensor_shape(shape))

    @property
    def _hash(self) -> TensorHash:
        return TensorHash(self._random, self.size)

    def _blocks(self, indices: Array) -> list[Tables]:
        cells = self._hash.tables(dict(enumerate(self._unflattened(indices))))[1]
        return [([0], [combine_cells(cells, self.size)], self.size)]

    def _drawn(self) -> SignMatrix:
        cells = self._hash.tables(dict(enumerate(map(np.arange, self.shape))))[1]
        return SignMatrix(grid_of_cells(cells, self.size)[:, None], self.size)

    def _times_dense(self, array: Array) -> Array:
        if array.ndim > 1 and 4 * self.n <= Operators.kept_bytes and SignMatrix.reads(array):
            return self._whole().times(array)
        return super()._times_dense(array)

    def _apply_dense(self, array: Array, roles: Roles) -> Array:
        slices = {mode: np.arange(array.shape[mode]) for mode in roles}
        modes, tables, size = self._hash.tables(slices, roles.values())
        count = math.prod(array.shape[: len(modes) - 1])
        is_plain = array.flags.c_contiguous and SignMatrix.reads(array)
        are_leading = len(modes) > 1 and modes == list(range(len(modes)))
        if is_plain and are_leading and count >= Operators.rows_per_bucket * size:
            # Adding whole rows, by the hash of all modes but the last, is quicker than cells.
            leading = SignMatrix(grid_of_cells(tables[:-1], size)[:, None], size)
            array = leading.times(array.reshape(count, *array.shape[len(modes) - 1 :]))
            modes, tables = [0, 1], [np.arange(size, dtype=np.uint32), tables[-1]]
        return sketch_dense(array, (modes, tables, size))

    def _apply_sparse(self, tensor: SparseTensor, roles: Roles) -> Array | SparseTensor:
        self._require_room(())
        slices = {mode: coo_of(tensor).slices[mode] for mode in roles}
        return hash_sparse(tensor, [self._hash.tables(slices, roles.values())])

    def _kron(self, factors: Mapping[int, Factor]) -> Array:
        spectra = [self._hash.spectra(mode, *factor) for mode, factor in factors.items()]
        return sketched_kronecker(spectra, self.size)

    def _khatri_rao(self, factors: Mapping[int, Factor]) -> Array:
        return _convolved_columns(self._hash, factors)


def hash_of(sketch: TensorSketch) -> TensorHash:
    return sketch._hash


def _compact_hash(cells: Array) -> tuple[Array, Array]:
    """The buckets in use, and a hash to their places. A short mode leaves most buckets empty."""
    buckets = split_cells(cells)[0]
    used, places = np.unique(buckets, return_inverse=True)
    return used.astype(np.intp), cells - buckets + places.astype(np.uint32)


def _convolved_columns(hash: TensorHash, factors: Mapping[int, Factor]) -> Array:
    """Each column's CountSketches, convolved. A batch goes through every step while in cache."""
    matrices = [factor.rows for factor in factors.values()]
    width = matrices[0].shape[1]
    size, dtype, batch = hash.size, precision_of(factors), fft.batch_rows(hash.size, width)
    hashes = [_compact_hash(hash.cells(mode, factor.indices)) for mode, factor in factors.items()]
    # Flat places are filled row by row. Going down a column would keep hitting one cache set.
    places = [(size * np.arange(batch)[:, None] + used).ravel() for used, _ in hashes]
    result = np.empty((width, size), dtype)
    step = batch * Operators.batches_per_task

    def work(number: int) -> None:
        chosen = slice(number * step, (number + 1) * step)
        out = result[chosen]
        sketches = [
            sketch_columns(matrix[:, chosen], cells, len(used)).T
            for matrix, (used, cells) in zip(matrices, hashes, strict=True)
        ]
        sketches[0] /= size
        with ExitStack() as stack:
            plans = [
                stack.enter_context(fft.reserved_plan("rfft", size, dtype, batch)) for _ in matrices
            ]
            inverse = stack.enter_context(fft.reserved_plan("irfft", size, dtype, batch))
            for plan in plans:
                plan.input_array[:] = 0  # a forward transform leaves its input as it is
            for start in range(0, len(out), batch):
                count = min(batch, len(out) - start)
                for plan, flat, sketch in zip(plans, places, sketches, strict=True):
                    values = sketch[start : start + count].ravel()
                    plan.input_array.reshape(-1)[flat[: len(values)]] = values
                    plan.execute()
                product, *others = (plan.output_array for plan in plans)
                for other in others or [1]:
                    product = np.multiply(product, other, out=inverse.input_array)
                inverse.execute()
                out[start : start + count] = inverse.output_array[:count]

    run_parallel(work, math.ceil(len(result) / step))
    return result.T
