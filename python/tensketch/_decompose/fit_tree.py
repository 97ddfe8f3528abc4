"""`ts.tt` and `ts.tree`, and what their models add to the driver."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np

from .._base.types import Path, Shape
from .._models.error import DIRECT_BELOW, error_on_slices
from .._models.report import warn_if_sketch_was_small
from .._models.tree.algebra import Cores, orthogonalized, trimmed, truncated
from .._models.tree.base import TreeModel, TreeNetwork, at_true_scale, form_of, network_of
from .._models.tree.train import TensorTrain
from .._numerics.linalg import energy
from .._numerics.rows import with_empty_slices
from .._numerics.tree import Tree, check_nesting, clip_bonds, parse_bonds, parse_structure
from .._problem.call import Call
from .._problem.tree import Job, TreeFit, number_count, require_room, working_bytes
from .._runtime.random import Seed
from .._runtime.steps import ProgressOption
from .._sketching.embedding.to_tree import tree_for_graph
from .._solvers.convergence import implied_error
from .._sources.linear_sketches import ESTIMATE_MARGIN
from .._strategies.registry import Entry, Method, Registry
from .driver import Keywords, Outcome, decompose
from .growth import GrowingTask

M = TypeVar("M", bound=TreeModel)

# The rank from which a model grows to meet `rel_error`.
_FIRST_RANK = 4

_SHARED = {
    "auto": Entry("auto.auto", None),
    "sketch": Entry("sketch.sketch", "Sketch", iterates=False, reads_once=True),
}
TREE = Registry("tensketch._strategies.tree", _SHARED, read_once="sketch")
TRAIN = Registry(
    "tensketch._strategies.tree",
    {
        **_SHARED,
        "svd": Entry("svd.svd", "TTSVD", iterates=False),
        "fpt": Entry(
            ".fpt.train_fpt", "FPT", iterates=False, reads_once=True, takes_rel_error=False
        ),
    },
    read_once="sketch",
)


def tt(
    x: Any,
    rank: int | Sequence[int] | None = None,
    *,
    rel_error: float | None = None,
    method: object = "auto",
    init: TensorTrain | None = None,
    max_sweeps: int | None = None,
    tol: float | None = None,
    seed: Seed = None,
    threads: int | None = None,
    progress: ProgressOption = None,
    comm: Any = None,
    checkpoint: Path | None = None,
) -> TensorTrain:
    """Fit a tensor train. Entries that a sparse tensor does not store count as zeros.

    A train is a chain of small cores, one for each mode, so its size grows only linearly with the
    number of modes. On sparse data the default method makes exact sweeps over the non-zeros from a
    sketched start, and is about as accurate as TT-SVD.

    Cost: a sweep takes at most O(order * rank²) for each non-zero, and a few sweeps are usual. A
    dense array takes about four passes.

    Args:
        x: A dense or sparse tensor, a Stream, or the path of an .npy file, as for `ts.tucker`.
        rank: An int, or one for each bond between two modes.
        rel_error: In place of a rank, the relative error to reach. If that cannot be done, an
            AccuracyWarning says why, and the best model found is returned.
        method: "auto", "sketch", "svd" or "fpt", or an object from `ts.methods`.
        init: A model of the same structure to continue from. Its rank is the default.
        max_sweeps: The most sweeps to make after the start.
        tol: Stop when further sweeps would add less than this share of the explained energy, or of
            the remaining energy if that is less.
        seed: An int, a NumPy Generator or None. `model.report.seed` repeats the run.
        threads: By default, what OMP_NUM_THREADS and the CPU affinity allow.
        progress: True or False to show or hide a progress bar, or a function that is given a
            `Progress` after each sweep. By default, long runs show the bar on a terminal.
        comm: An mpi4py communicator. Each rank passes its share, or None, and the tensor is the sum
            of the shares. Every rank gets the same model.
        checkpoint: A file in which the state is saved between sweeps or blocks. The same call
            resumes from it.

    Returns:
        A `TensorTrain`. Its `report.error` is the true relative error. A stream that can be read
        only once gets `method="sketch"`, and an estimate of the error.

    Example:
        >>> ts.tt(ts.datasets.flights(), 3, seed=0).rank
        (3, 3, 3)
    """
    given = Keywords(method, init, max_sweeps, tol, seed, threads, progress, comm, checkpoint)
    task = _TreeTask(TensorTrain, TRAIN, init, rank=rank, rel_error=rel_error)
    return decompose(x, task, given)


def tree(
    x: Any,
    structure: Any,
    rank: int | Sequence[int] | None = None,
    *,
    rel_error: float | None = None,
    method: object = "auto",
    init: TreeNetwork | None = None,
    max_sweeps: int | None = None,
    tol: float | None = None,
    seed: Seed = None,
    threads: int | None = None,
    progress: ProgressOption = None,
    comm: Any = None,
    checkpoint: Path | None = None,
) -> TreeNetwork:
    """Fit a tree network, such as a hierarchical Tucker model, by the methods of `ts.tt`.

    Cost: in a sweep, a non-zero takes at most the size of one slice of each core. That is O(order *
    rank³) for a binary tree.

    Args:
        x: A dense or sparse tensor, a Stream, or the path of an .npy file, as for `ts.tucker`.
        structure: Nested tuples of modes, as for `TreeNetwork`; "balanced", for hierarchical
            Tucker; or the einsum of any graph, such as the ring "aib,bjc,cka->ijk". A graph gets a
            tree with the ranks to match any model on it whose bonds have size `rank` (Algorithm 5
            of Mahankali, Woodruff and Zhang).
        rank: An int, or one for the bond above each node but the root.
        rel_error: In place of a rank, the relative error to reach. If that cannot be done, an
            AccuracyWarning says why, and the best model found is returned.
        method: "auto" or "sketch", or a `ts.methods.Sketch`.
        init: A model of the same structure to continue from. Its rank is the default.
        max_sweeps: The most sweeps to make after the start.
        tol: Stop when further sweeps would add less than this share of the explained energy, or of
            the remaining energy if that is less.
        seed: An int, a NumPy Generator or None. `model.report.seed` repeats the run.
        threads: By default, what OMP_NUM_THREADS and the CPU affinity allow.
        progress: True or False to show or hide a progress bar, or a function that is given a
            `Progress` after each sweep. By default, long runs show the bar on a terminal.
        comm: An mpi4py communicator. Each rank passes its share, or None, and the tensor is the sum
            of the shares. Every rank gets the same model.
        checkpoint: A file in which the state is saved between sweeps or blocks. The same call
            resumes from it.

    Returns:
        A `TreeNetwork`. Its `report.error` is the true relative error. A stream that can be read
        only once gets `method="sketch"`, and an estimate of the error.

    Example:
        >>> ts.tree(ts.datasets.flights(), "balanced", 3, seed=0).structure
        ((0, 1), (2, 3))
    """
    given = Keywords(method, init, max_sweeps, tol, seed, threads, progress, comm, checkpoint)
    check_nesting(structure)
    task = _TreeTask(TreeNetwork, TREE, init, rank=rank, rel_error=rel_error, structure=structure)
    return decompose(x, task, given)


class _TreeTask(GrowingTask[Job, M]):
    def __init__(self, kind: type[M], methods: Registry, init: M | None, **arguments: Any) -> None:
        self.kind, self.methods, self._init, self.arguments = kind, methods, init, arguments

    def pose(self, call: Call, method: Method) -> Job:
        source, init = call.source, self._init
        layout, rank = self._layout(source.shape)
        if init is not None and form_of(init).tree.nodes != layout.nodes:
            theirs = form_of(init).tree.structure()
            raise ValueError(f"init has the structure {theirs}, not {layout.structure()}")
        if rank is None:
            ranks = layout.attainable(
                init.rank if init else [_FIRST_RANK] * layout.root, source.shape
            )
        else:
            ranks = parse_bonds(rank, layout)
            ranks = clip_bonds(ranks, layout.attainable(ranks, source.shape), layout)
        if source.is_known_zero:
            return Job(**vars(call), tree=layout, ranks=ranks)
        ranks = layout.attainable(ranks, source.extents)
        require_room(layout, ranks, source.extents, 8 * number_count(layout, ranks, source.shape))
        job = Job(**vars(call), tree=layout, ranks=ranks, rel_error=self.arguments["rel_error"])
        if init is None:
            return job
        form = form_of(init)
        for mode in range(len(source.shape)):
            form = form.on_rows(mode, source.slices(mode))
        return job.but(init=truncated(orthogonalized(form), ranks)[0])

    def _layout(self, shape: Shape) -> tuple[Tree, Any]:
        """The tree, and the rank that was asked for, which a graph translates."""
        rank, structure = self.arguments["rank"], self.arguments.get("structure")
        if "structure" not in self.arguments:
            return Tree.path(len(shape)), rank
        if isinstance(structure, str) and "->" in structure:
            layout, ranks = tree_for_graph(structure, shape, 1 if rank is None else rank)
            return layout, None if rank is None else ranks
        return parse_structure(structure, len(shape)), rank

    def trimmed(self, job: Job, fit: TreeFit, rel_error: float) -> tuple[TreeFit, float]:
        source, error_of = job.source, _measure(job, fit)
        if (error := error_of(fit.model)) > rel_error and fit.remedy is None:
            return fit, error
        margin = 1 - 1e-6 if source.error_sketch is None else ESTIMATE_MARGIN
        target = margin * rel_error - (2e-7 if source.dtype.itemsize == 4 else 0)
        form = trimmed(fit.model, error_of, target, error)
        return fit._replace(model=form, is_projection=False), error_of(form)

    def widened(self, job: Job, fit: TreeFit, error: float) -> Job:
        ranks = job.tree.attainable([2 * rank for rank in job.ranks], job.source.extents)
        return job.but(ranks=ranks, init=None)

    def sizes(self, job: Job) -> tuple[int, int]:
        layout = job.tree, job.ranks, job.source.extents
        return number_count(*layout), working_bytes(*layout)

    def finish(self, job: Job, fit: TreeFit) -> Outcome[M]:
        source = job.source
        explained = energy(fit.model.arrays[-1]) / source.energy
        form = at_true_scale(fit.model, source.scale, source.dtype)
        if fit.is_projection and 1 - explained > DIRECT_BELOW**2 and source.error_sketch is None:
            error = implied_error(explained, 1)
        else:  # the rounding to the model's own precision may be part of the error
            error = _measure(job, fit)(form.cast(np.float64).scaled(source.scale))
        is_met = self.meets_goal(job, error, form.ranks)
        if is_met and fit.remedy is not None:
            warn_if_sketch_was_small(error, explained, fit.remedy)
        for mode, v in job.tree.holders.items():
            core = with_empty_slices(form.arrays[v], source.slices(mode), source.shape[mode], 0)
            form = form.with_core(v, core)
        return Outcome(network_of(self.kind, form), error, fit.history, fit.converged and is_met)

    def of_zeros(self, job: Job) -> Outcome[M]:
        shapes = job.tree.core_shapes((1,) * job.tree.root, job.source.shape)
        arrays = [np.zeros(shape, job.source.dtype) for shape in shapes]
        for core in arrays[:-1]:
            core[0] = 1
        return Outcome(network_of(self.kind, Cores(job.tree, arrays)), 0.0)


def _measure(job: Job, fit: TreeFit) -> Callable[[Cores], float]:
    """What gives the relative error of a model."""
    return fit.estimate or functools.partial(error_on_slices, job.source)
