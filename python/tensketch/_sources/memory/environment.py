"""A node's environment: the data times every other core of a tree network.

If those cores are orthonormal towards the node, this is the best core for it.
"""

from collections.abc import Sequence

import numpy as np

from ..._base.memory import fits, require_memory
from ..._base.types import Array
from ..._numerics.entries import Entries
from ..._numerics.matmul import matmul
from ..._numerics.tree import Tree
from ..protocol import Chains
from .halves import Faced, Halves, facing
from .tuning import Sparse


def sparse_environment(
    entries: Entries, scale: float, tree: Tree, cores: Sequence[Array], v: int
) -> Array:
    """The entries go in the same parts whether or not their vectors are kept, so the bits agree."""
    count, notes = len(entries.values), entries.notes
    is_sweep = notes.get("network") == tree.nodes  # a second call shows sweeps
    if not is_sweep:
        notes["network"], notes["halves"] = tree.nodes, {}
    # Each part reads every core, so it should have more entries than those have slices.
    step = max(
        Sparse.environment_entries,
        is_sweep * Sparse.sweep_indices // len(cores),
        sum(entries.extents),
    )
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
        keeps = is_sweep and (halves.has_vectors or fits(3 * halves.bytes_for(cores)))
        term = halves.environment(cores, v, scale, keeps, faced)
        total = term if total is None else np.add(total, term, out=total)
        if keeps:
            kept[start] = halves
    return np.array(total, cores[v].dtype, order="C")  # a copy, since a lone term may be kept


def dense_environment(source: Chains, tree: Tree, cores: Sequence[Array], v: int) -> Array:
    """The ends of the tree go through the tiled kernel, which leaves little for the rest."""
    edges = tree.towards(v)
    ends = {u: facing(tree, cores[u], u, to) for u, to in edges if len(tree.neighbours(u)) == 1}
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
            core = facing(tree, cores[u], u, to)
            moved, rest = gathered(u, [w for w in tree.neighbours(u) if w != to])
            matrix = core.reshape(-1, core.shape[-1])
            product = matmul(matrix.T, moved.reshape(len(matrix), -1))
            tensor, names = product.reshape(-1, *moved.shape[core.ndim - 1 :]), [u, *rest]
    result = gathered(v, tree.neighbours(v))[0]
    return np.array(result[..., None] if v == tree.root else result, order="C")
