"""The memory that a train or a tree takes."""

import math

from ..._base.memory import require_memory
from ..._base.types import Shape
from ..._numerics.tree import Tree


def number_count(tree: Tree, ranks: Shape, shape: Shape) -> int:
    return sum(map(math.prod, tree.core_shapes(ranks, shape)))


def working_bytes(tree: Tree, ranks: Shape, extents: Shape) -> int:
    """Two copies of the model, and a few of its largest core."""
    largest = max(map(math.prod, tree.core_shapes(ranks, extents)))
    return 8 * (2 * number_count(tree, ranks, extents) + 4 * largest)


def require_room(tree: Tree, ranks: Shape, extents: Shape, more: int = 0) -> None:
    what = f"a model with bonds of up to {max(ranks):,}"
    require_memory(working_bytes(tree, ranks, extents) + more, what, "lower rank")
