"""The tree network model, and what a tensor train shares with it."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any, Self, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from ..._base.checks import check_finite, check_one_goal, check_rel_error, model_dtype
from ..._base.files import Archive
from ..._base.pickling import public
from ..._base.types import Array, Shape
from ..._data.foreign import as_real_array
from ..._numerics.exponents import Scaled, rounded
from ..._numerics.linalg import fibres, peak_signs, qr
from ..._numerics.tree import MAX_DEPTH, Node, Tree, clip_bonds, parse_bonds, parse_structure
from ..._runtime.threads import run_parallel, using_threads
from ..._sources.protocol import Source
from ..base import Model, described
from ..error import error_of_whole
from ..tuning import Trees
from .algebra import Cores, Normalised, centres, losses_along_path, normalised, truncated

T = TypeVar("T")


class TreeModel(Model):
    _form: Cores

    @classmethod
    def _wrap(cls, form: Cores) -> Self:
        model = cls.__new__(cls)
        model._form = form
        return model

    @property
    def shape(self) -> Shape:
        """The tensor's shape."""
        return self._form.shape

    @property
    def rank(self) -> Shape:
        """The size of each bond."""
        return self._form.ranks

    @property
    def dtype(self) -> np.dtype[Any]:
        """The type of the numbers in the cores."""
        return self._form.arrays[0].dtype

    def _norm(self) -> Scaled:
        return self._form.norm()

    def _goal(self, tree: Tree, rank: Any, rel_error: Any) -> tuple[Shape | None, float]:
        """The ranks to cut to, or else the fraction of the energy that may be lost."""
        check_one_goal(rank, rel_error, needed=True)
        if rank is None:
            return None, (check_rel_error(rel_error) * (1 - 1e-6)) ** 2
        ranks = parse_bonds(rank, tree)
        if np.iterable(rank):  # a single number is only a cap
            ranks = clip_bonds(ranks, self.rank, tree, "the model has")
        return tuple(map(min, ranks, self.rank)), 0.0

    def _cut(self, cut: Normalised, fraction: float) -> Self:
        """What was lost is not orthogonal to the old residual, so the new error is an estimate."""
        if (report := self._report) is not None:
            error = math.sqrt(report.error**2 + fraction * abs(1 - report.error**2))
            report = dataclasses.replace(report, error=error, error_is_estimate=True)
        return described(self._wrap(cut.stored(self.dtype)), self._labelling, report)

    def _as_it_is_cut(self) -> Cores:
        return self._form

    def _lost_fractions(self, ranks: range) -> list[float]:
        form = normalised(self._as_it_is_cut()).form
        for v, core in enumerate(form.arrays):
            # A mode may be turned at will, so a long one shrinks to the size of its bonds.
            if len(core) > (size := core[0].size):
                small = np.eye(size) if core.ndim == 2 else qr(core.reshape(-1, size))[1]
                form = form.with_core(v, small.reshape(-1, *core.shape[1:]))
        if form.tree.nodes == Tree.path(self.ndim).nodes:
            return list(losses_along_path(form, ranks))
        return [truncated(form, (rank,) * form.tree.root, returns=False)[1] for rank in ranks]

    def _spectra(self, names: Sequence[str]) -> dict[str, Array]:
        tree, found = self._form.tree, {}
        form, exponent = normalised(self._form)
        # A norm past the range of floats leaves only the values' ratios to show.
        exponent = exponent if abs(exponent) < Trees.most_drawn_exponent else 0
        for v, core in centres(form):
            if v != tree.root:
                first, last = names[tree.below[v][0]], names[tree.below[v][-1]]
                name = f"above {first}" if len(tree.below[v]) == 1 else f"above {first} to {last}"
                values = np.linalg.svd(fibres(core, core.ndim - 1), compute_uv=False)
                found[v] = name, np.ldexp(values, exponent)
        return dict(found[v] for v in sorted(found))

    def _components(self) -> dict[int, Array]:
        """The leading singular vectors of each mode's unfolding, as many as the largest bond."""
        found = {}
        for v, core in centres(normalised(self._form).form):
            if (mode := self._form.tree.nodes[v].mode) is not None:
                vectors = np.linalg.svd(core.reshape(len(core), -1), full_matrices=False)[0]
                vectors = vectors[:, : max(self.rank)]
                found[mode] = vectors * peak_signs(vectors)
        return dict(sorted(found.items()))

    def _entries(self, coords: Array) -> Array:
        return self._form.entries(coords)

    def _rebuild(self, rows: Sequence[slice | Array]) -> Array:
        return self._form.block(rows)

    def _error(self, source: Source) -> float:
        form = self._form.cast(np.float64)
        if form.is_balanced():
            return error_of_whole(source, form.scaled(source.scale))
        whole, exponent = normalised(form)
        exponent += math.frexp(source.scale)[1] - 1
        return error_of_whole(source, Normalised(whole, exponent).plain())

    def _contents(self) -> tuple[dict[str, Any], dict[str, Array]]:
        tree, arrays = self._form
        return {"nodes": tree.nodes}, {f"core_{v}": core for v, core in enumerate(arrays)}

    @classmethod
    def _from_contents(cls, archive: Archive) -> Self:
        tree = Tree([Node(mode, tuple(children)) for mode, children in archive.settings["nodes"]])
        if (
            sorted(tree.below[-1]) != list(range(len(tree.holders)))
            or len(tree.parents) != tree.root
        ):
            raise ValueError("its nodes do not form a tree")
        cores = real_cores(archive.arrays[f"core_{v}"] for v in range(tree.root + 1))
        return cls._wrap(checked_cores(tree, cores))


