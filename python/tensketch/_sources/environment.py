"""A node's environment: the data times every other core of a tree network.

If those cores are orthonormal towards the node, this is the best core for it.
"""

from collections.abc import Sequence

import numpy as np

from .._base.memory import fits, require_memory
from .._base.types import Array
from .._numerics.entries import Entries, Vectors, multiply_by_slices, sum_outer_products
from .._numerics.matmul import matmul
from .._numerics.tree import Tree
from .protocol import Chains

# The vectors of this many entries are held at a time, unless all are kept for the next sweep.
_ENTRIES_AT_ONCE = 1 << 18


def _facing(tree: Tree, core: Array, u: int, v: int) -> Array:
    """The core of `u`, with the axis towards `v` last, and without the root's spare axis."""
    return np.moveaxis(core[..., 0] if u == tree.root else core, tree.axis(u, v), -1)


class Messages:
    """For each edge, each entry's vector from the part of the tree on one side of it.

    They are kept if they fit, so that moving to a neighbouring node takes one product.
    """

    def __init__(self, entries: Entries, tree: Tree) -> None:
        self.tree, self._entries = tree, entries
        self._cores: list[Array | None] = [None] * len(tree.nodes)
        self._sent: dict[int, tuple[int, Vectors]] = {}  # by sender: the receiver, and the vectors

    def into(self, v: int, cores: Sequence[Array], keeps: bool) -> list[Vectors]:
        tree, fresh = self.tree, set[int]()
        self._sent.pop(v, None)
        for u, to in tree.towards(v):
            senders = [w for w in tree.neighbours(u) if w != to]
            old = self._cores[u]
            is_same = old is cores[u] or (
                old is not None and old.dtype == cores[u].dtype and np.array_equal(old, cores[u])
            )
            if is_same and fresh.isdisjoint(senders) and self._sent.get(u, [-1])[0] == to:
                continue
            self._sent.pop(u, None)  # so that the old and the new are never both held
            self._cores[u] = cores[u] if keeps else None
            inputs = [(self._sent[w] if keeps else self._sent.pop(w))[1] for w in senders]
            self._sent[u] = to, self._message(u, _facing(tree, cores[u], u, to), inputs, keeps)
            fresh.add(u)
        return [(self._sent[u] if keeps else self._sent.pop(u))[1] for u in tree.neighbours(v)]

    def _message(self, u: int, core: Array, inputs: list[Vectors], keeps: bool) -> Vectors:
        mode = self.tree.nodes[u].mode
        if mode is not None and not inputs:
            return Vectors(np.ascontiguousarray(core), self._entries.ids[mode])
        return multiply_by_slices(self._entries.groups(mode, keeps), inputs, core)


def sparse_environment(
    entries: Entries, scale: float, tree: Tree, cores: Sequence[Array], v: int
) -> Array:
    """The entries go in the same parts whether or not their vectors are kept, so the bits agree."""
    count, notes = len(entries.values), entries.notes
    widths = [count * core.shape[-1] * core.itemsize for core in cores]
    # Each part reads every core, so it should have more entries than those have numbers.
    step = max(_ENTRIES_AT_ONCE, sum(core.size for core in cores))
    parts = (entries.part(slice(start, start + step)) for start in range(0, count, step))
    fresh = ((part, Messages(part, tree)) for part in parts)
    if notes.get("network") != (tree.nodes, widths):
        notes["network"], notes["messages"] = (tree.nodes, widths), None
    elif notes["messages"] is None and fits(2 * sum(widths)):  # a second call shows sweeps
        notes["messages"] = list(fresh)
    keeps = notes["messages"] is not None
    if not keeps:
        size = 3 * max(widths) * min(step, count) // max(count, 1)
        require_memory(size, "a sweep over the non-zeros", "lower rank")
    total = np.zeros(cores[v].shape)
    for part, messages in notes["messages"] if keeps else fresh:
        groups = part.groups(tree.nodes[v].mode, keeps)
        found = sum_outer_products(groups, part.values, scale, messages.into(v, cores, keeps))
        total += found.reshape(total.shape)
    return total.astype(cores[v].dtype, copy=False)


def dense_environment(source: Chains, tree: Tree, cores: Sequence[Array], v: int) -> Array:
    """The ends of the tree go through the tiled kernel, which leaves little for the rest."""
    edges = tree.towards(v)
    ends = {u: _facing(tree, cores[u], u, to) for u, to in edges if len(tree.neighbours(u)) == 1}
    holders = [tree.holders[mode] for mode in range(len(source.shape))]
    sides = [
        ends[u].shape[1] if u in ends else n for u, n in zip(holders, source.extents, strict=True)
    ]
    require_memory(
        24 * int(np.prod(sides, dtype=object)), "the partly compressed tensor", "pass a Stream"
    )
    tensor = source.project([ends.get(u) for u in holders])
    # An axis is named by its node: it runs over the node's mode, and later over its message.
    names = holders

    def gathered(u: int, senders: Sequence[int]) -> tuple[Array, list[int]]:
        """The tensor with the axes of a node's core first, and the names of the others."""
        mine = [names.index(w) for w in (u, *senders) if w in names]
        moved = np.moveaxis(tensor, mine, range(len(mine)))
        return moved if u in names else moved[None], [w for w in names if w not in (u, *senders)]

    for u, to in edges:
        if u not in ends:
            core = _facing(tree, cores[u], u, to)
            moved, rest = gathered(u, [w for w in tree.neighbours(u) if w != to])
            matrix = core.reshape(-1, core.shape[-1])
            product = matmul(matrix.T, moved.reshape(len(matrix), -1))
            tensor, names = product.reshape(-1, *moved.shape[core.ndim - 1 :]), [u, *rest]
    result = gathered(v, tree.neighbours(v))[0]
    return np.array(result[..., None] if v == tree.root else result, order="C")
