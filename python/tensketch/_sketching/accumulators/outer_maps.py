"""The maps R_v T_v of the modes that are not below a node: a CountSketch, then a Gaussian.

Saved sketches depend on every number that these maps draw.
"""

import math
from collections.abc import Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ... import _core
from ..._base.memory import require_memory
from ..._base.types import Array, Shape
from ..._numerics.entries import Band
from ..._numerics.hashing import MAX_BUCKETS
from ..._numerics.tree import Tree
from ..._runtime.random import Random
from ..._runtime.threads import thread_count
from ..tuning import TreeSizes

# The fewest outer buckets by default. Saved sketches depend on this, and on the next.
_LEAST_BUCKETS = 4096
# The fewest columns in a block of the banded Gaussian, which fill two cache lines.
_LEAST_SPAN = 16


def buckets_for(ranks: Shape) -> int:
    """Enough to keep the fibres of a tensor of these ranks apart, so it grows as their squares."""
    wanted = TreeSizes.outer_size_per_squared_rank * sum(rank * rank for rank in ranks)
    return min(max(wanted, _LEAST_BUCKETS), TreeSizes.most_outer_size)


class OuterMaps:
    """R_v is a dense Gaussian matrix, as in the paper."""

    def __init__(
        self, tree: Tree, shape: Shape, widths: Shape, size: int | None, random: Random
    ) -> None:
        self.size, self._tree, self._shape, self._random = size, tree, shape, random
        self._widths = (*widths, 1)
        self._bands: dict[int, Band] = {}

    def modes(self, v: int) -> list[int]:
        return sorted(set(range(len(self._shape))) - set(self._tree.below[v]))

    def strides(self, v: int) -> dict[int, int] | None:
        """If the modes have few enough combinations, these keep them apart in place of T_v."""
        strides, count = {}, 1
        for mode in self.modes(v):
            strides[mode], count = count, count * self._shape[mode]
            if count > self._buckets(v):
                return None
        return strides

    def keys(self, mode: int, slices: Array) -> Array:
        """Summed modulo 2^30, these name a combination of indices without a linear index."""
        return self._random.named("keys").child(mode).signed_buckets(slices, MAX_BUCKETS)

    def hashed(self, v: int, keys: Array, less: Array) -> Array:
        """The signed rows of R_v for the combinations that are named by keys − less."""
        seed, stream = self._random.named("outer").child(v)
        return _core.hash_differences(seed, stream, self._buckets(v), keys, less, thread_count())

    def placed(self, v: int, places: Array) -> Array:
        """The same for combinations that are numbered by `strides`."""
        return places

    def band(self, v: int) -> Band:
        """The transpose of R_v."""
        if v == self._tree.root:
            return Band.dense(np.ones((1, 1)))
        if v not in self._bands:
            self._bands[v] = self._drawn(v)
        return self._bands[v]

    def _drawn(self, v: int) -> Band:
        rows, width = self._rows(v), self._widths[v]
        require_memory(8 * rows * width, "the sketch's outer map", "lower outer_size")
        return Band.dense(self._random.named("gaussian").child(v).normal(rows, width))

    def _buckets(self, v: int) -> int:
        return self.size or max(_LEAST_BUCKETS, 16 * self._widths[v])

    def _rows(self, v: int) -> int:
        return min(math.prod(self._shape[mode] for mode in self.modes(v)), self._buckets(v))


class BandedOuterMaps(OuterMaps):
    """R_v is block diagonal, so a non-zero meets only one block's columns, whatever the width.

    Row b of its transpose is a window g[b : b + span] on one Gaussian vector. So a bucket takes one
    number, and there can be as many as the square of the rank asks for.
    """

    def __init__(
        self,
        tree: Tree,
        shape: Shape,
        widths: Shape,
        size: int,
        random: Random,
        ranks: Shape,
        is_signed: bool,
    ) -> None:
        super().__init__(tree, shape, widths, size, random)
        self._spans: Sequence[int] = list(map(_span, ranks, widths))
        self._normals: Array | None = None
        self._places: dict[int, Array] = {}
        self._is_signed = is_signed

    def placed(self, v: int, places: Array) -> Array:
        if v == self._tree.root:
            return places
        if v not in self._places:
            rows = np.arange(self._rows(v))
            cells = rows.astype(np.uint32)
            if self._spans[v] != self._widths[v]:  # neighbours must not all fall into one block
                cells = cells[np.argsort(self._random.named("shuffle").child(v).uniform(len(rows)))]
            if self._is_signed:  # or else smooth data meets nearly the same column in every window
                cells |= self._random.named("signs").child(v).signed_buckets(rows, 1)
            self._places[v] = cells
        return self._places[v].take(places)

    def band(self, v: int) -> Band:
        """Never kept, since a pickle would copy each window."""
        return super().band(v) if v == self._tree.root else self._drawn(v)

    def _drawn(self, v: int) -> Band:
        rows, span, width = self._rows(v), self._spans[v], self._widths[v]
        if self._normals is None:
            count = max(self._rows(u) + u + span for u, span in enumerate(self._spans))
            require_memory(8 * count, "the sketch's outer map", "lower outer_size")
            self._normals = self._random.named("windows").normal(-(-count // 256), 256).ravel()
        blocks = min(-(-width // span), rows)
        starts = np.arange(blocks) * (width - span) // max(blocks - 1, 1)
        windows = sliding_window_view(self._normals[v:], span)[:rows]
        return Band(windows, starts.astype(np.uint32), width)


def _span(rank: int, width: int) -> int:
    """A block needs a column for each of the `rank` heavy fibres that may fall into it.

    Their count has a mean of span * rank / width, and this keeps it 6 deviations below the span.
    """
    most = max(-(-48 * rank // (width - rank)), _LEAST_SPAN) if width > rank else width
    return -(-width // -(-width // most))
