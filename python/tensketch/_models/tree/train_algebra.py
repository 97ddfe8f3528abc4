"""Sums, products and randomized rounding of trains. Cores are shaped (length, left, right)."""

import contextlib
import math
from collections.abc import Callable, Sequence

import numpy as np

from ..._base.memory import require_memory
from ..._base.types import Array, Shape
from ..._numerics.dense_chain import dense_chain
from ..._numerics.exponents import (
    Scaled,
    balanced,
    columns_within,
    is_balanced,
    rescaled,
    with_exponent,
)
from ..._numerics.linalg import cross, fibres, largest_magnitude, unit_scale
from ..._numerics.matmul import matmul
from ..._numerics.tree import Tree
from ..._runtime.random import Random
from ..tuning import Trees
from .algebra import Cores, Normalised, normalised, orthonormal_along

Train = Sequence[Array]


def as_form(train: Train) -> Cores:
    return Cores(Tree.path(len(train)), [train[0][:, 0], *train[1:]])


def as_train(form: Cores) -> list[Array]:
    return [form.arrays[0][:, None], *form.arrays[1:]]


def summed(terms: Sequence[Train]) -> list[Array]:
    """The cores of the sum, which are block-diagonal."""
    if len(terms) == 1:
        return list(terms[0])
    dtype, last, result = np.result_type(*{term[0].dtype for term in terms}), len(terms[0]) - 1, []
    for mode, cores in enumerate(zip(*terms, strict=True)):
        ends = np.cumsum([core.shape[1:] for core in cores], axis=0)
        ends[:, [mode == 0, mode == last]] = 1
        shape = len(cores[0]), *map(int, ends[-1])
        require_memory(
            math.prod(shape) * dtype.itemsize, "a core of the sum", "round the sum first"
        )
        result.append(np.zeros(shape, dtype))
        for core, (left, right) in zip(cores, ends, strict=True):
            result[-1][:, left - core.shape[1] : left, right - core.shape[2] : right] = core
    return result


def scaled(train: Train, factor: float) -> list[Array]:
    dtype, (mantissa, exponent) = train[0].dtype, math.frexp(factor)
    last = train[-1].astype(np.float64) * mantissa
    limits, peaks = np.finfo(dtype), np.abs(last).max(axis=(0, 2))
    sizes = np.frexp(peaks[peaks > 0])[1] + exponent
    if ((limits.minexp + limits.nmant < sizes) & (sizes < limits.maxexp)).all():
        return [*train[:-1], np.ldexp(last, exponent).astype(dtype)]
    form = as_form([*train[:-1], last])
    arrays, own = balanced(*form)
    return as_train(Cores(form.tree, with_exponent(arrays, own + exponent, dtype)))


