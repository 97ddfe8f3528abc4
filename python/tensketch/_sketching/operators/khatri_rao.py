"""The Khatri-Rao map, or tensor random projection."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from ..._base.checks import check_choice
from ..._base.pickling import public
from ..._base.types import Array
from ..._data.sparse_tensor import SparseTensor
from ..._numerics.dense_chain import khatri_rao_dense
from ..._numerics.row_kronecker import row_kronecker
from ..._runtime.random import Seed
from .base import finite_result
from .products import column_ranges, khatri_rao_sparse
from .tensor_maps import Roles, TensorOperator, check_tensor_shape


@public
class KhatriRao(TensorOperator):
    """Each of `size` rows is an outer product of random vectors, one for each mode.

    It needs only sum(shape) * size random numbers. ‖Sx‖² has mean ‖x‖² and variance at most
    (3^order − 1) ‖x‖⁴ / size.

    Cost: one pass, with O(size) for each non-zero.

    Sun, Guo, Tropp and Udell, "Tensor Random Projection for Low Memory Dimension Reduction".

    Args:
        shape: The shape of the tensors that are sketched.
        size: The length of a sketch.
        factors: "gaussian", or "sparse" for entries that are ±√3 with probability 1/6 each and
            otherwise zero.
        seed: An int, a NumPy Generator or None. The same seed always gives the same map.

    Example:
        >>> ts.KhatriRao((30, 40), 16, seed=0).apply(np.ones((30, 40, 5))).shape
        (16, 5)
    """

    _STREAM = 5

    def __init__(
        self, shape: Sequence[int], size: int, *, factors: str = "gaussian", seed: Seed = None
    ) -> None:
        factors = check_choice(factors, "factors", ("gaussian", "sparse"))
        self._fix(size, seed, shape=check_tensor_shape(shape), factors=factors)

    def _rows(self, mode: int, indices: int | Array, columns: range) -> Array:
        random = self._random.child(mode)
        draw = random.normal if self._settings["factors"] == "gaussian" else random.sparse_signs
        return draw(indices, columns)

    def _columns(self, indices: Array, rows: range) -> Array:
        product = np.full((len(indices), len(rows)), self.size**-0.5)
        for mode, column in enumerate(self._unflattened(indices)):
            distinct, places = np.unique(column, return_inverse=True)
            product *= self._rows(mode, distinct, rows)[places]
        return product

    def _times_sparse(self, tensor: SparseTensor) -> Array:
        flat, *others = tensor.coords
        shape = *self.shape, *tensor.shape[1:]
        unflattened = SparseTensor([*self._unflattened(flat), *others], tensor.values, shape)
        return self._apply_sparse(unflattened, {mode: mode for mode in range(len(self.shape))})

    def _apply_dense(self, array: Array, roles: Roles) -> Array:
        portions = [
            khatri_rao_dense(
                array,
                {
                    mode: self._rows(role, array.shape[mode], columns)
                    for mode, role in roles.items()
                },
            )
            for columns in column_ranges(self.size, sum(array.shape[mode] for mode in roles))
        ]
        return np.concatenate(portions) / math.sqrt(self.size)

    def _apply_sparse(self, tensor: SparseTensor, roles: Roles) -> Array:
        self._require_room([side for mode, side in enumerate(tensor.shape) if mode not in roles])
        order = list(roles.values())
        sketch = khatri_rao_sparse(
            tensor, list(roles), self.size, lambda place, *block: self._rows(order[place], *block)
        )
        return finite_result(sketch / math.sqrt(self.size), tensor.values)

    def _sketched(self, matrices: Mapping[int, Array]) -> list[Array]:
        return [
            self._apply_dense(a, {0: mode}) * math.sqrt(self.size) for mode, a in matrices.items()
        ]

    def _kron(self, matrices: Mapping[int, Array]) -> Array:
        return row_kronecker(self._sketched(matrices)) / math.sqrt(self.size)

    def _khatri_rao(self, matrices: Mapping[int, Array]) -> Array:
        return math.prod(self._sketched(matrices), start=np.array(self.size**-0.5))
