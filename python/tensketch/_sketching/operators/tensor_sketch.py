"""TensorSketch."""

from collections.abc import Mapping, Sequence

import numpy as np

from ..._base.pickling import public
from ..._base.types import Array
from ..._data.sparse_tensor import SparseTensor, coo_of
from ..._numerics.hashing import Tables, TensorHash, combine_cells, sketch_dense
from ..._numerics.row_kronecker import sketched_kronecker
from ..._runtime.random import Seed
from .convolution import convolved_columns
from .count_sketch import CountSketch, HashedOperator
from .hashed import hash_sparse
from .tensor_maps import Roles, TensorOperator, check_tensor_shape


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

    def _apply_dense(self, array: Array, roles: Roles) -> Array:
        slices = {mode: np.arange(array.shape[mode]) for mode in roles}
        return sketch_dense(array, self._hash.tables(slices, roles.values()))

    def _apply_sparse(self, tensor: SparseTensor, roles: Roles) -> Array | SparseTensor:
        self._require_room(())
        slices = {mode: coo_of(tensor).slices[mode] for mode in roles}
        return hash_sparse(tensor, [self._hash.tables(slices, roles.values())])

    def _kron(self, matrices: Mapping[int, Array]) -> Array:
        spectra = [self._hash.spectra(m, np.arange(len(a)), a) for m, a in matrices.items()]
        return sketched_kronecker(spectra, self.size)

    def _khatri_rao(self, matrices: Mapping[int, Array]) -> Array:
        return convolved_columns(self._hash, matrices)


def hash_of(sketch: TensorSketch) -> TensorHash:
    return sketch._hash
