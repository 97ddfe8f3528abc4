"""Least squares with a Kronecker product."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ... import _core
from ..._base.checks import check_choice, check_finite, check_int, model_dtype
from ..._base.types import Array, Shape
from ..._data.sparse_tensor import SparseTensor, coo_of
from ..._numerics import fft
from ..._numerics.dense_chain import dense_chain
from ..._numerics.linalg import (
    column_peaks,
    ids_among,
    largest_magnitude,
    multi_product,
    times,
    unit_scale,
)
from ..._numerics.row_kronecker import (
    RowKronecker,
    Sample,
    fourier_design,
    fourier_target,
    random_rows,
)
from ..._runtime.random import Random, Seed, resolve_seed
from ..._runtime.threads import thread_count, using_threads
from ..._sources.adapt import as_source
from ..tuning import Operators
from .base import as_operand, finite_result
from .tensor_sketch import TensorSketch, hash_of


def kron_lstsq(
    matrices: Sequence[ArrayLike],
    b: Any,
    *,
    size: int | None = None,
    method: str = "auto",
    seed: Seed = None,
    threads: int | None = None,
) -> Array:
    """The x that minimises ‖(A1 ⊗ A2 ⊗ ...) x − b‖, without forming the product.

    The default is exact: it multiplies each mode of b by its matrix's pseudo-inverse. The sketched
    methods, with d unknowns, exceed the least squared residual by about d / (size − d) of it in the
    mean. Their sketch is checked first, and one that loses a direction of the matrices gives way to
    the exact method. So every method solves a consistent system. If the matrices lack rank, x is
    the solution of least norm.

    Cost: "exact" takes one pass over b, with a multiply-add for each dense entry and each column of
    one matrix, and at most d for a sparse entry. The sketched methods take at most one pass, and
    then O(size * d) for each step of conjugate gradients.

    Diao, Song, Sun and Woodruff, "Sketching for Kronecker Product Regression and P-splines".

    Args:
        matrices: The factors, in the order of `np.kron`.
        b: Dense or sparse. A vector, or a tensor with a mode for each matrix; either may have one
            more axis, of several right-hand sides.
        size: The rows of a sketch. By default 16 for each unknown, and at least 1024.
        method: "exact"; "tensorsketch", which hashes each non-zero of b once; or "leverage", which
            reads only `size` of its rows. "auto" is "exact", or "tensorsketch" if `size` is given.
        seed: An int, a NumPy Generator or None.
        threads: By default, what OMP_NUM_THREADS and the CPU affinity allow.

    Returns:
        A vector of length d, or a matrix with a column for each right-hand side.

    Example:
        >>> a = np.vander(np.linspace(0, 1, 200), 2)
        >>> ts.kron_lstsq([a, a], np.kron(a, a) @ [1, 2, 3, 4], seed=0).round(6)
        array([1., 2., 3., 4.])
    """
    check_choice(method, "method", ("auto", "exact", "tensorsketch", "leverage"))
    if method == "exact" and size is not None:
        raise ValueError("method='exact' makes no sketch, so it takes no size")
    arrays = [_checked_matrix(matrix, number) for number, matrix in enumerate(matrices)]
    if not arrays:
        raise ValueError("matrices is empty")
    shape = tuple(map(len, arrays))
    target, columns = _as_tensor(b, shape)
    seed = resolve_seed(seed)
    with using_threads(threads):
        bases, inverses = zip(*map(_basis_and_inverse, arrays), strict=True)
        found = None
        if size is not None or method in ("tensorsketch", "leverage"):
            size = _checked_size(size, math.prod(basis.shape[1] for basis in bases))
            found = _sketched_solution(bases, target, size, method == "leverage", seed)
        if found is None:
            found = _projection(bases, target)
        solution = multi_product(found, [*inverses, None])
    dtype = model_dtype(np.result_type(target.dtype, *arrays))
    return finite_result(solution, dtype=dtype).reshape(-1, *columns)


def _projection(bases: Sequence[Array], target: Array | SparseTensor) -> Array:
    """The exact coordinates in the bases, with a last axis for the right-hand sides."""
    if isinstance(target, np.ndarray):
        found = dense_chain(target, dict(enumerate(bases)))
        if not np.isfinite(found).all():
            check_finite(target.reshape(target.shape[: -1 if target.shape[-1] == 1 else None]), "b")
        return found
    found = np.zeros([*(basis.shape[1] for basis in bases), target.shape[-1]])
    if not (source := as_source(target, 0)).is_known_zero:
        rows = [basis[source.slices(mode)] for mode, basis in enumerate(bases)]
        found[..., source.slices(len(bases))] = source.project([*rows, None]) / source.scale
    return found


def _sketched_solution(
    bases: Sequence[Array], target: Array | SparseTensor, size: int, is_sampled: bool, seed: int
) -> Array | None:
    """The same from a sketch, or None if the sketch does not embed the bases' product."""
    if is_sampled:
        sample = random_rows(bases, size, Random(seed))
        design = RowKronecker(sample.design(bases))
    else:
        operator = TensorSketch(target.shape[:-1], size, seed=seed)
        spectra = [hash_of(operator).spectra(m, np.arange(len(q)), q) for m, q in enumerate(bases)]
        design = fourier_design(spectra, size)
    if not _embeds(design, size, Random(seed).named("probe")):
        return None
    sketches = _sampled_rows(target, sample) if is_sampled else operator.apply(target)
    sketches = sketches.to_dense() if isinstance(sketches, SparseTensor) else sketches
    scale = unit_scale(largest_magnitude(sketches))
    solutions = [
        design.solve(sketch if is_sampled else fourier_target(sketch))
        for sketch in sketches.T.astype(np.float64) * scale
    ]
    return np.transpose(solutions).reshape(*(basis.shape[1] for basis in bases), -1) / scale


