"""Sums and products of trains. Cores are shaped (length, left, right)."""

import math
from collections.abc import Container, Sequence
from typing import Any

import numpy as np

from ... import _core
from ..._base.memory import require_memory
from ..._base.types import Array, Shape
from ..._numerics.dense_chain import dense_chain
from ..._numerics.exponents import Scaled, balanced, is_balanced, rescaled, with_exponent
from ..._numerics.linalg import column_peaks, matmul
from ..._numerics.tree import Tree
from ..._runtime.threads import thread_count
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
    last, result = len(terms[0]) - 1, []
    for mode, cores in enumerate(zip(*terms, strict=True)):
        sides, lefts, rights = zip(*[core.shape for core in cores], strict=True)
        # The terms share the bonds at the two ends.
        cells = (sum(lefts) if mode else 1) * (sum(rights) if mode < last else 1)
        require_memory(8 * sides[0] * cells, "a core of the sum", "round the sum first")
        result.append(_core.join_cores(cores, mode == 0, mode == last, thread_count()))
    return result


def scaled(train: Train, factor: float) -> list[Array]:
    dtype, limits = train[0].dtype, np.finfo(train[0].dtype)
    least, most = 2.0 ** (limits.minexp + limits.nmant), 2.0 ** (limits.maxexp - 1)
    peaks = column_peaks(train[-1][:, :, 0]).tolist()
    if not factor or all(least <= abs(peak * factor) < most for peak in peaks if peak):
        return [*train[:-1], (train[-1] * np.float64(factor)).astype(dtype, copy=False)]
    mantissa, exponent = math.frexp(factor)
    form = as_form([*train[:-1], train[-1] * np.float64(mantissa)])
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
    return [_core.multiply_cores(*pair, thread_count()) for pair in zip(first, second, strict=True)]


def inner_product(first: Train, second: Train) -> Scaled:
    """The overlap of the first cores has an exponent for each of its rows and columns."""
    overlap, rows, columns = np.ones((1, 1)), np.zeros(1, np.int64), np.zeros(1, np.int64)
    limit = Trees.safe_exponent
    for a, b in zip(first, second, strict=True):
        (a, rows), (b, columns) = rescaled(a, [rows], limit), rescaled(b, [columns], limit)
        # W_n = Σ_i A_n(i)ᵀ W_{n−1} B_n(i)
        half = times_along(a, 1, overlap).reshape(-1, a.shape[2])
        overlap, more_rows = rescaled(matmul(b.reshape(-1, b.shape[2]).T, half), (), limit)
        overlap, more_columns = rescaled(overlap.T.copy(), (), limit)
        rows, columns = rows + more_rows, columns + more_columns
    return Scaled(overlap.item(), rows.item() + columns.item())


def times_along(core: Array, axis: int, matrix: Array) -> Array:
    """The product with an (old, new) matrix along one of the last two axes."""
    if core.size > Trees.least_threaded_core:
        return dense_chain(core, {axis: matrix})
    return core @ matrix if axis == core.ndim - 1 else matrix.T @ core


def reversed_train(train: Train) -> list[Array]:
    """The same tensor with its modes in the opposite order."""
    return [core.mT for core in train[::-1]]


def constant(shape: Shape, value: float, dtype: np.dtype[Any]) -> list[Array]:
    return scaled([np.ones((side, 1, 1), dtype) for side in shape], value)


def summed_over(train: Train, modes: Container[int]) -> tuple[list[Array], int]:
    """The cores of the other modes, or one of length 1 if there are none, and their exponent."""
    cores: list[Array] = []
    exponents, total, has_kept = np.zeros(1, np.int64), 0, False
    for mode, given in enumerate(train):
        core, own = _core.sum_slices(given, thread_count()) if mode in modes else (given, 0)
        core, exponents = rescaled(core, [exponents])
        if cores and (mode in modes or not has_kept):
            core, more = rescaled(cores.pop() @ core)
            exponents += more
        cores.append(core)
        total, has_kept = total + own, has_kept or mode not in modes
    return cores, total + exponents.item()
