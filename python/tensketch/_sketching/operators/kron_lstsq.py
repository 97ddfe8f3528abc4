"""Sketched least squares with a Kronecker product."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ... import _core
from ..._base.checks import check_choice, check_finite, check_int, model_dtype
from ..._base.types import Array, Shape
from ..._data.foreign import as_real_array
from ..._data.sparse_tensor import SparseTensor, as_sparse, coo_of
from ..._numerics import fft
from ..._numerics.leverage import Sample, random_rows
from ..._numerics.linalg import ids_among, largest_magnitude, multi_product, unit_scale
from ..._numerics.row_kronecker import RowKronecker, fourier_design, fourier_target
from ..._runtime.random import Random, Seed, resolve_seed
from ..._runtime.threads import thread_count, using_threads
from .tensor_sketch import TensorSketch, hash_of

# The squared residual then exceeds the least possible by about 1/15 of it.
_OVERSAMPLING = 16
# With few unknowns, a larger sketch costs nothing.
_SMALLEST_DEFAULT = 1024


def kron_lstsq(
    matrices: Sequence[ArrayLike],
    b: Any,
    *,
    size: int | None = None,
    method: str = "tensorsketch",
    seed: Seed = None,
    threads: int | None = None,
) -> Array:
    """An x that nearly minimises ‖(A1 ⊗ A2 ⊗ ...) x − b‖, without forming the product.

    With d unknowns, the squared residual exceeds the least one by about d / (size − d) of it or
    less, and a consistent system is solved exactly. If the matrices lack rank, x is the solution of
    least norm.

    Cost: at most one pass over b, and then O(size * d) for each step of conjugate gradients.

    Diao, Song, Sun and Woodruff, "Sketching for Kronecker Product Regression and P-splines".

    Args:
        matrices: The factors, in the order of `np.kron`.
        b: Dense or sparse. A vector, or a tensor with a mode for each matrix; either may have one
            more axis, of several right-hand sides.
        size: The rows of the sketch. By default 16 for each unknown, and at least 1024.
        method: "tensorsketch" reads all of b once. "leverage" reads only `size` of its rows.
        seed: An int, a NumPy Generator or None.
        threads: By default, what OMP_NUM_THREADS and the CPU affinity allow.

    Returns:
        A vector of length d, or a matrix with a column for each right-hand side.

    Example:
        >>> a = np.vander(np.linspace(0, 1, 200), 2)
        >>> ts.kron_lstsq([a, a], np.kron(a, a) @ [1, 2, 3, 4], seed=0).round(6)
        array([1., 2., 3., 4.])
    """
    check_choice(method, "method", ("tensorsketch", "leverage"))
    arrays = [_checked_matrix(matrix, number) for number, matrix in enumerate(matrices)]
    if not arrays:
        raise ValueError("matrices is empty")
    shape = tuple(map(len, arrays))
    target, columns = _as_tensor(b, shape)
    seed = resolve_seed(seed)
    with using_threads(threads):
        bases, inverses = zip(*map(_basis_and_inverse, arrays), strict=True)
        ranks = [basis.shape[1] for basis in bases]
        size = _checked_size(size, math.prod(ranks))
        if method == "leverage":
            sample = random_rows(bases, size, Random(seed))
            design, sketches = RowKronecker(sample.design(bases)), _sampled_rows(target, sample)
        else:
            operator = TensorSketch(shape, size, seed=seed)
            spectra = [
                hash_of(operator).spectra(m, np.arange(len(q)), q) for m, q in enumerate(bases)
            ]
            design, sketches = fourier_design(spectra, size), operator.apply(target)
            sketches = sketches.to_dense() if isinstance(sketches, SparseTensor) else sketches
        scale = unit_scale(largest_magnitude(sketches))
        solutions = []
        for sketch in sketches.T.astype(np.float64) * scale:
            found = design.solve(sketch if method == "leverage" else fourier_target(sketch))
            solutions.append(multi_product(found.reshape(ranks) / scale, inverses).ravel())
    dtype = model_dtype(np.result_type(target.dtype, *arrays))
    return np.array(solutions, dtype).T.reshape(-1, *columns)


def _checked_matrix(matrix: Any, number: int) -> Array:
    sparse = as_sparse(matrix)
    array = as_real_array(matrix, f"matrix {number}") if sparse is None else sparse.to_dense()
    if array.ndim != 2 or array.size == 0:
        raise ValueError(
            f"matrix {number} must have rows and columns, but its shape is {array.shape}"
        )
    check_finite(array, f"matrix {number}")
    return array


def _checked_size(size: int | None, unknowns: int) -> int:
    if size is None:
        return fft.fast_size(max(_OVERSAMPLING * unknowns, _SMALLEST_DEFAULT))
    if check_int(size, "size", least=1) < unknowns:
        raise ValueError(
            f"size={size} is too small for {unknowns} unknowns; the smallest size that works is "
            f"{unknowns}, and {_OVERSAMPLING * unknowns} is accurate"
        )
    return int(size)


def _as_tensor(b: Any, shape: Shape) -> tuple[Array | SparseTensor, Shape]:
    """b with a mode for each matrix and one for its columns, and the shape that those had."""
    sparse = as_sparse(b)
    data = as_real_array(b, "b") if sparse is None else sparse
    is_flat = data.shape[: len(shape)] != shape or data.ndim > len(shape) + 1
    columns = data.shape[1 if is_flat else len(shape) :]
    if (is_flat and data.shape[:1] != (math.prod(shape),)) or len(columns) > 1 or 0 in columns:
        raise ValueError(
            f"b has shape {data.shape}, but the matrices have {shape} rows, "
            f"so it must have that shape or length {math.prod(shape)}"
        )
    full = *shape, math.prod(columns)
    if isinstance(data, np.ndarray):
        return data.reshape(full), columns
    coords = list(data.coords)
    if is_flat:
        coords[:1] = np.unravel_index(coords[0], shape)
    coords += [np.zeros(data.nnz, np.int8)] * (not columns)
    return SparseTensor(coords, data.values, full), columns


def _basis_and_inverse(matrix: Array) -> tuple[Array, Array]:
    """An orthonormal basis Q of the columns, and the least-norm P with matrix @ P == Q."""
    left, values, right = np.linalg.svd(matrix.astype(np.float64), full_matrices=False)
    cutoff = values[0] * np.finfo(model_dtype(matrix.dtype)).eps * matrix.shape[1]
    rank = np.count_nonzero(values > cutoff)
    if rank == 0:
        return left[:, :1], np.zeros((matrix.shape[1], 1))
    return left[:, :rank], right[:rank].T / values[:rank]


def _sampled_rows(target: Array | SparseTensor, sample: Sample) -> Array:
    if isinstance(target, np.ndarray):
        rows = target[tuple(sample.rows)]
        if not np.isfinite(rows).all():
            check_finite(target, "b")
        return rows * sample.weights[:, None]
    from scipy.sparse import csr_array

    coo = coo_of(target)
    paths = [
        ids_among(indices, slices) for indices, slices in zip(sample.rows, coo.slices, strict=False)
    ]
    tree = _core.Csf(coo, range(target.ndim), thread_count())
    values, ids, starts = _core.find_fibres(tree, np.array(paths), 1.0, thread_count())
    found = csr_array(
        (values, coo.slices[-1][ids], starts), (len(sample.weights), target.shape[-1])
    )
    return found.toarray() * sample.weights[:, None]
