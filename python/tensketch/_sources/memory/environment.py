"""A node's environment: the data times every other core of a tree network.

If those cores are orthonormal towards the node, this is the best core for it.

The non-zeros of sparse data are a matrix between two halves of the tree, which hangs from a central
edge. A node's tuples are the distinct combinations of indices that the non-zeros have on its mode
and on those further out. A core is multiplied once for each tuple, and a non-zero costs only
O(rank), where it crosses the centre. Real data has far fewer tuples than non-zeros.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ... import _core
from ..._base.memory import fits, require_memory
from ..._base.types import Array, Factors, Shape
from ..._numerics.entries import (
    Entries,
    Vectors,
    grouped,
    multiply_by_slices,
    numbered_pairs,
    stacked_slices,
    sum_outer_products,
    summed_rows,
)
from ..._numerics.linalg import matmul
from ..._numerics.tree import Tree
from ..device.arrays import beside, namespace, to_host
from ..protocol import Data
from .tuning import Sparse


def facing(tree: Tree, core: Array, u: int, v: int) -> Array:
    """The core of `u`, with the axis towards `v` last, and without the root's spare axis."""
    return np.moveaxis(core[..., 0] if u == tree.root else core, tree.axis(u, v), -1)


# For a node and a neighbour, the core that faces it, laid out for the kernel.
Faced = dict[tuple[int, int], Array]


class _Tuples(NamedTuple):
    length: int
    groups: _core.Groups | None  # by the node's own slice; None at an end, whose tuples are slices
    parts: dict[int, Array]  # for each neighbour further out, its tuple within each of these
    is_listed: bool = False  # whether the tuples are simply the non-zeros


def _centre(tree: Tree, extents: Shape) -> int:
    """The node below the edge that splits the cells most evenly."""
    logs = [math.log(extent + 1) for extent in extents]
    sums = [sum(logs[mode] for mode in modes) for modes in tree.below]
    return min(range(tree.root), key=lambda v: abs(2 * sums[v] - sums[-1]))


