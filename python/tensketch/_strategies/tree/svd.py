"""TT-SVD, and its form for trees: compress the data node by node. See `methods.TTSVD`."""

import math

import numpy as np

from ..._base.memory import require_memory
from ..._base.types import Array
from ..._models.tree.algebra import Cores
from ..._numerics.dense_chain import dense_chain
from ..._numerics.linalg import energy, qr
from ..._numerics.spectra import GOOD_SUMS
from ..._problem.call import Fit
from ..._problem.tree import Job, TreeFit
from ..._runtime.steps import no_pass
from ..._solvers.sthosvd import (
    error_budget,
    estimated_tails,
    leading_vectors,
    planned_ranks,
    vectors_within,
    with_factor,
)
from ..._sources.memory.dense import DenseSource
from ..._sources.protocol import Chains, SupportsGram
from ...methods import TTSVD
from ..tucker.singular_vectors import (
    by_iteration,
    by_random_rounds,
    has_short_modes,
    short_grams,
)

# The default `tol` of the subspace iteration that finds a long mode's core.
_TOL = 1e-6
# What the first compression of a stream may take. Free memory has no say, so a seed fixes the bits.
_MOST_STREAMED_BYTES = 2 << 30
# Two randomized rounds replace a Gram matrix whose side is this many times the rank.
_QUICK_SIDE_PER_RANK = 8
# A bond's weight in the budget of error is 1 at an edge in the mean. Inner ones hold more numbers.
_INNER_WEIGHT, _LEAST_WEIGHT = 2.0, 0.03


def first_step_bytes(job: Job) -> int:
    extents = job.source.extents
    return 24 * math.prod(extents) // job.tree.side(0, extents) * job.ranks[0]


def suits_svd(job: Job) -> bool:
    """Whether the data is dense, and its first compression is not too large."""
    is_small = isinstance(job.source, DenseSource) or first_step_bytes(job) <= _MOST_STREAMED_BYTES
    return job.source.cost.visits_every_cell and is_small


def svd(job: Job, options: TTSVD | None = None, is_quick: bool = False) -> TreeFit:
    """After the first node, the data is a dense array with an axis for each node that is open."""
    tree, source = job.tree, job.source
    require_memory(first_step_bytes(job), "the partly compressed tensor", "lower rank")
    names, cores = [tree.holders[mode] for mode in range(len(source.shape))], list[Array]()
    first, edges = names.index(0), edge_bonds(job)
    grams = short_grams(source, [first] if job.rel_error is None else [*edges.values()], job.random)
    budget = _Budget(job, grams, edges)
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
            basis, lost = _basis(job, source, grams, first, job.ranks[v], budget.of(v), is_quick)
            factors = with_factor([None] * len(names), first, basis)
            tensor = np.moveaxis((grams or source).project(factors), first, 0)
        else:
            rest = [tensor.shape[axis] for axis in others]
            rows = sorted(axes)  # as they lie, so that a train's unfolding is no copy
            matrix = tensor.transpose(*rows, *others).reshape(math.prod(sides), -1)
            rank = min(job.ranks[v], *matrix.shape)
            basis, lost = _matrix_basis(job, matrix, rank, budget.of(v), is_quick)
            folded = basis.reshape(*(tensor.shape[axis] for axis in rows), -1)
            tensor = dense_chain(matrix, {0: basis}).reshape(-1, *rest)
            basis = np.ascontiguousarray(folded.transpose(*map(rows.index, axes), -1))
        budget.spend(lost, tensor)
        names = [v, *(names[axis] for axis in others)]
        cores.append(basis.reshape(*sides, -1))
        job.monitor.sweep_done("mode", math.nan, tree.root - v - 1)
    return Fit(Cores(tree, cores), [], True, is_trimmed=budget.is_met)


def edge_bonds(job: Job) -> dict[int, int]:
    """The bonds that part one mode from all the others, each with that mode, if it is short."""
    nodes, root = job.tree.nodes, job.tree.root
    bonds = {v: mode for v, (mode, children) in enumerate(nodes) if not children}
    if len(nodes[root].children) == 1:
        bonds.setdefault(root - 1, nodes[root].mode)
    return {
        v: mode
        for v, mode in bonds.items()
        if mode is not None and (v == 0 or has_short_modes(job.source, [mode]))
    }


class _Budget:
    """The energy that may yet be lost. What a bond leaves unspent goes to the later ones."""

    def __init__(self, job: Job, grams: SupportsGram | None, edges: dict[int, int]) -> None:
        self.is_met = job.rel_error is not None
        self._weights = [_INNER_WEIGHT] * job.tree.root
        if job.rel_error is None:
            self._left: float | None = None
            return
        self._energy = job.source.energy
        self._left = self._whole = error_budget(job.rel_error, self._energy, job.source.dtype)
        if grams is not None and len(edges) > 1 and self._whole > 0:
            # The spectra of the bonds at the edges are known, so those share out their part.
            unit = self._whole / (len(edges) + _INNER_WEIGHT * (job.tree.root - len(edges)))
            tails = estimated_tails(grams, [*edges.values()], job.random)
            plan = planned_ranks(tails, unit * len(edges))
            for v, mode in edges.items():
                self._weights[v] = tails[mode][plan[mode] - 1] / unit + _LEAST_WEIGHT

    def of(self, bond: int) -> float | None:
        if self._left is None:
            return None
        return max(self._left, 0.0) * self._weights[bond] / sum(self._weights[bond:])

    def spend(self, lost: float | None, rest: Array) -> None:
        """`lost` is None for a bond that took its given rank."""
        if self._left is None:
            return
        if self._whole > GOOD_SUMS * self._energy:  # else rounding spoils this difference
            self._left = self._whole - (self._energy - energy(rest))
        else:
            self._left -= lost or 0.0
        self.is_met &= lost is not None and self._left >= -1e-4 * self._whole


def _basis(
    job: Job,
    source: Chains,
    grams: SupportsGram | None,
    mode: int,
    rank: int,
    loss: float | None,
    is_quick: bool,
) -> tuple[Array, float | None]:
    """Also the energy that it loses, if it chose its rank by that."""
    side, none = source.extents[mode], [None] * len(source.shape)
    if grams and loss is not None:
        return vectors_within(grams, none, mode, loss)
    if rank >= side:
        return np.eye(side), 0.0
    if is_quick and side > _QUICK_SIDE_PER_RANK * rank and isinstance(source, SupportsGram):
        rough = by_random_rounds(source, none, mode, rank, 2, job.random.child(mode))
        return qr(rough.astype(float))[0], None
    if grams:
        return leading_vectors(grams, none, mode, rank), None
    tol = _TOL if job.tol is None else job.tol
    return by_iteration(source, none, mode, rank, tol, job.random.child(mode))[0], None


@no_pass
def _matrix_basis(
    job: Job, matrix: Array, rank: int, loss: float | None, is_quick: bool
) -> tuple[Array, float | None]:
    """A tall matrix is cheaper from its other side."""
    source = DenseSource(matrix)
    if source.energy == 0:
        return np.eye(len(matrix), 1), 0.0
    mode, unit = int(len(matrix) > matrix.shape[1]), source.scale**2
    grams = short_grams(source, [mode], job.random)
    basis, lost = _basis(job, source, grams, mode, rank, loss and loss * unit, is_quick)
    return qr(dense_chain(matrix, {1: basis}))[0] if mode else basis, lost and lost / unit
