"""Sums and products of trains. Cores are shaped (length, left, right)."""

import math
from collections.abc import Container, Sequence
from itertools import accumulate
from typing import Any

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
from ..._numerics.linalg import matmul
from ..._numerics.tree import Tree
from ..tuning import Trees
from .algebra import Cores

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
        # The terms share the bonds at the two ends.
        lefts = [1 if mode == 0 else n for n in accumulate(core.shape[1] for core in cores)]
        rights = [1 if mode == last else n for n in accumulate(core.shape[2] for core in cores)]
        shape = len(cores[0]), lefts[-1], rights[-1]
        require_memory(
            math.prod(shape) * dtype.itemsize, "a core of the sum", "round the sum first"
        )
        result.append(np.zeros(shape, dtype))
        for core, left, right in zip(cores, lefts, rights, strict=True):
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


def reversed_train(train: Train) -> list[Array]:
    """The same tensor with its modes in the opposite order."""
    return [core.mT for core in train[::-1]]


def constant(shape: Shape, value: float, dtype: np.dtype[Any]) -> list[Array]:
    return scaled([np.ones((side, 1, 1), dtype) for side in shape], value)


def summed_over(train: Train, modes: Container[int]) -> list[Array]:
    """The cores of the other modes, or one core of length 1 if there are none."""
    cores: list[Array] = []
    exponents, has_kept = np.zeros(1, np.int64), False
    for mode, given in enumerate(train):
        core, exponents = rescaled(given, [exponents])
        if mode in modes:
            core = core.sum(axis=0, keepdims=True)
        if cores and (mode in modes or not has_kept):
            core, more = rescaled(cores.pop() @ core)
            exponents = exponents + more
        cores.append(core)
        has_kept = has_kept or mode not in modes
    return with_exponent(cores, int(exponents[0]), train[0].dtype)
