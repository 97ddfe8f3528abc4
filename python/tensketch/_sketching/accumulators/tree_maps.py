"""The sketch of Algorithms 1 and 3 of Mahankali, Woodruff and Zhang: its maps, and recovery.

A node's sketch is the data under the chained CountSketch of each child's modes, and under a
CountSketch and then a Gaussian of all the modes that are not below it. Saved sketches depend on
every number that these maps draw.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..._base.memory import require_memory
from ..._base.types import Array, Shape
from ..._models.tree.algebra import Cores, orthonormal_along
from ..._numerics.chain_hash import ChainHash
from ..._numerics.hashing import split_cells
from ..._numerics.linalg import (
    cross,
    energy,
    fibres,
    mode_product,
    multi_product,
    principal_axes,
    times,
)
from ..._numerics.tree import Tree, parse_bonds
from ..._runtime.random import Random
from ..._sources.linear_sketches import ERROR_SKETCH_SIZE
from ..tuning import NodeSums, TreeSizes
from .outer_maps import BandedOuterMaps, OuterMaps, buckets_for


class Design(NamedTuple):
    """The sizes of a tree's sketch. Those that are None get their defaults."""

    ranks: Shape
    widths: Shape | None
    size: int | None = None
    outer_size: int | None = None
    is_paired: bool = False
    inner_width: int | None = None  # None keeps the inner buckets as they are
    is_signed: bool = True


class Stripe(NamedTuple):
    """A weighted CountSketch from one chain's buckets to its own part of the inner width."""

    chain: int
    targets: Array
    weights: Array


