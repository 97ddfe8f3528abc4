"""The shape of a tree network. A tensor train is the tree that is a path.

A node's core has its mode's axis first (of length 1 if it has no mode), then an axis for each
child, and last the axis towards its parent (of length 1 at the root).
"""

import functools
import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._base.checks import check_int, warn
from .._base.types import Shape

# The deepest nesting of a tree's structure. More would exhaust Python's stack.
MAX_DEPTH = 400
_MOST_PARTS = 1 << 16  # the most items of one level that are read when the depth is checked


class Node(NamedTuple):
    mode: int | None
    children: tuple[int, ...]


class Tree:
    """Children come before their parent, so the root is last. Edge v leads up from node v."""

    def __init__(self, nodes: Sequence[Node]) -> None:
        self.nodes = tuple(nodes)
        self.root = len(nodes) - 1
        self.parents = {child: v for v, node in enumerate(nodes) for child in node.children}
        self.holders = {node.mode: v for v, node in enumerate(nodes) if node.mode is not None}
        self.below: list[tuple[int, ...]] = []  # each node's modes: its children's, then its own
        for mode, children in nodes:
            own = () if mode is None else (mode,)
            self.below.append((*(m for child in children for m in self.below[child]), *own))

    @classmethod
    @functools.lru_cache(8)
    def path(cls, order: int) -> "Tree":
        return cls([Node(mode, (mode - 1,) if mode else ()) for mode in range(order)])

    def neighbours(self, v: int) -> tuple[int, ...]:
        """In the order of the core's axes, from its second."""
        return self.nodes[v].children + (() if v == self.root else (self.parents[v],))

    def axis(self, v: int, neighbour: int) -> int:
        return 1 + self.neighbours(v).index(neighbour)

    def side(self, v: int, shape: Shape) -> int:
        mode = self.nodes[v].mode
        return 1 if mode is None else shape[mode]

    def towards(self, v: int) -> list[tuple[int, int]]:
        """Every edge as (from, to), pointing at `v`. The farthest come first."""
        edges = [(u, v) for u in self.neighbours(v)]
        for u, came_from in edges:  # it grows as it is read
            edges += [(w, u) for w in self.neighbours(u) if w != came_from]
        return edges[::-1]

    def tour(self, v: int | None = None) -> Iterator[tuple[int, int]]:
        """Each edge downwards and then upwards, from the root and back to it."""
        v = self.root if v is None else v
        for child in self.nodes[v].children:
            yield v, child
            yield from self.tour(child)
            yield child, v

    def core_shapes(self, ranks: Shape, shape: Shape) -> list[Shape]:
        return [
            (self.side(v, shape), *(ranks[child] for child in node.children), (*ranks, 1)[v])
            for v, node in enumerate(self.nodes)
        ]

    def attainable(self, ranks: Sequence[int], shape: Shape) -> Shape:
        """No axis of a core can usefully be longer than the product of its others."""
        return self._attainable(tuple(ranks), tuple(shape))

    @functools.lru_cache(16)  # noqa: B019 (a tree is small, and a fit asks many times)
    def _attainable(self, ranks: Shape, shape: Shape) -> Shape:
        found, edges = [*ranks, 1], self.towards(self.root)
        for u, v in [*edges, *((v, u) for u, v in edges[::-1])]:
            others = (found[min(u, w)] for w in self.neighbours(u) if w != v)
            found[min(u, v)] = min(found[min(u, v)], self.side(u, shape) * math.prod(others))
        del found[-1]
        return tuple(found) if found == list(ranks) else self.attainable(found, shape)

    def structure(self, v: int | None = None) -> Any:
        mode, children = self.nodes[self.root if v is None else v]
        below = tuple(map(self.structure, children))
        return below if mode is None else {mode: below} if below else mode


def check_nesting(structure: Any) -> None:
    """Without recursion, so that it also ends on a list that holds itself."""
    level = [structure]
    for _ in range(MAX_DEPTH + 1):
        below = (next(iter(p.values()), ()) if isinstance(p, Mapping) else p for p in level)
        items = (part if isinstance(part, tuple | list) else [part] for part in below)
        nested = (i for each in items for i in each if isinstance(i, tuple | list | Mapping))
        level = list(itertools.islice(nested, _MOST_PARTS))
        if not level:
            return
        if len(level) == _MOST_PARTS:
            raise ValueError(f"structure has over {_MOST_PARTS - 1} nodes")
    raise ValueError(f"structure is nested more than {MAX_DEPTH} deep")


def parse_structure(structure: Any, order: int | None = None) -> Tree:
    """A mode is a leaf, a tuple is a node over its items, and {mode: tuple} a node with a mode."""
    if isinstance(structure, str):
        if structure not in ("balanced", "train") or order is None:
            raise ValueError(
                "structure must be nested tuples, 'balanced', 'train' or an einsum, "
                f"not {structure!r}"
            )
        return Tree.path(order) if structure == "train" else parse_structure(_halved(range(order)))
    check_nesting(structure)
    nodes: list[Node] = []

    def add(part: Any) -> int:
        mode, below = None, part
        if isinstance(part, Mapping) and len(part) == 1:
            ((mode, below),) = part.items()
            below = below if isinstance(below, tuple | list) else [below]
        elif not isinstance(part, tuple | list):
            mode, below = part, ()
        if mode is None and len(below) < 2:
            if not below:
                raise ValueError("structure has an empty tuple")
            return add(below[0])
        children = tuple(map(add, below))
        mode = None if mode is None else check_int(mode, "a mode in structure", least=0)
        nodes.append(Node(mode, children))
        return len(nodes) - 1

    add(structure)
    modes = Tree(nodes).below[-1]
    order = max(len(modes), 2) if order is None else order
    for mode in sorted({*modes, *range(order)}):
        if mode >= order or modes.count(mode) != 1:
            raise ValueError(
                f"structure must name each of the modes 0 to {order - 1} once, "
                f"but names mode {mode} {modes.count(mode)} times"
            )
    return Tree(nodes)


def _halved(modes: range) -> Any:
    half = (len(modes) + 1) // 2
    return modes[0] if len(modes) == 1 else (_halved(modes[:half]), _halved(modes[half:]))


def parse_bonds(rank: Any, tree: Tree, name: str = "rank") -> Shape:
    given = list(rank) if np.iterable(rank) and not isinstance(rank, str) else [rank] * tree.root
    if len(given) == tree.root + 2 and given[0] == given[-1] == 1:  # as TensorLy writes a train's
        given = given[1:-1]
    if len(given) != tree.root:
        raise ValueError(f"{name} has {len(given)} entries, but there are {tree.root} bonds")
    return tuple(check_int(number, name, least=1) for number in given)


def clip_bonds(ranks: Shape, limits: Shape, tree: Tree, reason: str = "the modes allow") -> Shape:
    clipped = [
        f"from {rank} to {limit} above {_modes_text(tree.below[v])}"
        for v, (rank, limit) in enumerate(zip(ranks, limits, strict=True))
        if rank > limit
    ]
    if clipped:
        more = f", and at {len(clipped) - 4} more bonds" * (len(clipped) > 4)
        warn(f"the rank is clipped to what {reason}: {', '.join(clipped[:4])}{more}")
    return tuple(map(min, ranks, limits))


def _modes_text(modes: Sequence[int]) -> str:
    if len(modes) > 2 and list(modes) == list(range(modes[0], modes[-1] + 1)):
        return f"modes {modes[0]} to {modes[-1]}"
    return f"mode {modes[0]}" if len(modes) == 1 else f"modes {tuple(modes)}"
