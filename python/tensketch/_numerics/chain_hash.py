"""A CountSketch for each node of a tree, each applied to the results of those below it.

This is the subspace embedding of Mahankali, Woodruff and Zhang (section 1.1.1). A node's hash is
the sum of a hash of each input, so it can also be applied to a core by FFT. Saved sketches depend
on every number that it draws.
"""

import math
from collections.abc import Sequence

import numpy as np

from .. import _core
from .._base.types import Array, Shape
from .._runtime.random import Random
from .._runtime.threads import thread_count
from . import fft
from .hashing import Tables, TensorHash, grid_of_cells, sketch_dense
from .linalg import matmul, multi_product
from .row_kronecker import row_kronecker
from .tree import Tree
from .tuning import ChainSketch


class ChainHash:
    """A subtree with at most `whole` combinations of indices, or `size`, is not hashed at all."""

    def __init__(self, tree: Tree, shape: Shape, size: int, random: Random, whole: int = 0) -> None:
        self.tree, self._random = tree, random
        self.sizes: list[int] = []  # a node whose inputs are few enough keeps them all apart
        self.is_whole: list[bool] = []
        self._inputs: list[Shape] = []
        self._kept: dict[int, Tables] = {}
        for v, node in enumerate(tree.nodes):
            self._inputs.append((tree.side(v, shape), *(self.sizes[c] for c in node.children)))
            inputs, are_whole = math.prod(self._inputs[v]), self.is_whole.__getitem__
            self.is_whole.append(inputs <= max(size, whole) and all(map(are_whole, node.children)))
            self.sizes.append(inputs if self.is_whole[v] else min(inputs, size))

    def tables(self, v: int, slices: Array) -> Tables:
        """For the given slices of the node's mode, and for all its children's buckets."""
        if v not in self._kept:
            if sum(self._inputs[v]) > ChainSketch.kept_cells:
                return self._drawn(v, slices)
            self._kept[v] = self._drawn(v, np.arange(self._inputs[v][0]))
        axes, (own, *others), size = self._kept[v]
        return axes, [own[slices], *others], size

    def _drawn(self, v: int, slices: Array) -> Tables:
        sides, size = self._inputs[v], self.sizes[v]
        indices = [slices, *map(np.arange, sides[1:])]
        if math.prod(sides) > size:
            return TensorHash(self._random.child(v), size).tables(dict(enumerate(indices)))
        strides = [1] + [sides[0] * math.prod(sides[j + 1 :]) for j in range(1, len(sides))]
        cells = [(i * stride).astype(np.uint32) for i, stride in zip(indices, strides, strict=True)]
        return list(range(len(sides))), cells, size

    def cells(self, v: int, slices: Array, ids: Array | None, below: Sequence[Array]) -> Array:
        """Each entry's signed bucket, from its place among the slices and its children's."""
        _, tables, size = self.tables(v, slices)
        own = np.zeros(len(below[0]), np.uint32) if ids is None else ids
        return _core.chain_cells([own, *below], tables, size, thread_count())

    def entry_cells(
        self, v: int, slices: Sequence[Array], ids: Sequence[Array], below: Sequence[Array]
    ) -> Array:
        """Likewise, given the slices and the entries' places for every mode."""
        mode = self.tree.nodes[v].mode
        return self.cells(v, self.own_slices(v, slices), None if mode is None else ids[mode], below)

    def own_slices(self, v: int, slices: Sequence[Array]) -> Array:
        mode = self.tree.nodes[v].mode
        return np.zeros(1, np.int64) if mode is None else slices[mode]

    def input_cells(self, v: int, slices: Sequence[Array]) -> list[Array]:
        """What each combination of slices below each child adds to the hash, and then its own."""
        _, (own, *tables), size = self.tables(v, self.own_slices(v, slices))
        pairs = zip(self.tree.nodes[v].children, tables, strict=True)
        below = [_core.chain_cells([self.grid_cells(u, slices)], [t], size, 1) for u, t in pairs]
        return [*below, own]

    def grid_cells(self, v: int, slices: Sequence[Array]) -> Array:
        """The signed buckets of all the combinations of slices below a node, in row-major order."""
        return grid_of_cells(self.input_cells(v, slices), self.sizes[v])

    def of_core(self, v: int, slices: Array, core: Array, below: Sequence[Array]) -> Array:
        """The (size, rank) sketch of a subtree, from its top core and its children's sketches."""
        # M_v = S_v ((⊗_u M_u) ∘ U_v), over the children u
        _, tables, size = self.tables(v, slices)
        if len(core) > 2 * size:  # slices that share a bucket can be summed first
            core = sketch_dense(core, ([0], [tables[0]], size))
            tables = [np.arange(size, dtype=np.uint32), *tables[1:]]
        cells = len(core) * math.prod(map(len, below))
        if (
            cells <= ChainSketch.transform_cost * size
            or cells * math.prod(core.shape[1:]) <= ChainSketch.quick_product
        ):
            return _by_products(core, below, tables, size)
        spectra = [spectrum_of(m, table, size) for m, table in zip(below, tables[1:], strict=True)]
        product = convolved(core, tables[0], spectra, size) / size
        return fft.transform("irfft", size, np.float64, core.shape[-1], product.T.__getitem__).T

    def of_cores(self, cores: Sequence[Array], slices: Sequence[Array]) -> Array:
        """The sketch of a whole network, whose top core may have several columns."""
        sketches: dict[int, Array] = {}
        for v, (_, children) in enumerate(self.tree.nodes):
            own = self.own_slices(v, slices)
            sketches[v] = self.of_core(v, own, cores[v], [sketches.pop(c) for c in children])
        return sketches[self.tree.root]


