"""Linear algebra on factors and cores."""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from .. import _core
from .._base.types import Array, Factors, Ranks, Shape
from .._runtime.random import Random
from .._runtime.threads import run_parallel, thread_count
from .tuning import Products

# A tensor that stays within this many cells is multiplied along all its modes in one call.
_CHAINED_CELLS = 1 << 14


def _magnitudes(array: Array) -> tuple[float, float]:
    """The largest, and the sum of the squares."""
    if not (array.size and array.ndim and array.dtype.char in "fd" and array.dtype.isnative):
        array = np.asarray(array, np.float64).reshape(-1) if array.size else np.zeros(1)
    view = array if array.flags.c_contiguous else array.transpose(memory_order(array))
    largest, squares = _core.measure_dense(view, 1.0, thread_count())
    if math.isfinite(squares):
        return largest, squares
    return (largest := float(np.abs(view).max())), largest * math.inf  # NaN, if there is one


def energy(array: Array) -> float:
    """The squared norm, summed in float64 to within a few roundings."""
    return _magnitudes(array)[1]


def unit_scale(largest: float) -> float:
    """The power of two that brings `largest` near 1, so that squares stay in range."""
    return math.ldexp(1.0, min(max(-math.frexp(largest)[1], -1020), 1020))


def largest_magnitude(array: Array) -> float:
    return _magnitudes(array)[0]


def column_peaks(matrix: Array) -> Array:
    """Each column's entry of largest magnitude."""
    return _core.column_peaks(matrix, thread_count())


def peak_signs(matrix: Array) -> Array:
    return np.where(column_peaks(matrix) < 0, -1.0, 1.0)


def column_sums(matrix: Array) -> Array:
    """In float64."""
    return _core.column_sums(matrix, thread_count())


def column_lengths(matrix: Array, scale: float = 1.0) -> Array:
    """Those of scale * matrix, in float64."""
    return np.sqrt(_core.column_energies(matrix, scale, thread_count()))


def weighed(
    matrix: Array,
    weights: Array,
    dtype: DTypeLike | None = None,
    *,
    scale: float = 1.0,
    order: Array | None = None,
) -> Array:
    """(scale * matrix * weights)[:, order], in one threaded pass."""
    order = np.arange(len(weights)) if order is None else order
    to_float32 = np.dtype(matrix.dtype if dtype is None else dtype) == np.float32
    return _core.weigh_columns(matrix, order, scale, weights[order], to_float32, thread_count())


def in_precision(matrix: Array, dtype: DTypeLike) -> Array:
    """A contiguous matrix of float32 or float64, which is the given one if that will do."""
    will_do = matrix.dtype == dtype and matrix.flags.c_contiguous
    if will_do or matrix.size < Products.least_threaded_copy:
        return np.ascontiguousarray(matrix, dtype)
    if matrix.dtype == dtype:
        return _core.copies([matrix], thread_count())[0]
    return weighed(matrix, np.ones(matrix.shape[1]), dtype)


def memory_order(array: Array) -> list[int]:
    """The axes from the slowest to the fastest. Those of length 1 come first."""
    return sorted(range(array.ndim), key=lambda a: (array.shape[a] != 1, -abs(array.strides[a])))


def ids_among(indices: Array, slices: Array) -> Array:
    """Each index's place among the rising `slices`, or -1."""
    return np.where(np.isin(indices, slices), np.searchsorted(slices, indices), -1)


def cross(left: Array, right: Array) -> Array:
    """left.T @ right for tall matrices, in float64."""
    return _core.cross_product(left, right, thread_count())


def times(tall: Array, small: Array) -> Array:
    """tall @ small, in the precision of `tall`."""
    small = np.ascontiguousarray(small, tall.dtype)
    return _core.tall_product(tall, small, thread_count())


def fibres(tensor: Array, mode: int) -> Array:
    """The transposed unfolding: a row for each fibre along `mode`."""
    if tensor.nbytes > Products.cached_bytes and tensor.strides[mode] % Products.page_bytes == 0:
        # Entries that lie whole pages apart evict each other from the cache.
        spaced = np.pad(unfolded(tensor, mode), ((0, 0), (0, 8)))
        return np.ascontiguousarray(spaced[:, :-8].T)
    axes = [*range(mode), *range(mode + 1, tensor.ndim), mode]
    return np.ascontiguousarray(tensor.transpose(axes)).reshape(-1, tensor.shape[mode])