def _embeds(design: RowKronecker, size: int, random: Random) -> bool:
    """Whether the sketch N of the normal matrix, which should be near I, has no small eigenvalue.

    For a random g of entries near ±1, gᵀN⁻¹g / gᵀg estimates the mean eigenvalue of N⁻¹, by which
    noise is magnified. A Gaussian sketch gives size / (size − d).
    """
    draws = 2 * random.uniform(design.columns) - 1
    probe = draws + np.copysign(1, draws)
    with np.errstate(all="ignore"):  # conjugate gradients break down on a singular matrix
        solution, has_converged = design.solve_normal(probe, tol=1e-10)
        magnification = (probe @ solution) / (probe @ probe) * (1 - design.columns / size)
    return has_converged and bool(0 < magnification < Operators.most_magnification)


def _checked_matrix(matrix: Any, number: int) -> Array:
    data = as_operand(matrix, f"matrix {number}")
    array = data if isinstance(data, np.ndarray) else data.to_dense()
    if array.ndim != 2 or array.size == 0:
        raise ValueError(
            f"matrix {number} must have rows and columns, but its shape is {array.shape}"
        )
    check_finite(array, f"matrix {number}")
    return array


def _checked_size(size: int | None, unknowns: int) -> int:
    if size is None:
        return fft.fast_size(max(Operators.rows_per_unknown * unknowns, Operators.least_rows))
    if check_int(size, "size", least=1) < unknowns:
        raise ValueError(
            f"size={size} is too small for {unknowns} unknowns; the smallest size that works is "
            f"{unknowns}, and {Operators.rows_per_unknown * unknowns} is accurate"
        )
    return int(size)


def _as_tensor(b: Any, shape: Shape) -> tuple[Array | SparseTensor, Shape]:
    """b with a mode for each matrix and one for its columns, and the shape that those had."""
    data = as_operand(b, "b")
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
    """An orthonormal basis Q of the columns, and the least-norm P with matrix @ P == Q.

    Columns of full rank are brought to one size first, so that their units do not hide any.
    """
    peaks = np.abs(column_peaks(np.ascontiguousarray(matrix, np.float64)))
    for units in np.where(peaks > 0, peaks, 1), np.ones(len(peaks)):
        scaled = np.divide(matrix, units, dtype=np.float64)
        # Cholesky QR is much quicker on a tall matrix, and declines one that nearly lacks rank.
        found = len(matrix) > 16 * len(units) and _core.cholesky_qr(scaled, False, thread_count())
        left, values, right = np.linalg.svd(found[1] if found else scaled, full_matrices=False)
        left = times(found[0], left) if found else left
        cutoff = values[0] * np.finfo(model_dtype(matrix.dtype)).eps * matrix.shape[1]
        if (rank := np.count_nonzero(values > cutoff)) == matrix.shape[1]:
            break
    if rank == 0:
        return left[:, :1], np.zeros((matrix.shape[1], 1))
    return left[:, :rank], right[:rank].T / values[:rank] / units[:, None]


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
