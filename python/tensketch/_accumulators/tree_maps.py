"""The sketch of Algorithms 1 and 3 of Mahankali, Woodruff and Zhang: its maps, and recovery.

A node's sketch is the data under the chained CountSketch of each child's modes, and under a
CountSketch and then a Gaussian of all the modes that are not below it. Saved sketches depend on
every number that these maps draw.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np

from .._base.types import Array, Shape
from .._models.tree_algebra import Cores, orthonormal_along
from .._numerics.linalg import cross, energy, multi_product, times
from .._numerics.tree import Tree
from .._runtime.random import Random
from .._sketching.chain_hash import ChainHash
from .._sketching.hashing import MAX_BUCKETS
from .._sources.error_sketch import ERROR_SKETCH_SIZE

# A noisy train of rank 4 then had 1.08 times the error of TT-SVD.
WIDTH_PER_RANK = 4
_SIZE_PER_WIDTH = 100
# A sketch that must be stored gets fewer buckets, down to this many, to stay within these bytes.
_LEAST_SIZE_PER_WIDTH = 8
STORED_BYTES = 256 << 20
_OUTER_BUCKETS = 4096


class TreeMaps:
    def __init__(self, tree: Tree, shape: Shape, widths: Shape, size: int, random: Random) -> None:
        self.tree, self.shape, self.widths, self.size = tree, shape, widths, size
        self._random = random.named("tree sketch")
        self.chain = ChainHash(tree, shape, size, self._random.named("chain"))
        self.error_chain = ChainHash(tree, shape, ERROR_SKETCH_SIZE, self._random.named("error"))
        self._gaussians: dict[int, Array] = {}

    def sketch_shape(self, v: int, extents: Shape) -> Shape:
        below = (self.chain.sizes[child] for child in self.tree.nodes[v].children)
        return self.tree.side(v, extents), *below, (*self.widths, 1)[v]

    def numbers(self, extents: Shape) -> int:
        return sum(math.prod(self.sketch_shape(v, extents)) for v in range(len(self.tree.nodes)))

    def outer_modes(self, v: int) -> list[int]:
        return sorted(set(range(len(self.shape))) - set(self.tree.below[v]))

    def outer_strides(self, v: int) -> dict[int, int] | None:
        """If the modes not below a node have few enough combinations, these keep them apart."""
        strides, count = {}, 1
        for mode in self.outer_modes(v):
            strides[mode], count = count, count * self.shape[mode]
            if count > self._outer_buckets(v):
                return None
        return strides

    def keys(self, mode: int, slices: Array) -> Array:
        """Summed modulo 2^30, these name a combination of indices without a linear index."""
        return self._random.named("keys").child(mode).signed_buckets(slices, MAX_BUCKETS)

    def outer_cells(self, v: int, keys: Array) -> Array:
        named = (keys & np.uint32(MAX_BUCKETS - 1)).astype(np.int64)
        return self._random.named("outer").child(v).signed_buckets(named, self._outer_buckets(v))

    def gaussian(self, v: int) -> Array:
        if v == self.tree.root:
            return np.ones((1, 1))
        if v not in self._gaussians:
            rows = min(
                math.prod(self.shape[m] for m in self.outer_modes(v)), self._outer_buckets(v)
            )
            self._gaussians[v] = (
                self._random.named("gaussian").child(v).normal(rows, self.widths[v])
            )
        return self._gaussians[v]

    def _outer_buckets(self, v: int) -> int:
        return max(_OUTER_BUCKETS, 16 * (*self.widths, 1)[v])

    def recover(
        self,
        slices: Sequence[Array],
        solved: Callable[[int, list[Array]], Array],
    ) -> Cores:
        """The cores from the leaves up, each orthonormal as soon as it is found.

        solved(v, duals) is node v's sketch times each child's transposed pseudo-inverse.
        """
        arrays, sketches = [], dict[int, Array]()
        for v, (_, children) in enumerate(self.tree.nodes):
            below = [sketches.pop(child) for child in children]
            core = solved(v, [times(m, np.linalg.pinv(cross(m, m), 1e-10, True)) for m in below])
            if v != self.tree.root:
                core = orthonormal_along(core, core.ndim - 1)[0]
                own = self.chain.own_slices(v, slices)
                sketches[v] = np.ascontiguousarray(self.chain.of_core(v, own, core, below))
            arrays.append(core)
        return Cores(self.tree, arrays)

    def estimated_error(self, form: Cores, slices: Sequence[Array], error_sketch: Array) -> float:
        lost = energy(self.error_chain.of_cores(form.arrays, slices)[:, 0] - error_sketch)
        total = energy(error_sketch)
        return math.sqrt(lost / total) if total else math.inf if lost else 0.0


def from_stored(sketches: Sequence[Array]) -> Callable[[int, list[Array]], Array]:
    return lambda v, duals: multi_product(sketches[v], [None, *(dual.T for dual in duals), None])


def planned_maps(
    tree: Tree, shape: Shape, widths: Shape, size: int | None, is_stored: bool, random: Random
) -> TreeMaps:
    widths = tree.attainable(widths, shape)
    if size is not None:
        if size < max(widths):
            raise ValueError(
                f"size={size} is too small for this width; the smallest size that works is "
                f"{max(widths)}, and {_SIZE_PER_WIDTH * max(widths)} is accurate"
            )
        return TreeMaps(tree, shape, widths, size, random)
    for per_width in (_SIZE_PER_WIDTH, 64, 32, 16, _LEAST_SIZE_PER_WIDTH):
        maps = TreeMaps(tree, shape, widths, per_width * max(widths), random)
        if not is_stored or 8 * maps.numbers(shape) <= STORED_BYTES:
            break
    return maps