class Halves:
    def __init__(self, entries: Entries, tree: Tree) -> None:
        self._tree, self._values, self._keeps = tree, entries.values, False
        low = _centre(tree, entries.extents)
        high = tree.parents[low]
        self._inner = dict(tree.towards(low)) | {low: high}  # each node's neighbour on the way in
        self._tuples: dict[int, _Tuples] = {}
        self._of_entries: dict[int, Array] = {}  # in the end, for the two nodes at the centre
        for u in self._inner:
            self._tuples[u], self._of_entries[u] = self._find_tuples(entries, u)
        self._cores: dict[int, Array] = {}
        self._faced: Faced | None = None
        # For each of a node's tuples: the product of its core and those further out, and the sum
        # over the tuple's non-zeros of their values times all the other cores.
        self._inward: dict[int, Array] = {}
        self._outward: dict[int, Array] = {}

    @functools.cached_property
    def _every(self) -> Array:
        return np.arange(len(self._values), dtype=np.uint32)

    @property
    def has_vectors(self) -> bool:
        return bool(self._inward or self._outward)

    def forget(self) -> None:
        self._cores, self._inward, self._outward = {}, {}, {}

    def environment(
        self, cores: Sequence[Array], v: int, scale: float, keeps: bool, faced: Faced | None
    ) -> Array:
        """With `keeps` the vectors stay, so that a neighbouring node then takes one product.

        The parts of a tensor share `faced`, for one environment.
        """
        self._keeps, self._faced = keeps, faced
        try:
            return self._environment(cores, v, scale)
        finally:
            self._faced = None

    def _environment(self, cores: Sequence[Array], v: int, scale: float) -> Array:
        self._forget_changed(cores, v)
        if not self._keeps:
            size = 3 * max(self.vector_bytes(cores))
            require_memory(size, "a sweep over the non-zeros", "lower rank")
        groups = self._tuples[v].groups
        if groups is None:
            return self._from_inside(v, scale).reshape(cores[v].shape)
        vectors = self._arriving(v, self._tree.neighbours(v), scale)
        ones = np.ones(self._tuples[v].length, cores[v].dtype)
        return sum_outer_products(groups, ones, 1.0, vectors).reshape(cores[v].shape)

    def vector_bytes(self, cores: Sequence[Array]) -> list[int]:
        return [
            self._tuples[u].length * cores[min(u, to)].shape[-1] * cores[u].itemsize
            for u, to in self._inner.items()
        ]

    def _find_tuples(self, entries: Entries, u: int) -> tuple[_Tuples, Array]:
        """Also returns each entry's tuple."""
        mode = self._tree.nodes[u].mode
        outer = [w for w in self._tree.neighbours(u) if w != self._inner[u]]
        columns = {w: (self._of_entries.pop(w), self._tuples[w].length) for w in outer}
        columns |= {} if mode is None else {u: (entries.ids[mode], entries.extents[mode])}
        (first, (ids, count)), *others = columns.items()
        if not outer:
            return _Tuples(count, None, {}), ids
        if any(self._tuples[w].length > Sparse.nearly_distinct * len(ids) for w in outer):
            parts = {w: columns[w][0] for w in outer}
            return _Tuples(len(ids), entries.groups(mode), parts, True), self._every
        parts = {first: np.arange(count, dtype=np.uint32)}
        for w, (more, bound) in others:  # the node's own slices come last, and so end up in order
            ids, mine, earlier = numbered_pairs(more, bound, ids, count)
            parts = {x: part.take(earlier) for x, part in parts.items()} | {w: mine}
            count = len(mine)
        groups = grouped(parts.pop(u, None), count, self._tree.side(u, entries.extents))
        return _Tuples(count, groups, parts), ids

    def _forget_changed(self, cores: Sequence[Array], v: int) -> None:
        for u, core in enumerate(cores):
            old = self._cores.get(u)
            if u == v or old is core:
                continue
            if old is None or old.dtype != core.dtype or not np.array_equal(old, core):
                way_in = self._way_in(u) if self.has_vectors else []
                self._outward = {w: self._outward[w] for w in way_in if w in self._outward}
                for w in way_in:
                    self._inward.pop(w, None)
            self._cores[u] = core

    def _way_in(self, u: int) -> list[int]:
        """From a node to the one on its side of the centre."""
        way = [u]
        while way[-1] not in self._of_entries:
            way.append(self._inner[way[-1]])
        return way

    def _arriving(self, u: int, senders: Sequence[int], scale: float) -> list[Vectors]:
        """What some neighbours give each of a node's tuples."""
        return [
            Vectors(self._from_inside(u, scale))
            if w == self._inner[u]
            else Vectors(self._from_outside(w), self._tuples[u].parts[w])
            for w in senders
        ]

    def _sent(self, u: int, to: int, scale: float) -> Array:
        core, groups = facing(self._tree, self._cores[u], u, to), self._tuples[u].groups
        if groups is None:
            return np.ascontiguousarray(core)
        if self._faced is not None:
            if (u, to) not in self._faced:
                self._faced[u, to] = stacked_slices(core)
            core = self._faced[u, to]
        senders = [w for w in self._tree.neighbours(u) if w != to]
        return multiply_by_slices(groups, self._arriving(u, senders, scale), core).table

    def _from_outside(self, u: int) -> Array:
        missing = [] if u in self._inward else [u]
        for w in missing:  # it grows as it is read
            missing += [x for x in self._tuples[w].parts if x not in self._inward]
        for w in reversed(missing):
            self._inward[w] = self._sent(w, self._inner[w], 1.0)
        return self._inward[u] if self._keeps else self._inward.pop(u)

    def _from_inside(self, u: int, scale: float) -> Array:
        way_in = self._way_in(u)
        known = next((n for n, w in enumerate(way_in) if w in self._outward), len(way_in))
        for w in reversed(way_in[:known]):
            to, count = self._inner[w], self._tuples[w].length
            if w in self._of_entries:  # D = X M, for the sparse matrix X and the other half's M
                vectors = Vectors(self._from_outside(to), self._of_entries[to])
                self._inward.pop(to, None)  # it is of no use until that half changes
                found = summed_rows(self._of_entries[w], count, vectors, self._values, scale)
            elif self._tuples[w].is_listed:
                found = self._sent(to, w, scale)
            else:
                vectors = Vectors(self._sent(to, w, scale))
                found = summed_rows(self._tuples[to].parts[w], count, vectors)
            self._outward[w] = found
        return self._outward[u] if self._keeps else self._outward.pop(u)


