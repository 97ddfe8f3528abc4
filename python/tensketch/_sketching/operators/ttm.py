"""The mode product."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..._base.checks import check_finite, check_mode, model_dtype
from ..._base.memory import require_memory
from ..._base.types import Array
from ..._data.foreign import as_real_array, labelling_of
from ..._data.sparse_tensor import SparseTensor
from ..._numerics.dense_chain import checked_product
from ..._runtime.threads import check_threads, using_threads
from ..tuning import Operators
from .base import as_operand, finite_result, has_finite_energy, like_input
from .count_sketch import stays_sparse
from .gaussian import khatri_rao_sparse


def ttm(x: Any, matrix: ArrayLike, mode: int | str, *, threads: int | None = None) -> Any:
    """Multiply a tensor by a matrix along one mode.

    Each fibre of that mode is replaced by its product with the matrix. A dense tensor is read in
    tiles where it lies, in any memory order, and the result has the same order.

    Cost: one pass, with a multiply-add for each non-zero and each row of the matrix.

    Args:
        x: A dense or sparse tensor.
        matrix: An array of shape (new, old), where old is the mode's length.
        mode: The mode, by number or name.
        threads: By default, what OMP_NUM_THREADS and the CPU affinity allow.

    Returns:
        A tensor in which the mode has length new. The result of a sparse tensor stays sparse where
        a dense one would be larger. It is float32 if both operands are, and otherwise float64.

    Example:
        >>> ts.ttm(np.ones((4, 5, 6)), np.ones((2, 5)), 1).shape
        (4, 2, 6)
    """
    data = as_operand(x, "the tensor")
    labelling = None if type(x) is np.ndarray else labelling_of(x)
    mode = check_mode(mode, data.ndim, labelling and labelling.mode_names)
    given = as_real_array(matrix, "the matrix")
    if given.ndim != 2 or given.shape[1] != data.shape[mode]:
        raise ValueError(
            f"mode {mode} has length {data.shape[mode]}, so the matrix must be shaped "
            f"(new, {data.shape[mode]}), not {given.shape}"
        )
    if isinstance(data, np.ndarray) and _is_small(data, given):
        check_threads(1 if threads is None else threads)
        product = _small_ttm(data, given, mode)
        if has_finite_energy(product):
            return product
    check_finite(given, "the matrix")
    dtype = np.result_type(model_dtype(data.dtype), model_dtype(given.dtype))
    shape = *data.shape[:mode], len(given), *data.shape[mode + 1 :]
    if given.size == 0 or 0 in shape:
        return np.zeros(shape, dtype)
    factor = np.ascontiguousarray(given.T, dtype)
    with using_threads(threads):
        if isinstance(data, SparseTensor):
            return like_input(_sparse_ttm(data, factor, mode, shape), x)
        require_memory(math.prod(shape) * dtype.itemsize, "the product", "use fewer rows")
        product, is_finite = checked_product(data, mode, factor)
        return product if is_finite else finite_result(product, data, dtype=dtype)


def _is_small(array: Array, matrix: Array) -> bool:
    """Whether one product of NumPy's, with no conversion, is quicker than the tiled one."""
    is_plain = array.dtype == matrix.dtype and array.dtype.char in "fd" and array.flags.forc
    return is_plain and 0 < array.size * len(matrix) <= Operators.small_product


def _small_ttm(array: Array, matrix: Array, mode: int) -> Array:
    if not array.flags.c_contiguous:
        return _small_ttm(array.T, matrix, array.ndim - 1 - mode).T
    before, side, after = array.shape[:mode], array.shape[mode], array.shape[mode + 1 :]
    with np.errstate(over="ignore", invalid="ignore"):
        if math.prod(after) == 1:
            product = array.reshape(-1, side) @ matrix.T
        else:
            product = matrix @ array.reshape(math.prod(before), side, -1)
    return product.reshape(*before, len(matrix), *after)


def _sparse_ttm(
    x: SparseTensor, factor: Array, mode: int, shape: tuple[int, ...]
) -> Array | SparseTensor:
    new, others = shape[mode], [*shape[:mode], *shape[mode + 1 :]]
    if not stays_sparse(new, others, new * x.nnz, x.ndim):
        require_memory(16 * math.prod(shape), "the product", "use fewer rows")
        rows = factor.astype(np.float64)
        product = khatri_rao_sparse(
            x, [mode], new, lambda _, indices, columns: rows[indices][:, columns]
        )
        return finite_result(np.moveaxis(product, 0, mode), x.values, dtype=factor.dtype)
    require_memory(new * x.nnz * (12 * x.ndim + 48), "the product", "use fewer rows")
    coords = np.repeat(x.coords, new, axis=1)
    values = x.values[:, None] * factor[coords[mode, ::new]]
    coords[mode] = np.tile(np.arange(new), x.nnz)
    return SparseTensor(coords, values.ravel(), shape)