N = TypeVar("N", bound=TreeModel)


def network_of(kind: type[N], form: Cores) -> N:
    """A train or a tree of cores that are in the inner layout already."""
    return kind._wrap(form)


def form_of(model: TreeModel) -> Cores:
    return model._form


def at_true_scale(form: Cores, scale: float, dtype: np.dtype[Any]) -> Cores:
    """Undo the scaling of the root, and round to the model's precision."""
    return form.with_core(form.tree.root, rounded(form.arrays[-1], scale, dtype)).cast(dtype)


def _for_each_core(cores: Sequence[Array], task: Callable[[int], T]) -> list[T]:
    is_large = sum(core.size for core in cores) > Trees.least_threaded_copy
    return run_parallel(task, len(cores), 1 if is_large else len(cores) + 1)


def real_cores(cores: Any) -> list[Array]:
    arrays = [as_real_array(core, f"core {v}") for v, core in enumerate(cores)]
    _for_each_core(arrays, lambda v: check_finite(arrays[v], f"core {v}"))
    return arrays


def checked_cores(tree: Tree, cores: Sequence[Array]) -> Cores:
    """Copies of real cores that are in the inner layout."""
    for v, (core, node) in enumerate(zip(cores, tree.nodes, strict=True)):
        if core.ndim != len(node.children) + 2 or core.size == 0:
            raise ValueError(f"core {v} is empty, or does not have an axis for each neighbour")
        for size, child in zip(core.shape[1:-1], node.children, strict=True):
            if size != cores[child].shape[-1]:
                raise ValueError(
                    f"the bond between cores {child} and {v} has size {cores[child].shape[-1]} "
                    f"in one and {size} in the other"
                )
    dtype = np.result_type(*{model_dtype(core.dtype) for core in cores})
    return Cores(tree, _for_each_core(cores, lambda v: np.array(cores[v], dtype, order="C")))


@public
class TreeNetwork(TreeModel):
    """A core at each node of a tree, joined by a bond along each edge.

    The nodes are numbered as their parts of `structure` end, so children come before their parent.
    A core has an axis for each child, then one for its mode if it has one, and then one for its
    parent unless it is the root. `rank` has the bond above each node but the root.

    Cost: at rank r, a node with b bonds stores r^b numbers, times the length of its mode if it has
    one.

    Args:
        structure: A mode is a leaf, a tuple is a node over its items, and `{mode: (...)}` is such a
            node that has a mode of its own.
        cores: An array for each node.

    Example:
        >>> ts.TreeNetwork((0, 1), [np.eye(3, 2), np.eye(4, 2), np.ones((2, 2))]).shape
        (3, 4)
    """

    _KIND = "tree"

    def __init__(self, structure: Any, cores: Sequence[ArrayLike]) -> None:
        tree, arrays = parse_structure(structure), real_cores(cores)
        if len(arrays) != len(tree.nodes):
            raise ValueError(
                f"structure has {len(tree.nodes)} nodes, but there are {len(arrays)} cores"
            )
        for v, (mode, children) in enumerate(tree.nodes):
            if arrays[v].ndim != (axes := len(tree.neighbours(v)) + (mode is not None)):
                raise ValueError(f"core {v} has shape {arrays[v].shape}, but needs {axes} axes")
            core = arrays[v][..., None] if v == tree.root else arrays[v]
            arrays[v] = core[None] if mode is None else np.moveaxis(core, len(children), 0)
        self._form = checked_cores(tree, arrays)

    @classmethod
    def _from_contents(cls, archive: Archive) -> Self:
        heights: list[int] = []
        for _, children in archive.settings["nodes"]:
            heights.append(max((heights[child] + 1 for child in children), default=0))
            if heights[-1] > MAX_DEPTH + 1:
                raise ValueError(f"its tree is nested more than {MAX_DEPTH} deep")
        return super()._from_contents(archive)

    @property
    def structure(self) -> Any:
        """The tree, as nested tuples of modes."""
        return self._form.tree.structure()

    @property
    def cores(self) -> list[Array]:
        """An array for each node, with children before their parent."""
        tree, arrays = self._form
        cores = [
            core[0] if node.mode is None else np.moveaxis(core, 0, -2)
            for node, core in zip(tree.nodes, arrays, strict=True)
        ]
        return [*cores[:-1], cores[-1][..., 0]]

    def truncate(
        self, rank: int | Sequence[int] | None = None, *, rel_error: float | None = None
    ) -> "TreeNetwork":
        """A model of lower rank, by an SVD at each bond (Grasedyck's hierarchical SVD).

        Args:
            rank: The highest rank to keep. An int, or one for each bond.
            rel_error: In place of a rank, the error that is allowed, relative to this model.

        Returns:
            A new model. Its report's error is an estimate relative to the data, and `error(x)`
            gives the true one.
        """
        ranks, fraction = self._goal(self._form.tree, rank, rel_error)
        with using_threads():
            whole, exponent = normalised(self._form)
            form, lost = truncated(whole, ranks, fraction)
            return self._cut(Normalised(form, exponent), lost)
