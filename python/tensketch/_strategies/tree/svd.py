"""TT-SVD, and its form for trees: compress the data node by node. See `methods.TTSVD`."""

import math

import numpy as np

from ..._base.memory import require_memory
from ..._base.types import Array
from ..._models.tree.algebra import Cores
from ..._numerics.dense_chain import dense_chain
from ..._numerics.linalg import qr
from ..._problem.call import Fit
from ..._problem.tree import Job, TreeFit
from ..._runtime.steps import no_pass
from ..._sources.memory.dense import DenseSource
from ..._sources.protocol import Chains, SupportsGram
from ...methods import TTSVD
from ..tucker.singular_vectors import (
    by_deflated_grams,
    by_iteration,
    by_random_rounds,
    short_grams,
    with_factor,
)

# The default `tol` of the subspace iteration that finds a long mode's core.
_TOL = 1e-6
# What the first compression of a stream may take. Free memory has no say, so a seed fixes the bits.
_MOST_STREAMED_BYTES = 2 << 30
# Two randomized rounds replace a Gram matrix whose side is this many times the rank.
_QUICK_SIDE_PER_RANK = 8


def first_step_bytes(job: Job) -> int:
    extents = job.source.extents
    return 24 * math.prod(extents) // job.tree.side(0, extents) * job.ranks[0]


def suits_svd(job: Job) -> bool:
    """Whether the data is dense and in one place, and its first compression is not too large."""
    cost = job.source.cost
    is_small = isinstance(job.source, DenseSource) or first_step_bytes(job) <= _MOST_STREAMED_BYTES
    return cost.visits_every_cell and not cost.sends_answers and is_small


def svd(job: Job, options: TTSVD | None = None, is_quick: bool = False) -> TreeFit:
    """After the first node, the data is a dense array with an axis for each node that is open."""
    tree, source = job.tree, job.source
    require_memory(first_step_bytes(job), "the partly compressed tensor", "lower rank")
    names, cores = [tree.holders[mode] for mode in range(len(source.shape))], list[Array]()
    # A little is held back for rounding.
    loss = (
        None if job.rel_error is None else (0.99 * job.rel_error) ** 2 * source.energy / tree.root
    )
    tensor = np.zeros(0)
    for v, (mode, children) in enumerate(tree.nodes):
        axes = [names.index(u) for u in ((v, *children) if mode is not None else children)]
        others = [axis for axis in range(len(names)) if axis not in axes]
        sides = [1] * (mode is None) + [(tensor.shape if v else source.extents)[a] for a in axes]
        if v == tree.root:
            cores.append(tensor.transpose(axes).reshape(*sides, 1))
            break
        # C = U Σ Vᵀ + E for the unfolding C of what is left: U is the core, and Uᵀ C goes on.
        if v == 0:
            basis = _basis(job, source, axes[0], job.ranks[v], loss, is_quick)
            factors = with_factor([None] * len(names), axes[0], basis)
            tensor = np.moveaxis(source.project(factors), axes[0], 0)
        else:
            rest = [tensor.shape[axis] for axis in others]
            rows = sorted(axes)  # as they lie, so that a train's unfolding is no copy
            matrix = tensor.transpose(*rows, *others).reshape(math.prod(sides), -1)
            basis = _matrix_basis(job, matrix, min(job.ranks[v], *matrix.shape), loss, is_quick)
            folded = basis.reshape(*(tensor.shape[axis] for axis in rows), -1)
            tensor = dense_chain(matrix, {0: basis}).reshape(-1, *rest)
            basis = np.ascontiguousarray(folded.transpose(*map(rows.index, axes), -1))
        names = [v, *(names[axis] for axis in others)]
        cores.append(basis.reshape(*sides, -1))
        job.monitor.sweep_done("mode", math.nan, tree.root - v - 1)
    return Fit(Cores(tree, cores), [], True)


def _basis(
    job: Job, source: Chains, mode: int, rank: int, loss: float | None, is_quick: bool
) -> Array:
    side, none = source.extents[mode], [None] * len(source.shape)
    grams = short_grams(source, [mode])
    if grams and loss is not None:
        return by_deflated_grams(grams, none, mode, rank, loss)
    if rank >= side:
        return np.eye(side)
    if is_quick and side > _QUICK_SIDE_PER_RANK * rank and isinstance(source, SupportsGram):
        return qr(
            by_random_rounds(source, none, mode, rank, 2, job.random.child(mode)).astype(float)
        )[0]
    if grams:
        return by_deflated_grams(grams, none, mode, rank)
    return by_iteration(
        source, none, mode, rank, _TOL if job.tol is None else job.tol, job.random.child(mode)
    )[0]


@no_pass
def _matrix_basis(job: Job, matrix: Array, rank: int, loss: float | None, is_quick: bool) -> Array:
    """A tall matrix is cheaper from its other side."""
    source = DenseSource(matrix)
    if source.energy == 0:
        return np.eye(len(matrix), 1)
    mode = int(len(matrix) > matrix.shape[1])
    basis = _basis(job, source, mode, rank, loss and loss * source.scale**2, is_quick)
    return qr(dense_chain(matrix, {1: basis}))[0] if mode else basis
