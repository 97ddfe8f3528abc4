"""What a method for trains and trees is given, and the memory that its model takes."""

import math
from dataclasses import dataclass

from .._base.memory import require_memory
from .._base.types import Shape
from .._models.tree.algebra import Cores
from .._numerics.tree import Tree
from .call import Call, Fit

# Its model is in float64, and orthogonalized.
TreeFit = Fit[Cores]


@dataclass(frozen=True)
class Job(Call):
    tree: Tree
    ranks: Shape  # attainable on the source's non-empty slices
    init: Cores | None = None  # orthogonalized, of these ranks or lower
    rel_error: float | None = None  # if given, the fit may have other ranks than `ranks`


def number_count(tree: Tree, ranks: Shape, shape: Shape) -> int:
    return sum(map(math.prod, tree.core_shapes(ranks, shape)))


def working_bytes(tree: Tree, ranks: Shape, extents: Shape) -> int:
    """Two copies of the model, and a few of its largest core."""
    sizes = list(map(math.prod, tree.core_shapes(ranks, extents)))
    return 8 * (2 * sum(sizes) + 4 * max(sizes))


def require_room(tree: Tree, ranks: Shape, extents: Shape, more: int = 0) -> None:
    what = f"a model with bonds of up to {max(ranks):,}"
    require_memory(working_bytes(tree, ranks, extents) + more, what, "lower rank")