def hadamard(first: Train, second: Train) -> list[Array]:
    pairs = list(zip(first, second, strict=True))
    require_memory(
        8 * sum(a.size * b[0].size for a, b in pairs), "the product", "round the trains first"
    )
    dtype, forms = np.result_type(first[0], second[0]), (as_form(first), as_form(second))
    if all(is_balanced(*form, np.finfo(dtype).maxexp // 5) for form in forms):
        return _slice_products(first, second)
    (mine, exponent), (theirs, more) = (balanced(*form) for form in forms)
    cores = _slice_products(*(as_train(Cores(forms[0].tree, a)) for a in (mine, theirs)))
    return with_exponent(cores, exponent + more, dtype)


def _slice_products(first: Train, second: Train) -> list[Array]:
    # C_n(i) = A_n(i) ⊗ B_n(i)
    return [
        (a[:, :, None, :, None] * b[:, None, :, None, :]).reshape(
            len(a), -1, a.shape[2] * b.shape[2]
        )
        for a, b in zip(first, second, strict=True)
    ]


def inner_product(first: Train, second: Train) -> Scaled:
    """The overlap of the first cores has an exponent for each of its rows and columns."""
    overlap, rows, columns = np.ones((1, 1)), np.zeros(1, np.int64), np.zeros(1, np.int64)
    for a, b in zip(first, second, strict=True):
        (a, rows), (b, columns) = _in_range(a, rows), _in_range(b, columns)
        # W_n = Σ_i A_n(i)ᵀ W_{n−1} B_n(i)
        half = dense_chain(a, {1: overlap}) if a.size > Trees.least_threaded_core else overlap.T @ a
        overlap = matmul(half.reshape(-1, a.shape[2]).T, b.reshape(-1, b.shape[2]))
        if not _is_moderate(np.abs(overlap)):
            overlap, more_rows = rescaled(overlap.T)
            overlap, more_columns = rescaled(overlap.T)
            rows, columns = rows + more_rows, columns + more_columns
    return Scaled(float(overlap[0, 0]), int(rows[0] + columns[0]))


def _is_moderate(sizes: Array) -> bool:
    least = min(sizes.max(axis=0).min(), sizes.max(axis=1).min())
    return bool(least > 2.0**-Trees.safe_exponent and sizes.max() < 2.0**Trees.safe_exponent)


def _in_range(core: Array, exponents: Array) -> tuple[Array, Array]:
    """The core and the exponents of its right bond, given those of its left."""
    if exponents.min() == exponents.max() and columns_within(core, Trees.safe_exponent):
        return core, np.full(core.shape[2], exponents[0])
    if np.ptp(exponents) < 64 and columns_within(core, Trees.safe_exponent - 64):
        top = exponents.max()
        return core * np.ldexp(1.0, exponents - top)[:, None], np.full(core.shape[2], top)
    return rescaled(core, [exponents])


def _rescale(matrices: list[Array]) -> int:
    """Bring them near 1 together, and return the exponent that was taken out."""
    scale = unit_scale(max(map(largest_magnitude, matrices)))
    for matrix in matrices:
        matrix *= scale
    return -round(math.log2(scale))


def randomized(terms: Sequence[Train], widths: Shape, random: Random) -> Normalised:
    """The sum's projection on ranges that a Gaussian train finds.

    This is Randomize-then-Orthogonalize (Daas and others), whose cost Ma and Solomonik show to be
    optimal. Each term is sketched by itself, so the sum's cores are never formed.
    """
    with contextlib.suppress(FloatingPointError), np.errstate(over="ignore", invalid="ignore"):
        return _projected(terms, widths, random, _require_moderate)
    # The terms hold their sizes so unevenly that one scale cannot serve them all.
    forms = [normalised(as_form(term)) for term in terms]
    top = max(form.exponent for form in forms)
    even = [as_train(Normalised(form, exponent - top).plain()) for form, exponent in forms]
    form, exponent = _projected(even, widths, random, lambda peaks: None)
    return Normalised(form, exponent + top)


def _require_moderate(peaks: Array) -> None:
    if not (peaks.min() > 2.0**-Trees.safe_exponent and peaks.max() < 2.0**Trees.safe_exponent):
        raise FloatingPointError


def _projected(
    terms: Sequence[Train], widths: Shape, random: Random, check: Callable[[Array], None]
) -> Normalised:
    order, bonds = len(terms[0]), (1, *widths, 1)
    rights = {order - 1: [np.ones((1, 1)) for _ in terms]}
    for mode in range(order - 1, 0, -1):
        side = len(terms[0][mode])
        normals = random.child(mode).normal(side * bonds[mode], bonds[mode + 1])
        gaussian = fibres(normals.reshape(side, bonds[mode], -1), 1)
        # W_{n−1} = Σ_i Y_n(i) W_n R_n(i)ᵀ, for the term Y and the Gaussian train R.
        # The sketches are narrow, which suits the core's products better than BLAS's.
        rights[mode - 1] = [
            cross(fibres(dense_chain(term[mode], {2: right}), 1), gaussian)
            for term, right in zip(terms, rights[mode], strict=True)
        ]
        check(np.abs(np.concatenate(rights[mode - 1])).max(axis=1))
        _rescale(rights[mode - 1])

    lefts, cores, exponent = [np.ones((1, 1)) for _ in terms], [], 0
    for mode in range(order):
        side = len(terms[0][mode])
        parts = [
            dense_chain(term[mode], {1: left}).reshape(side * left.shape[1], -1)
            for term, left in zip(terms, lefts, strict=True)
        ]
        # X_n = orth(Σ Z_n W_n), where Z_n = M_{n−1} Y_n and M_n = X_nᵀ Z_n for each term.
        pairs = zip(parts, rights.pop(mode), strict=True)
        core = np.sum([dense_chain(part, {1: right}) for part, right in pairs], axis=0)
        check(np.abs(core).max(keepdims=True))
        if mode < order - 1:
            core = orthonormal_along(core, 1)[0]
            lefts = [cross(part, core) for part in parts]
            exponent += _rescale(lefts)
        cores.append(core.reshape(side, -1, core.shape[1]))
    return Normalised(as_form(cores), exponent)
