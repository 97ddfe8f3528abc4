"""Sums, products and randomized rounding of trains. Cores are shaped (length, left, right)."""

import math
from collections.abc import Sequence

import numpy as np

from .._base.memory import require_memory
from .._base.types import Array, Shape
from .._numerics.dense_chain import dense_chain
from .._numerics.linalg import cross, fibres, largest_magnitude, unit_scale
from .._numerics.matmul import matmul
from .._numerics.tree import Tree
from .._runtime.random import Random
from .tree_algebra import Cores, orthonormal_along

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


def hadamard(first: Train, second: Train) -> list[Array]:
    pairs = list(zip(first, second, strict=True))
    require_memory(
        8 * sum(a.size * b[0].size for a, b in pairs), "the product", "round the trains first"
    )
    return [
        (a[:, :, None, :, None] * b[:, None, :, None, :]).reshape(
            len(a), -1, a.shape[2] * b.shape[2]
        )
        for a, b in pairs
    ]


def _by_left(core: Array) -> Array:
    return core.transpose(1, 0, 2).reshape(core.shape[1], -1)


def _rescale(matrices: list[Array]) -> int:
    """Bring them near 1 together, and return the exponent that was taken out."""
    scale = unit_scale(max(map(largest_magnitude, matrices)))
    for matrix in matrices:
        matrix *= scale
    return -round(math.log2(scale))


def inner_product(first: Train, second: Train) -> float:
    overlap, exponent = np.ones((1, 1)), 0
    for a, b in zip(first[::-1], second[::-1], strict=True):
        half = matmul(a.reshape(-1, a.shape[2]), overlap).reshape(*a.shape[:2], -1)
        overlap = matmul(_by_left(half), _by_left(b).T)
        exponent += _rescale([overlap])
    with np.errstate(over="ignore"):
        return float(np.ldexp(overlap[0, 0], exponent))


def randomized(terms: Sequence[Train], widths: Shape, random: Random) -> Cores:
    """The sum's projection on ranges that a Gaussian train finds. It is orthogonalized.

    This is Randomize-then-Orthogonalize (Daas and others), whose cost Ma and Solomonik show to be
    optimal. Each term is sketched by itself, so the sum's cores are never formed.
    """
    order, bonds = len(terms[0]), (1, *widths, 1)
    rights = {order - 1: [np.ones((1, 1)) for _ in terms]}
    for mode in range(order - 1, 0, -1):
        side = len(terms[0][mode])
        normals = random.child(mode).normal(side * bonds[mode], bonds[mode + 1])
        gaussian = fibres(normals.reshape(side, bonds[mode], -1), 1)
        # The sketches are narrow, which suits the core's products better than BLAS's.
        rights[mode - 1] = [
            cross(fibres(dense_chain(term[mode], {2: right}), 1), gaussian)
            for term, right in zip(terms, rights[mode], strict=True)
        ]
        _rescale(rights[mode - 1])

    lefts, cores, exponent = [np.ones((1, 1)) for _ in terms], [], 0
    for mode in range(order):
        side = len(terms[0][mode])
        parts = [
            dense_chain(term[mode], {1: left}).reshape(side * left.shape[1], -1)
            for term, left in zip(terms, lefts, strict=True)
        ]
        pairs = zip(parts, rights.pop(mode), strict=True)
        core = np.sum([dense_chain(part, {1: right}) for part, right in pairs], axis=0)
        if mode < order - 1:
            core = orthonormal_along(core, 1)[0]
            lefts = [cross(part, core) for part in parts]
            exponent += _rescale(lefts)
        cores.append(core.reshape(side, -1, core.shape[1]))
    with np.errstate(over="ignore"):
        return as_form([*cores[:-1], np.ldexp(cores[-1], exponent)])
