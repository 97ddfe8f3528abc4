"""TT-SVD, and its form for trees: compress the data node by node. See `methods.TTSVD`."""

import math
from typing import Any, NamedTuple

import numpy as np

from ..._base.memory import require_memory
from ..._base.types import Array
from ..._models.error import DIRECT_BELOW, error_on_slices
from ..._models.tree.algebra import Cores, trimmed
from ..._numerics.linalg import GOOD_SUMS, qr
from ..._problem.call import Fit
from ..._problem.tree import Job, TreeFit
from ..._runtime.steps import count_work, no_pass
from ..._solvers.sthosvd import (
    Truncation,
    error_budget,
    estimated_tails,
    leading_vectors,
    planned_ranks,
    vectors_within,
    with_factor,
)
from ..._sources.adapt import all_cells
from ..._sources.device.arrays import chain, namespace, to_host
from ..._sources.device.source import DeviceSource
from ..._sources.memory.dense import DenseSource
from ..._sources.protocol import BLOCK_CELLS, Chains, SupportsGram
from ...methods import TTSVD
from ..tucker.singular_vectors import (
    by_iteration,
    by_random_rounds,
    has_short_modes,
    is_tall,
    short_grams,
)
from ..tuning import TREE

# The default `tol` of the subspace iteration that finds a long mode's core.
_TOL = 1e-6


class _Tuning:
    # What the first compression of a stream may take. Free memory has no say, so a seed fixes the
    # bits.
    most_streamed_bytes = 2 << 30
    # Two randomized rounds replace a Gram matrix whose side is this many times the rank.
    quick_side_per_rank = 8
    # A bond's weight in the budget of error is 1 at an edge in the mean. Inner ones hold more
    # numbers.
    inner_weight, least_weight = 2.0, 0.03


def first_step_bytes(job: Job) -> int:
    extents = job.source.extents
    return 24 * math.prod(extents) // job.tree.side(0, extents) * job.ranks[0]


def suits_svd(job: Job) -> bool:
    """Whether the data is dense, and its first compression is not too large."""
    is_small = (
        isinstance(job.source, SupportsGram) or first_step_bytes(job) <= _Tuning.most_streamed_bytes
    )
    return job.source.cost.visits_every_cell and is_small


def is_small(job: Job) -> bool:
    source = job.source
    is_array = isinstance(source, DenseSource) and source.array.size <= TREE.small_cells
    return is_array and job.rel_error is None


def svd(job: Job, options: TTSVD | None = None, is_quick: bool = False) -> TreeFit:
    """After the first node, the data is a dense array with an axis for each node that is open."""
    tree, source = job.tree, job.source
    require_memory(first_step_bytes(job), "the partly compressed tensor", "lower rank")
    names, cores = [tree.holders[mode] for mode in range(len(source.shape))], list[Array]()
    first, edges = names.index(0), {} if job.rel_error is None else edge_bonds(job)
    grams = short_grams(source, [first] if job.rel_error is None else [*edges.values()], job.random)
    budget = _Budget(job, grams, edges)
    tensor: Any = all_cells(source) if is_small(job) else None  # it stays on the data's device
    xp = namespace(source.array) if isinstance(source, DeviceSource) else np
    for v, (mode, children) in enumerate(tree.nodes):
        axes = [names.index(u) for u in ((v, *children) if mode is not None else children)]
        others = [axis for axis in range(len(names)) if axis not in axes]
        sides = [1] * (mode is None) + [(tensor.shape if v else source.extents)[a] for a in axes]
        if v == tree.root:
            cores.append(to_host(tensor).transpose(axes).reshape(*sides, 1))
            break
        # C = U Σ Vᵀ + E for the unfolding C of what is left: U is the core, and Uᵀ C goes on.
        if tensor is None:
            found = _first_basis(job, grams, first, budget.of(v), is_quick)
            factors = with_factor([None] * len(names), first, basis := found.vectors)
            project = (
                source.product if isinstance(source, DeviceSource) else (grams or source).project
            )
            projection = project(factors)
            tensor = xp.moveaxis(projection, first, 0)
        else:
            rest = [tensor.shape[axis] for axis in others]
            rows = sorted(axes)  # as they lie, so that a train's unfolding is no copy
            matrix = xp.reshape(xp.permute_dims(tensor, (*rows, *others)), (math.prod(sides), -1))
            rank = min(job.ranks[v], *matrix.shape)
            found = _matrix_basis(job, matrix, rank, budget.of(v), is_quick)
            basis = found.vectors
            folded = basis.reshape(*(tensor.shape[axis] for axis in rows), -1)
            tensor = xp.reshape(chain(matrix, {0: basis}), (-1, *rest))
            basis = np.ascontiguousarray(folded.transpose(*map(rows.index, axes), -1))
        budget.spend(found, tensor)
        names = [v, *(names[axis] for axis in others)]
        cores.append(basis.reshape(*sides, -1))
        job.monitor.sweep_done("mode", math.nan, tree.root - v - 1)
    fit = Fit(Cores(tree, cores), [], True, is_trimmed=budget.is_met)
    return _trimmed(job, fit, projection, budget) if budget.is_met and budget.spare > 0 else fit


