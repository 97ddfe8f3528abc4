"""The Khatri-Rao map, or tensor random projection."""

import functools
import math
import operator
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ... import _core
from ..._base.checks import check_choice
from ..._base.pickling import public
from ..._base.types import Array
from ..._data.sparse_tensor import SparseTensor
from ..._numerics.dense_chain import khatri_rao_dense
from ..._numerics.linalg import matmul
from ..._runtime.random import Seed
from ..._runtime.threads import load_blas, thread_count
from ..tuning import Operators
from .base import finite_result, has_finite_energy
from .gaussian import column_ranges, khatri_rao_sparse
from .tensor_maps import Factor, Roles, TensorOperator, check_tensor_shape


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
        def draw(rows: int | Array, span: int | range) -> Array:
            random, is_gaussian = self._random.child(mode), self._settings["factors"] == "gaussian"
            return random.normal(rows, span) if is_gaussian else random.sparse_signs(rows, span)

        # The whole matrix is kept if it is small, and no more than twice what was asked for.
        side = self.shape[mode]
        is_most = isinstance(indices, int) or 2 * len(indices) >= side
        is_small = 8 * sum(self.shape) * self.size <= Operators.kept_bytes
        if mode in self._tables or (is_most and is_small):
            whole = self._kept(mode, 0, lambda: draw(side, self.size))
            kept = whole[:, columns.start : columns.stop]
            return kept if isinstance(indices, int) else kept[indices]
        return draw(indices, columns)

    def _columns(self, indices: Array, rows: range) -> Array:
        product = np.full((len(indices), len(rows)), self.size**-0.5)
        for mode, column in enumerate(self._unflattened(indices)):
            distinct, places = np.unique(column, return_inverse=True)
            product *= self._rows(mode, distinct, rows)[places]
        return product

    def _matrix(self) -> Array:
        maps = [self._rows(mode, side, range(self.size)).T for mode, side in enumerate(self.shape)]
        return _row_products([maps[0] * self.size**-0.5, *maps[1:]])

    def _adjoint(self, sketches: Array) -> Array:
        # Sᵀ y is the CP model that has the maps' columns as factors, and y as weights.
        *leading, side = self.shape
        count = sketches.shape[1]
        result = np.zeros((math.prod(leading), count * side))
        for columns in column_ranges(self.size, sum(leading) + side * (count + 1)):
            *factors, last = (self._rows(m, n, columns) for m, n in enumerate(self.shape))
            weights = sketches[columns.start : columns.stop] / math.sqrt(self.size)
            right = (last.T[:, :, None] * weights[:, None]).reshape(len(columns), -1)
            for rows in column_ranges(len(result), 4 * len(columns)):
                left = np.ones((len(rows), len(columns)))
                indices = np.unravel_index(np.arange(rows.start, rows.stop), leading or [1])
                for factor, chosen in zip(factors, indices, strict=False):
                    left *= factor[chosen]
                product = matmul(left, right)
                if len(rows) == len(result) and len(columns) == self.size:
                    return product.reshape(self.n, count)
                result[rows.start : rows.stop] += product
        return result.reshape(self.n, count)

    def _times_sparse(self, tensor: SparseTensor) -> Array:
        flat, *others = tensor.coords
        shape = *self.shape, *tensor.shape[1:]
        unflattened = SparseTensor([*self._unflattened(flat), *others], tensor.values, shape)
        return self._apply_sparse(unflattened, {mode: mode for mode in range(len(self.shape))})

    def _apply_dense(self, array: Array, roles: Roles) -> Array:
        portions = []
        for columns in column_ranges(self.size, sum(array.shape[mode] for mode in roles)):
            maps = {m: self._rows(role, array.shape[m], columns) for m, role in roles.items()}
            portions.append(khatri_rao_dense(array, maps))
        return np.concatenate(portions) / math.sqrt(self.size)

    def _apply_sparse(self, tensor: SparseTensor, roles: Roles) -> Array:
        self._require_room([side for mode, side in enumerate(tensor.shape) if mode not in roles])
        order = list(roles.values())
        sketch = khatri_rao_sparse(
            tensor, list(roles), self.size, lambda place, *block: self._rows(order[place], *block)
        )
        return finite_result(sketch / math.sqrt(self.size), tensor.values)

    def _kron(self, factors: Mapping[int, Factor]) -> Array:
        first, *others = (self._khatri_rao({mode: factor}) for mode, factor in factors.items())
        return _row_products([first, *(other * math.sqrt(self.size) for other in others)])

    def _of_small(self, matrices: Sequence[Any], is_kron: bool) -> Array | None:
        size, sides, terms, work = self.size, self.shape, [], 1
        if len(matrices) != len(sides):
            return None
        with np.errstate(over="ignore", invalid="ignore"):
            for mode, matrix in enumerate(matrices):
                if type(matrix) is not np.ndarray or matrix.dtype != np.float64 or matrix.ndim != 2:
                    return None
                side, width = matrix.shape
                work = work * width if is_kron else width
                is_small = 0 < size * (work + side * width) <= Operators.small_product
                fits = side == sides[mode] and (is_kron or width == matrices[0].shape[1])
                if not (is_small and fits) or (normals := self._tables.get(mode)) is None:
                    return None
                terms.append(normals.T @ matrix if is_kron else matrix.T @ normals)
            terms[0] *= size**-0.5
            product = _row_products(terms) if is_kron else functools.reduce(operator.imul, terms)
        return (product if is_kron else product.T) if has_finite_energy(product) else None

    def _khatri_rao(self, factors: Mapping[int, Factor]) -> Array:
        load_blas()
        points = [_as_points(factor.rows) for factor in factors.values()]
        used = {m: len(i) if len(i) == self.shape[m] else i for m, (i, _) in factors.items()}
        width, parts = next(iter(factors.values())).width, []
        for run in column_ranges(self.size, sum(len(f.indices) for f in factors.values())):
            maps = [self._rows(mode, indices, run) for mode, indices in used.items()]
            given = [(*own, normals) for own, normals in zip(points, maps, strict=True)]
            parts.append(_core.multiply_mapped(given, self.size**-0.5, width, thread_count()))
        return (parts[0] if len(parts) == 1 else np.hstack(parts)).T


def _row_products(matrices: Sequence[Array]) -> Array:
    """Row j is the Kronecker product of each matrix's row j."""
    product = matrices[0]
    for matrix in matrices[1:]:
        product = _core.multiply_cores(product, matrix, thread_count())[:, 0]
    return product


def _as_points(matrix: Any) -> tuple[Array, bool, Array, Array]:
    """The columns of a dense or a CSC matrix, as the core takes them."""
    if not isinstance(matrix, np.ndarray):
        return matrix.data.astype(np.float64, copy=False), False, matrix.indptr, matrix.indices
    none, is_transposed = np.zeros(0, np.int64), not matrix.flags.f_contiguous
    return matrix if is_transposed else matrix.T, is_transposed, none, none