def sparse_environment(
    entries: Entries, scale: float, tree: Tree, cores: Sequence[Array], v: int
) -> Array:
    """The entries go in the same parts whether or not their vectors are kept, so the bits agree."""
    count, notes = len(entries.values), entries.notes
    is_sweep = notes.get("network") == tree.nodes  # a second call shows sweeps
    if not is_sweep:
        notes["network"], notes["halves"] = tree.nodes, {}
    # Each part reads every core, so it should have more entries than those have slices.
    least = max(Sparse.environment_entries, sum(entries.extents))
    step = max(least, Sparse.sweep_indices // len(cores)) if is_sweep else least
    kept: dict[int, Halves] = notes["halves"]
    if notes.get("cores") != (layout := [(core.shape[-1], core.dtype) for core in cores]):
        notes["cores"] = layout
        for halves in kept.values():
            halves.forget()
    total = np.zeros(cores[v].shape) if count == 0 or count > step else None
    faced: Faced | None = {} if count > step else None
    for start in range(0, count, step):
        part = slice(start, start + step)
        halves = kept.pop(start) if start in kept else Halves(entries.part(part), tree)
        keeps = is_sweep and (halves.has_vectors or fits(3 * sum(halves.vector_bytes(cores))))
        term = halves.environment(cores, v, scale, keeps, faced)
        total = term if total is None else np.add(total, term, out=total)
        if keeps:
            kept[start] = halves
    return np.array(total, cores[v].dtype, order="C")  # a copy, since a lone term may be kept


def dense_environment(
    source: Data, tree: Tree, cores: Sequence[Array], v: int, project: Callable[[Factors], Any]
) -> Array:
    """The ends of the tree go through `project`, which leaves little for the rest.

    Its result may lie on a device, and the rest is then done there.
    """
    edges = tree.towards(v)
    ends = {u: facing(tree, cores[u], u, to) for u, to in edges if len(tree.neighbours(u)) == 1}
    holders = [tree.holders[mode] for mode in range(len(source.shape))]
    sides = [
        ends[u].shape[1] if u in ends else n for u, n in zip(holders, source.extents, strict=True)
    ]
    require_memory(24 * math.prod(sides), "the partly compressed tensor", "pass a Stream")
    tensor = project([ends.get(u) for u in holders])
    xp = namespace(tensor)
    # An axis is named by its node: it runs over the node's mode, and later over its message.
    names = holders

    def gathered(u: int, senders: Sequence[int]) -> tuple[Array, list[int]]:
        """The tensor with the axes of a node's core first, and the names of the others."""
        mine = [names.index(w) for w in (u, *senders) if w in names]
        moved = xp.moveaxis(tensor, tuple(mine), tuple(range(len(mine))))
        return moved if u in names else moved[None, ...], [
            w for w in names if w not in (u, *senders)
        ]

    for u, to in edges:
        if u not in ends:
            core = facing(tree, cores[u], u, to)
            moved, rest = gathered(u, [w for w in tree.neighbours(u) if w != to])
            matrix = core.reshape(-1, core.shape[-1])
            rows = xp.reshape(moved, (len(matrix), -1))
            product = matmul(matrix.T, rows) if xp is np else beside(rows, matrix.T) @ rows
            tensor, names = xp.reshape(product, (-1, *moved.shape[core.ndim - 1 :])), [u, *rest]
    result = to_host(gathered(v, tree.neighbours(v))[0])
    return np.array(result[..., None] if v == tree.root else result, order="C")