def _by_products(core: Array, below: Sequence[Array], tables: list[Array], size: int) -> Array:
    """The last child's sketch is multiplied in as it is hashed. The others' join the slices."""
    if not below:
        below, tables = [np.ones((1, 1))], [*tables, np.zeros(1, np.uint32)]
    own = grid_of_cells(tables[:-1], size)
    if len(below) > 1:
        core = multi_product(core, [None, *below[:-1]]).reshape(len(own), *core.shape[-2:])
    return _core.sketch_core(core, own, below[-1], tables[-1], size, thread_count())


def spectrum_of(matrix: Array, cells: Array, size: int) -> Array:
    """The Fourier transform of each column's CountSketch, as a column."""
    return fft.rfft(sketch_dense(matrix, ([0], [cells], size)).T).T


def convolved(core: Array, cells: Array, spectra: Sequence[Array], size: int) -> Array:
    """For each frequency, the spectrum of the core's slices times its children's spectra."""
    frequencies, depth, rank = size // 2 + 1, math.prod(core.shape[1:-1]), core.shape[-1]
    result = np.zeros((frequencies, rank), complex)
    if len(core) == 1 and spectra:
        step = max(ChainSketch.block_numbers // depth, 1)
        for start in range(0, frequencies, step):
            rows = row_kronecker([spectrum[start : start + step] for spectrum in spectra])
            result[start : start + step] = matmul(rows, core.reshape(depth, rank).astype(complex))
        return result * spectrum_of(np.ones((1, 1)), cells, size)
    flat, step = (
        core.reshape(len(core), depth, rank),
        max(ChainSketch.block_numbers // (size * rank), 1),
    )
    for start in range(0, depth, step):
        part = flat[:, start : start + step]
        columns = np.unravel_index(
            np.arange(start, start + part.shape[1]), core.shape[1:-1] or (1,)
        )
        rows = math.prod(
            (s[:, c] for s, c in zip(spectra, columns, strict=False)), start=np.ones((1, 1))
        )
        own = spectrum_of(part.reshape(len(core), -1), cells, size).T.reshape(-1, rank, frequencies)
        result += (own * rows.T[:, None]).sum(axis=0).T
    return result
