"""The sketch of Algorithms 1 and 3 of Mahankali, Woodruff and Zhang: its maps, and recovery.

A node's sketch is the data under the chained CountSketch of each child's modes, and under a
CountSketch and then a Gaussian of all the modes that are not below it. Saved sketches depend on
every number that these maps draw.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ..._base.types import Array, Shape
from ..._models.tree.algebra import Cores, orthonormal_along
from ..._numerics.chain_hash import ChainHash
from ..._numerics.linalg import cross, energy, multi_product, times
from ..._numerics.tree import Tree
from ..._runtime.random import Random
from ..._sources.error_sketch import ERROR_SKETCH_SIZE
from .outer_maps import BandedOuterMaps, OuterMaps, buckets_for

# A noisy train of rank 4 then had 1.08 times the error of TT-SVD.
WIDTH_PER_RANK = 4
_SIZE_PER_WIDTH = 100
# A sketch that must be stored gets fewer buckets, down to this many, to stay within these bytes.
_LEAST_SIZE_PER_WIDTH = 8
STORED_BYTES = 256 << 20


class Design(NamedTuple):
    """The sizes of a tree's sketch. Those that are None get their defaults."""

    ranks: Shape
    widths: Shape
    size: int | None = None
    outer_size: int | None = None
    is_paired: bool = False


class TreeMaps:
    """Paired maps stack two chains of half the size, and have banded outer maps.

    One CountSketch loses one of k heavy fibres with probability k² / (2 size) at each bond. A pair
    does so only if the same two collide in both.
    """

    def __init__(self, tree: Tree, shape: Shape, design: Design, random: Random) -> None:
        ranks, widths, size, outer_size, is_paired = design
        assert size is not None
        self.tree, self.shape, self.widths, self.size = tree, shape, widths, size
        self.is_paired, random = is_paired, random.named("tree sketch")
        self.error_chain = ChainHash(tree, shape, ERROR_SKETCH_SIZE, random.named("error"))
        if is_paired:
            streams = (random.named(name) for name in ("chain", "second chain"))
            self._chains = [ChainHash(tree, shape, -(-size // 2), own, size) for own in streams]
            buckets = outer_size or buckets_for(ranks)
            self.outer: OuterMaps = BandedOuterMaps(tree, shape, widths, buckets, random, ranks)
        else:
            self._chains = [ChainHash(tree, shape, size, random.named("chain"))]
            self.outer = OuterMaps(tree, shape, widths, outer_size, random)

    def chains(self, v: int) -> list[ChainHash]:
        """Those whose stack is S_v. One is enough for a subtree that is not hashed."""
        return self._chains[: 1 if self._chains[0].is_whole[v] else None]

    def sketch_shape(self, v: int, extents: Shape) -> Shape:
        below = (sum(c.sizes[u] for c in self.chains(u)) for u in self.tree.nodes[v].children)
        return self.tree.side(v, extents), *below, (*self.widths, 1)[v]

    def numbers(self, extents: Shape) -> int:
        return sum(math.prod(self.sketch_shape(v, extents)) for v in range(len(self.tree.nodes)))

    def recover(
        self,
        slices: Sequence[Array],
        solved: Callable[[int, list[Array]], Array],
    ) -> Cores:
        """The cores from the leaves up, each orthonormal as soon as it is found.

        solved(v, duals) is node v's sketch times each child's transposed pseudo-inverse.
        """
        arrays, sketches = [], dict[int, list[Array]]()
        for v, (_, children) in enumerate(self.tree.nodes):
            below = [sketches.pop(child) for child in children]
            # U_v = R_v T_v ∘ ((⊗_u M_u)† ∘ (⊗_u S_u) A), over the children u
            stacks = (np.ascontiguousarray(np.concatenate(pair)) for pair in below)
            core = solved(v, [times(m, np.linalg.pinv(cross(m, m), 1e-10, True)) for m in stacks])
            if v != self.tree.root:
                core = orthonormal_along(core, core.ndim - 1)[0]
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


def from_stored(sketches: Sequence[Array]) -> Callable[[int, list[Array]], Array]:
    return lambda v, duals: multi_product(sketches[v], [None, *(dual.T for dual in duals), None])


def of_chain(number: int, below: Sequence[Sequence[Array]]) -> list[Array]:
    """Each child's array for one chain. A child that is not hashed has one for both."""
    return [arrays[number % len(arrays)] for arrays in below]


def planned_maps(
    tree: Tree, shape: Shape, design: Design, is_stored: bool, random: Random
) -> TreeMaps:
    design = design._replace(widths=tree.attainable(design.widths, shape))
    widest = max(design.widths)
    for name, size, good in (
        ("size", design.size, _SIZE_PER_WIDTH * widest),
        ("outer_size", design.outer_size, buckets_for(design.ranks)),
    ):
        if size is not None and size < widest:
            raise ValueError(
                f"{name}={size} is too small for this width; the smallest size that works is "
                f"{widest}, and {good} is accurate"
            )
    if design.size is not None:
        return TreeMaps(tree, shape, design, random)
    for per_width in (_SIZE_PER_WIDTH, 64, 32, 16, _LEAST_SIZE_PER_WIDTH):
        maps = TreeMaps(tree, shape, design._replace(size=per_width * widest), random)
        if not is_stored or 8 * maps.numbers(shape) <= STORED_BYTES:
            break
    return maps