@no_pass
def _trimmed(job: Job, fit: TreeFit, projection: Any, budget: "_Budget") -> TreeFit:
    """Cuts are measured against the data's projection on the first core, which takes no pass."""
    small, basis = _source_of(projection), fit.model.arrays[0]
    weight = small.energy / small.scale**2

    @no_pass
    def error_of(cut: Cores) -> float:
        inside = cut.with_core(0, basis.T @ cut.arrays[0]).scaled(small.scale)
        lost = budget.losses[0] + error_on_slices(small, inside) ** 2 * weight
        return math.sqrt(lost / job.source.energy)

    target, error = (math.sqrt(e / job.source.energy) for e in (budget.whole, sum(budget.losses)))
    if error >= target:
        return fit
    cut, is_resolved = trimmed(fit.model, error_of, target, error), error > DIRECT_BELOW
    return fit._replace(model=cut, is_projection=False, estimate=error_of if is_resolved else None)


def edge_bonds(job: Job) -> dict[int, int]:
    """The bonds that part one mode from all the others, each with that mode, if it is short."""
    nodes, root = job.tree.nodes, job.tree.root
    bonds = {v: mode for v, (mode, children) in enumerate(nodes) if not children}
    if len(nodes[root].children) == 1:
        bonds.setdefault(root - 1, nodes[root].mode)
    return {
        v: mode
        for v, mode in bonds.items()
        if mode is not None
        and (has_short_modes(job.source, [mode]) or (v == 0 and not is_tall(job.source, mode)))
    }


class _Loss(NamedTuple):
    energy: float
    widens: bool


