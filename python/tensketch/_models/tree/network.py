"""The tree network model."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from ..._base.files import Archive
from ..._base.pickling import public
from ..._base.types import Array
from ..._numerics.tree import MAX_DEPTH, parse_structure
from ..._runtime.threads import using_threads
from .algebra import Normalised, normalised
from .base import TreeModel, checked_cores, real_cores
from .truncation import truncated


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