class TreeMaps:
    """Paired maps stack two chains of half the size, and have banded outer maps.

    One CountSketch loses one of k heavy fibres with probability k² / (2 size) at each bond. A pair
    does so only if the same two collide in both.

    With an inner width, a few stripes take each child's buckets to so many rows. The stored sketch
    is then a small multiple of the model, however many buckets it takes to keep the fibres apart.
    The stripes' weights are all different, so fibres that share their rows stay independent.
    """

    def __init__(self, tree: Tree, shape: Shape, design: Design, random: Random) -> None:
        ranks, widths, size, outer_size, is_paired, self.inner_width, is_signed = design
        assert size is not None
        assert widths is not None
        self.tree, self.shape, self.widths, self.size = tree, shape, widths, size
        self.is_paired, random = is_paired, random.named("tree sketch")
        self._random, self._ranks, self._stripes = random, ranks, dict[int, list[Stripe]]()
        self._kept, self._room = dict[Any, Any](), NodeSums.kept_bytes
        self.is_signed = is_paired and is_signed
        self.error_chain = ChainHash(tree, shape, ERROR_SKETCH_SIZE, random.named("error"))
        if is_paired:
            streams = (random.named(name) for name in ("chain", "second chain"))
            self._chains = [ChainHash(tree, shape, -(-size // 2), own, size) for own in streams]
            buckets = outer_size or buckets_for(ranks)
            self.outer: OuterMaps = BandedOuterMaps(
                tree, shape, widths, buckets, random, ranks, is_signed
            )
        else:
            self._chains = [ChainHash(tree, shape, size, random.named("chain"))]
            self.outer = OuterMaps(tree, shape, widths, outer_size, random)

    def kept(self, key: Any, draw: Callable[[], list[Array]]) -> list[Array]:
        """Dense blocks tend to need the same parts of the maps, so the first are kept."""
        if (found := self._kept.get(key)) is None:
            found = draw()
            if (size := sum(array.nbytes for array in found) + 1024) <= self._room:
                self._kept[key], self._room = found, self._room - size
        return found

    def chains(self, v: int) -> list[ChainHash]:
        """Those whose stack is S_v. One is enough for a subtree that is not hashed."""
        return self._chains[: 1 if self._chains[0].is_whole[v] else None]

    def buckets(self, v: int) -> int:
        """The rows of S_v."""
        return sum(chain.sizes[v] for chain in self.chains(v))

    def sketch_shape(self, v: int, extents: Shape) -> Shape:
        """With an axis for each child's buckets."""
        below = map(self.buckets, self.tree.nodes[v].children)
        return self.tree.side(v, extents), *below, (*self.widths, 1)[v]

    def stored_shape(self, v: int, extents: Shape) -> Shape:
        side, *below, width = self.sketch_shape(v, extents)
        return side, *(min(count, self.inner_width or count) for count in below), width

    def numbers(self, extents: Shape) -> int:
        return sum(math.prod(self.stored_shape(v, extents)) for v in range(len(self.tree.nodes)))

    def stripes(self, u: int) -> list[Stripe]:
        """Those that reduce node u's buckets. There are none if the buckets are few enough."""
        if (width := self.inner_width) is None or self.buckets(u) <= width:
            return []
        if u not in self._stripes:
            # A parent takes a product of its children's stripes, so siblings have as few as works.
            is_roomy = width >= TreeSizes.inner_width_per_column * self._ranks[u]
            has_sibling = any(u in both and len(both) > 1 for _, both in self.tree.nodes)
            count = min(2 if is_roomy and has_sibling else 3, width)
            chains, stripes = self.chains(u), []
            for n, rows in enumerate(np.array_split(np.arange(width, dtype=np.uint32), count)):
                random, chain = self._random.named("inner").child(u, n), n % len(chains)
                size = chains[chain].sizes[u]
                targets, signs = split_cells(random.signed_buckets(np.arange(size), len(rows)))
                weights = signs * (0.5 + random.named("weights").uniform(size))
                stripes.append(Stripe(chain, rows[targets], weights))
            self._stripes[u] = stripes
        return self._stripes[u]

    def reductions(self, v: int) -> list[Array] | None:
        """For each child, the matrix from its buckets to the inner width, if any has more."""
        children, matrices = self.tree.nodes[v].children, []
        if not any(map(self.stripes, children)):
            return None
        for u, side in zip(children, self.stored_shape(v, self.shape)[1:], strict=False):
            matrices.append(np.zeros((self.buckets(u), side)) if self.stripes(u) else np.eye(side))
            for chain, targets, weights in self.stripes(u):
                matrices[-1][chain * len(targets) + np.arange(len(targets)), targets] = weights
        return matrices

    def kept_ranks(self, ranks: Shape | None, extents: Shape, narrow: Sequence[int] = ()) -> Shape:
        """The columns that each core keeps when it is found, for a model of these ranks or any."""
        if ranks is None:
            rows = self.inner_width or math.inf
            shares = (4 if len(self.stripes(u)) == 2 else 2 for u in range(len(self.widths)))
            return tuple(
                math.ceil(min(w, rows / share))
                for w, share in zip(self.widths, shares, strict=True)
            )
        widths = list(self.widths)
        for u in narrow:
            widths[u] = min(widths[u], TreeSizes.crowded_kept_per_rank * ranks[u])
        most = (self.inner_width or math.inf) / TreeSizes.inner_width_per_column
        for factor in math.inf, 2, 1:
            pairs = zip(ranks, widths, strict=True)
            kept = tuple(int(min(max(min(factor * r, most), r), w)) for r, w in pairs)
            numbers = sum(map(math.prod, self.tree.core_shapes(kept, extents)))
            if 8 * numbers <= TreeSizes.wide_model_bytes:
                break
        return kept

    def recover(
        self,
        slices: Sequence[Array],
        solved: Callable[[int, list[Array]], Array],
        kept: Shape,
    ) -> Cores:
        """The cores from the leaves up, each orthonormal and of its `kept` rank once it is found.

        solved(v, duals) is node v's sketch times each child's transposed pseudo-inverse.
        """
        arrays, sketches = [], dict[int, list[Array]]()
        for v, (_, children) in enumerate(self.tree.nodes):
            below = [sketches.pop(child) for child in children]
            # U_v = R_v T_v ∘ ((⊗_u M_u)† ∘ (⊗_u S_u) A), over the children u
            stacks = [np.ascontiguousarray(np.concatenate(pair)) for pair in below]
            if (reductions := self.reductions(v)) is not None:
                stacks = list(map(cross, reductions, stacks))
            core = solved(v, [times(m, np.linalg.pinv(cross(m, m), 1e-10, True)) for m in stacks])
            if v != self.tree.root:
                last = core.ndim - 1
                if kept[v] < core.shape[last]:
                    axes = principal_axes(fibres(core, last))[0]
                    core = mode_product(core, axes[:, : kept[v]].T, last)
                core = orthonormal_along(core, last)[0]
                sketches[v] = [
                    chain.of_core(v, chain.own_slices(v, slices), core, of_chain(number, below))
                    for number, chain in enumerate(self.chains(v))
                ]
            arrays.append(core)
        return Cores(self.tree, arrays)

    def estimated_error(self, form: Cores, slices: Sequence[Array], error_sketch: Array) -> float:
        lost = energy(self.error_chain.of_cores(form.arrays, slices)[:, 0] - error_sketch)
        total = energy(error_sketch)
        return math.sqrt(lost / total) if total else math.inf if lost else 0.0


def times_duals(sketch: Array, duals: Sequence[Array]) -> Array:
    return multi_product(sketch, [None, *(dual.T for dual in duals), None])


def from_stored(sketches: Sequence[Array]) -> Callable[[int, list[Array]], Array]:
    return lambda v, duals: times_duals(sketches[v], duals)


def of_chain(number: int, below: Sequence[Sequence[Array]]) -> list[Array]:
    """Each child's array for one chain. A child that is not hashed has one for both."""
    return [arrays[number % len(arrays)] for arrays in below]


def checked_widths(width: Any, ranks: Shape, tree: Tree) -> Shape | None:
    if width is None:
        return None
    widths = parse_bonds(width, tree, "width")
    for given, rank in zip(widths, ranks, strict=True):
        if given < rank:
            raise ValueError(
                f"width={given} is too small for rank {rank}; the smallest size that works is "
                f"{rank}, and {TreeSizes.width_per_rank * rank} is accurate"
            )
    return widths


def planned_maps(
    tree: Tree, shape: Shape, design: Design, is_stored: bool, random: Random, extents: Shape = ()
) -> TreeMaps:
    """Fill in the default sizes. Those of a stored sketch are the first that fit in memory."""

    def widths(per_rank: int) -> Shape:
        wanted = design.widths or [per_rank * rank for rank in design.ranks]
        return tree.attainable(wanted, extents or shape)

    usual = design._replace(widths=widths(TreeSizes.width_per_rank))
    widest = max(usual.widths or ())
    sizes = [per_width * widest for per_width in TreeSizes.sizes_per_width]
    for name, size, good in (
        ("size", design.size, sizes[0]),
        ("outer_size", design.outer_size, buckets_for(design.ranks)),
        ("inner_width", design.inner_width, 4 * widest),
    ):
        if size is not None and size < widest:
            raise ValueError(
                f"{name}={size} is too small for this width; the smallest size that works is "
                f"{widest}, and {good} is accurate"
            )
    if design.size is not None or design.inner_width is not None or not is_stored:
        return TreeMaps(tree, shape, usual._replace(size=design.size or sizes[0]), random)

    least = max(math.ceil(TreeSizes.least_size_per_rank * math.hypot(*design.ranks)), 8 * widest)
    choices = [(usual._replace(size=max(size, least)), TreeSizes.stored_bytes) for size in sizes]
    choices.append((usual._replace(size=least), TreeSizes.most_stored_bytes))
    for per_rank, inner_per_rank in TreeSizes.reduced_widths:
        own = widths(per_rank)
        inner = -(-max(own) * inner_per_rank // per_rank)
        reduced = design._replace(widths=own, size=max(least, 8 * inner), inner_width=inner)
        choices.append((reduced, TreeSizes.most_stored_bytes))
    for choice, budget in choices:
        maps = TreeMaps(tree, shape, choice, random)
        if 8 * maps.numbers(shape) <= budget:
            break
    return maps


def require_room_for(maps: TreeMaps, extents: Shape, remedy: str) -> None:
    """The sums, the terms of one update, and a copy of the largest of those."""
    largest = max(math.prod(maps.stored_shape(v, extents)) for v in range(len(maps.tree.nodes)))
    require_memory(8 * (2 * maps.numbers(extents) + largest), "the sketch", remedy)