def unfolded(tensor: Array, mode: int) -> Array:
    """The transpose of `fibres`, with no copy if `mode` comes first or last."""
    order = mode, *range(mode), *range(mode + 1, tensor.ndim)
    return tensor.transpose(order).reshape(tensor.shape[mode], -1)


def from_fibres(matrix: Array, shape: Shape, mode: int) -> Array:
    """Undo `fibres`. The length of `mode` comes from the matrix."""
    last = len(shape) - 1
    tensor = matrix.reshape(*shape[:mode], *shape[mode + 1 :], matrix.shape[1])
    return tensor.transpose([*range(mode), last, *range(mode, last)])


def mode_product(tensor: Array, matrix: Array, mode: int) -> Array:
    """The product with a (new, old) matrix along `mode`."""
    before, after = tensor.shape[:mode], tensor.shape[mode + 1 :]
    folded = tensor.reshape(math.prod(before), tensor.shape[mode], math.prod(after))
    if folded.size < Products.least_threaded_cells:
        product = folded[:, :, 0] @ matrix.T if folded.shape[2] == 1 else matrix @ folded
    elif folded.shape[2] == 1:
        product = matmul(folded[:, :, 0], matrix.T)
    else:
        product = matmul(np.broadcast_to(matrix, (len(folded), *matrix.shape)), folded)
    return product.reshape(*before, len(matrix), *after)