class _Budget:
    """The energy that may be lost. What a bond leaves unspent goes to the later ones."""

    def __init__(self, job: Job, grams: SupportsGram | None, edges: dict[int, int]) -> None:
        self.is_met = self._has_goal = job.rel_error is not None
        self.losses: list[float] = []  # of each bond so far
        self.spare = 0.0  # what is kept back for trimming the bonds that were widened
        self._weights, self._widens = [_Tuning.inner_weight] * job.tree.root, job.tree.root > 1
        if job.rel_error is None:
            return
        self._energy = job.source.energy
        self.whole = error_budget(job.rel_error, self._energy, job.source.dtype)
        if grams is not None and len(edges) > 1 and self.whole > 0:
            # The spectra of the bonds at the edges are known, so those share out their part.
            unit = self.whole / (len(edges) + _Tuning.inner_weight * (job.tree.root - len(edges)))
            tails = estimated_tails(grams, [*edges.values()], job.random)
            plan = planned_ranks(tails, unit * len(edges))
            for v, mode in edges.items():
                self._weights[v] = tails[mode][plan[mode] - 1] / unit + _Tuning.least_weight

    def of(self, bond: int) -> _Loss | None:
        if not self._has_goal:
            return None
        left = max(self.whole - sum(self.losses) - self.spare, 0.0)
        return _Loss(left * self._weights[bond] / sum(self._weights[bond:]), self._widens)

    def spend(self, found: Truncation, rest: Any) -> None:
        if not self._has_goal:
            return
        lost, self.spare = found.lost or 0.0, self.spare + found.spare
        if self.whole > GOOD_SUMS * self._energy:  # else rounding spoils this difference
            lost = max(self._energy - _energy_of(rest) - sum(self.losses), 0.0)
        self.losses.append(lost)
        # Trimming a model that is nearly as large as the data takes longer than finding it did.
        self._widens &= len(self.losses) > 1 or 2 * found.vectors.shape[1] <= len(found.vectors)
        self.is_met &= found.lost is not None and sum(self.losses) <= (1 + 1e-4) * self.whole


def _first_basis(
    job: Job, grams: SupportsGram | None, mode: int, loss: _Loss | None, is_quick: bool
) -> Truncation:
    source, rank = job.source, job.ranks[0]
    if isinstance(source, DenseSource) and is_tall(source, mode) and source.scale == 1:
        moved = np.moveaxis(source.array, mode, 0)
        if moved.flags.c_contiguous or moved.size <= BLOCK_CELLS:  # else its unfolding is a copy
            count_work(passes=2)
            return _matrix_basis(job, moved.reshape(len(moved), -1), rank, loss, is_quick)
    return _basis(job, source, grams, mode, rank, loss, is_quick)


def _basis(
    job: Job,
    source: Chains,
    grams: SupportsGram | None,
    mode: int,
    rank: int,
    loss: _Loss | None,
    is_quick: bool,
) -> Truncation:
    side, none = source.extents[mode], [None] * len(source.shape)
    if grams and loss is not None:
        return vectors_within(grams, none, mode, *loss)
    if rank >= side:
        return Truncation(np.eye(side), 0.0)
    if is_quick and side > _Tuning.quick_side_per_rank * rank and isinstance(source, SupportsGram):
        rough = by_random_rounds(source, none, mode, rank, 2, job.random.child(mode))
        return Truncation(qr(rough.astype(float))[0], None)
    if grams:
        return Truncation(leading_vectors(grams, none, mode, rank), None)
    tol = _TOL if job.tol is None else job.tol
    return Truncation(by_iteration(source, none, mode, rank, tol, job.random.child(mode))[0], None)


def _source_of(array: Any) -> DenseSource | DeviceSource:
    return DenseSource(array) if isinstance(array, np.ndarray) else DeviceSource(array)


@no_pass
def _energy_of(array: Any) -> float:
    source = _source_of(array)
    return source.energy / source.scale**2


@no_pass
def _matrix_basis(
    job: Job, matrix: Any, rank: int, loss: _Loss | None, is_quick: bool
) -> Truncation:
    """A tall matrix is cheaper from its other side."""
    if loss is None and isinstance(matrix, np.ndarray) and matrix.size <= TREE.small_cells:
        return Truncation(np.linalg.svd(matrix, full_matrices=False).U[:, :rank], None)
    source = _source_of(matrix)
    if source.energy == 0:
        return Truncation(np.eye(matrix.shape[0], 1), 0.0)
    mode, unit = int(matrix.shape[0] > matrix.shape[1]), source.scale**2
    grams = short_grams(source, [mode], job.random)
    basis, lost, spare = _basis(
        job, source, grams, mode, rank, loss and _Loss(loss.energy * unit, loss.widens), is_quick
    )
    basis = qr(to_host(chain(matrix, {1: basis})))[0] if mode else basis
    return Truncation(basis, lost and lost / unit, spare / unit)