def small_product(tensor: Array, matrices: Factors) -> Array | None:
    """`multi_product` in one call of the core; or None, unless all is small and in float64."""
    cells = tensor.size
    for matrix in matrices:
        if matrix is not None:
            cells *= matrix.dtype == float and -(-len(matrix) // max(matrix.shape[1], 1))
    is_small = 0 < cells <= _CHAINED_CELLS and tensor.dtype == float
    return _core.small_chain(tensor, matrices) if is_small else None


def multi_product(tensor: Array, matrices: Factors) -> Array:
    """The product with a (new, old) matrix along each mode that has one, shrinking first."""
    if (product := small_product(tensor, matrices)) is not None:
        return product
    steps = compressed(matrices)
    for mode, matrix in sorted(steps, key=lambda step: len(step[1]) / max(step[1].shape[1], 1)):
        tensor = mode_product(tensor, matrix, mode)
    return tensor


def khatri_rao(matrices: Sequence[Array]) -> Array:
    return functools.reduce(lambda a, b: (a[:, None] * b).reshape(-1, b.shape[1]), matrices)


def transposed(factors: Factors) -> list[Array | None]:
    return [None if factor is None else factor.T for factor in factors]


def cast(factors: Factors, dtype: type | np.dtype) -> list[Array | None]:
    return [None if f is None else in_precision(f, dtype) for f in factors]


def compressed(factors: Factors) -> Iterator[tuple[int, Array]]:
    """The modes that have a factor, each with it."""
    return ((mode, factor) for mode, factor in enumerate(factors) if factor is not None)


def ranks_of(factors: Factors) -> Ranks:
    return tuple(None if factor is None else factor.shape[1] for factor in factors)


def precision_of(factors: Factors) -> np.dtype[Any]:
    return next(compressed(factors))[1].dtype


def qr(tall: Array) -> tuple[Array, Array]:
    """Q with orthonormal columns, and a float64 R with Q @ R == tall.

    Where `tall` lacks rank, Q is completed with random directions. Householder QR would choose
    coordinate axes, and on sparse data an iteration never leaves those. Each column is given back
    to its own precision, however small it is beside the others.
    """
    tall = np.ascontiguousarray(tall)
    if found := _core.cholesky_qr(tall, False, thread_count()):
        return found
    # Noise as small as the rounding errors gives full rank; float32 would round it away again.
    exponents = np.frexp(column_peaks(tall))[1]
    unit = np.ldexp(tall, -exponents, dtype=np.float64)
    lengths = np.maximum(column_lengths(unit), 0.5)  # only a column of zeros is shorter
    noisy = Random(0).uniform(tall.size).reshape(tall.shape) - 0.5
    noisy *= lengths * (4 * float(np.finfo(tall.dtype).eps) / math.sqrt(len(tall)))
    noisy += unit
    found = _core.cholesky_qr(noisy, True, thread_count())
    basis = (found or np.linalg.qr(noisy))[0]
    return basis.astype(tall.dtype, copy=False), np.ldexp(cross(basis, unit), exponents)


def principal_axes(tall: Array) -> tuple[Array, Array]:
    """All the right singular vectors, as columns, and their squared singular values."""
    rows, cols = tall.shape
    small = qr(tall)[1] if rows > 2 * cols else tall.astype(np.float64)
    _, values, axes = np.linalg.svd(small)
    return axes.T, np.concatenate([values**2, np.zeros(cols - len(values))])


def complete_basis(basis: Array, cols: int) -> Array:
    """Append orthonormal columns, up to `cols`. They use as few rows as they can."""
    missing = cols - basis.shape[1]
    if missing <= 0:
        return basis
    # On any `cols` rows, the basis leaves room for the missing directions.
    rows = np.argpartition(np.einsum("ij,ij->i", basis, basis), cols - 1)[:cols]
    complement = np.linalg.qr(basis[rows], mode="complete")[0][:, -missing:]
    completed = np.zeros((len(basis), cols), basis.dtype)
    completed[:, :-missing] = basis
    completed[rows, -missing:] = complement
    return completed


def matmul_for(left: Shape, right: Shape) -> Callable[[Array, Array], Array]:
    """The quickest `matmul` for arrays of these shapes."""
    if math.prod(left) * right[-1] >= 2 * Products.least_per_thread:
        return matmul
    return np.ndarray.dot if len(left) == 2 else np.matmul


def matmul(left: Array, right: Array) -> Array:
    """left @ right for two matrices, or two equally long stacks. The longest axis is shared out."""
    shape, depth = (*left.shape[:-1], right.shape[-1]), left.shape[-1]
    parts = min(thread_count(), math.prod(shape) * depth // Products.least_per_thread)
    if parts <= 1:
        return left @ right

    def portion(length: int, number: int) -> slice:
        return slice(length * number // parts, length * (number + 1) // parts)

    if depth > 4 * parts * max(shape):

        def term(number: int) -> Array:
            return left[..., portion(depth, number)] @ right[..., portion(depth, number), :]

        return np.sum(run_parallel(term, parts), axis=0)

    result = np.empty(shape, np.result_type(left, right))

    def fill(number: int) -> None:
        if len(shape) == 3 and shape[0] >= 2 * parts:
            chosen = portion(shape[0], number)
            np.matmul(left[chosen], right[chosen], out=result[chosen])
        elif shape[-2] >= shape[-1]:
            chosen = portion(shape[-2], number)
            np.matmul(left[..., chosen, :], right, out=result[..., chosen, :])
        else:
            chosen = portion(shape[-1], number)
            np.matmul(left, right[..., chosen], out=result[..., chosen])

    run_parallel(fill, parts)
    return result


# A Gram matrix gives good vectors down to this fraction of its largest eigenvalue, and good sums of
# eigenvalues down to the second. Below the third lie the rounding errors of the data.
GOOD_VECTORS, GOOD_SUMS, _NOISE = 1e-6, 1e-10, 1e-30


def falling_eigh(gram: Array) -> tuple[Array, Array]:
    values, vectors = np.linalg.eigh(gram)
    return np.maximum(values[::-1], 0), vectors[:, ::-1]


def deflated_eigh(
    gram: Callable[[Array | None], Array], largest_harmless: Callable[[Array], float]
) -> tuple[Array, Array]:
    """The squared singular values of a matrix X, and its left vectors, as accurate as an SVD's.

    `gram(B)` is Bᵀ X Xᵀ B, and `gram(None)` is X Xᵀ. That squares the spread of the singular
    values, so the weak directions get a Gram matrix of their own, without the strong ones, until
    none in it is above `largest_harmless(values)`.
    """
    values, vectors = falling_eigh(gram(None))
    first = 0
    while values[first] > max(_NOISE * values[0], largest_harmless(values)):
        first += int(np.count_nonzero(values[first:] >= GOOD_VECTORS * values[first]))
        if first == len(values):
            break
        weak = np.ascontiguousarray(vectors[:, first:])
        values[first:], rotation = falling_eigh(gram(weak))
        vectors[:, first:] = weak @ rotation
    return values, vectors
