"""Applying a tree sketch's maps to a dense or a sparse piece of the data."""

import functools
import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from .. import _core
from .._base.types import Array
from .._numerics.blocks import Box, row_major_boxes
from .._numerics.entries import Entries, Vectors, grouped, sum_outer_products
from .._numerics.linalg import multi_product
from .._numerics.matmul import matmul
from .._runtime.threads import thread_count
from .._sketching.chain_hash import ChainHash
from .._sketching.hashing import MAX_BUCKETS, sketch_dense, split_cells
from .._sources.protocol import Piece
from .tree_maps import TreeMaps

_SIGN = np.uint32(2**31)
# A dense piece is read in boxes of about this many cells below a node, and this many in all.
_INNER_CELLS, _BOX_CELLS = 1 << 9, 1 << 21


def _slices(piece: Piece) -> list[Array]:
    return [piece.slices(mode) for mode in range(len(piece.shape))]


class _Walk:
    """Each entry's signed bucket and key at a node. Only what its parent needs is kept."""

    def __init__(self, maps: TreeMaps, entries: Entries, slices: Sequence[Array]) -> None:
        self.maps, self._ids, self._slices = maps, entries.ids, slices
        self._known: dict[int, tuple[Array, Array]] = {}
        self._total = self._keys(range(len(slices)))

    def at(self, v: int) -> tuple[Array, Array]:
        if v not in self._known:
            mode, children = self.maps.tree.nodes[v]
            below = [self.at(child) for child in children]
            keys = [key for _, key in below] + ([] if mode is None else [self._keys([mode])])
            cells = self.maps.chain.entry_cells(
                v, self._slices, self._ids, [cells for cells, _ in below]
            )
            self._known[v] = cells, functools.reduce(np.add, keys)
            for child in children:
                del self._known[child]
        return self._known[v]

    def outer_cells(self, v: int) -> Array:
        if (strides := self.maps.outer_strides(v)) is None:
            return self.maps.outer_cells(v, self._total - self.at(v)[1])
        tables = {m: (self._slices[m] * stride).astype(np.uint32) for m, stride in strides.items()}
        return self._combined(tables) if tables else np.zeros(len(self._total), np.uint32)

    def _keys(self, modes: Sequence[int]) -> Array:
        return self._combined({mode: self.maps.keys(mode, self._slices[mode]) for mode in modes})

    def _combined(self, tables: Mapping[int, Array]) -> Array:
        ids = [self._ids[mode] for mode in tables]
        return _core.chain_cells(ids, list(tables.values()), MAX_BUCKETS, thread_count())


class NodeSketch(NamedTuple):
    """With `duals`, each child's buckets are multiplied by its matrix, so no bucket is stored."""

    maps: TreeMaps
    v: int
    duals: list[Array] | None = None

    @property
    def placed(self) -> Mapping[int, int]:
        mode = self.maps.tree.nodes[self.v].mode
        return {} if mode is None else {0: mode}

    def ask(self, piece: Piece) -> Array:
        if piece.array is not None:
            return self._of_dense(piece.array, _slices(piece), piece.scale)
        maps, v, entries = self.maps, self.v, piece.entry_list()
        walk = piece.notes.get("walk")
        if walk is None or walk.maps is not maps:
            walk = piece.notes["walk"] = _Walk(maps, entries, _slices(piece))
        mode, children = maps.tree.nodes[v]
        below = [walk.at(child)[0] for child in children]
        shape = maps.sketch_shape(v, piece.extents)
        outer, count = walk.outer_cells(v), len(entries.values)
        if v == maps.tree.root:
            del piece.notes["walk"]
        if self.duals is not None and math.prod(shape[:-1]) > count // 4:
            vectors = [*map(Vectors, self.duals, below), Vectors(maps.gaussian(v), outer)]
            return sum_outer_products(entries.groups(mode), entries.values, piece.scale, vectors)
        places = np.zeros(count, np.uint32) if mode is None else entries.ids[mode]
        for cells, size in zip(below, shape[1:], strict=False):
            places, outer = places * np.uint32(size) + (cells & ~_SIGN), outer ^ (cells & _SIGN)
        groups = grouped(places, count, math.prod(shape[:-1]))
        sums = sum_outer_products(
            groups, entries.values, piece.scale, [Vectors(maps.gaussian(v), outer)]
        )
        return self._times_duals(sums.reshape(shape))

    def _times_duals(self, sketch: Array) -> Array:
        return (
            sketch
            if self.duals is None
            else multi_product(sketch, [None, *(d.T for d in self.duals), None])
        )

    def _of_dense(self, array: Array, slices: list[Array], scale: float) -> Array:
        maps, v = self.maps, self.v
        (mode, children), inner, outer = maps.tree.nodes[v], maps.tree.below[v], maps.outer_modes(v)
        shape = maps.sketch_shape(v, array.shape)
        sides = shape[1:-1] if self.duals is None else [dual.shape[1] for dual in self.duals]
        result = np.zeros((shape[0], *sides, shape[-1]))
        moved = array.transpose(*inner, *outer)
        inner_cells, outer_cells = (
            math.prod(array.shape[m] for m in modes) for modes in (inner, outer)
        )
        columns = min(outer_cells, _BOX_CELLS // max(min(inner_cells, _INNER_CELLS), shape[-1]))
        for rest in row_major_boxes(moved.shape[len(inner) :], columns):
            gaussian = self._outer_rows(_taken(slices, outer, rest)) * scale
            for box in row_major_boxes(
                moved.shape[: len(inner)], _BOX_CELLS // max(columns, shape[-1])
            ):
                taken = _taken(slices, inner, box)
                cells = [maps.chain.grid_cells(child, taken) for child in children]
                block = moved[(*box, *rest)].astype(np.float64, order="C", copy=False)
                product = matmul(block.reshape(-1, len(gaussian)), gaussian)
                product = np.moveaxis(product.reshape(*map(len, cells), -1, shape[-1]), -2, 0)
                result[slice(None) if mode is None else box[-1]] += self._of_children(
                    product, cells, shape
                )
        return result

    def _outer_rows(self, slices: Sequence[Array]) -> Array:
        maps, strides = self.maps, self.maps.outer_strides(self.v)
        terms = [
            maps.keys(m, slices[m])
            if strides is None
            else (slices[m] * strides[m]).astype(np.uint32)
            for m in maps.outer_modes(self.v)
        ]
        keys = functools.reduce(np.add.outer, terms, np.zeros(1, np.uint32)).ravel()
        return _signed_rows(
            maps.gaussian(self.v), maps.outer_cells(self.v, keys) if strides is None else keys
        )

    def _of_children(self, product: Array, cells: Sequence[Array], shape: Sequence[int]) -> Array:
        if self.duals is not None:
            rows = (
                _signed_rows(dual, mine).T for dual, mine in zip(self.duals, cells, strict=True)
            )
            return multi_product(product, [None, *rows, None])
        for axis, mine in enumerate(cells, start=1):
            product = np.moveaxis(sketch_dense(product, ([axis], [mine], shape[axis])), 0, axis)
        return product


def _taken(slices: Sequence[Array], modes: Sequence[int], box: Box) -> list[Array]:
    runs = dict(zip(modes, box, strict=True))
    return [indices[runs.get(mode, slice(None))] for mode, indices in enumerate(slices)]


def _signed_rows(table: Array, cells: Array) -> Array:
    buckets, signs = split_cells(cells)
    return table[buckets] * signs[:, None]


class ChainSketch(NamedTuple):
    """The whole tensor under a chain of CountSketches."""

    chain: ChainHash

    @property
    def placed(self) -> Mapping[int, int]:
        return {}

    def ask(self, piece: Piece) -> Array:
        tree, slices, size = self.chain.tree, _slices(piece), self.chain.sizes[-1]
        if piece.array is None:
            entries, cells = piece.entry_list(), dict[int, Array]()
            for v, (_, children) in enumerate(tree.nodes):
                below = [cells.pop(child) for child in children]
                cells[v] = self.chain.entry_cells(v, slices, entries.ids, below)
            return sketch_dense(entries.values, ([0], [cells[tree.root]], size), piece.scale)
        children, modes, total = tree.nodes[-1].children, tree.below[-1], np.zeros(size)
        moved = piece.array.transpose(modes)
        for box in row_major_boxes(moved.shape, _BOX_CELLS):
            taken = _taken(slices, modes, box)
            _, (own, *tables), _ = self.chain.tables(
                tree.root, self.chain.own_slices(tree.root, taken)
            )
            below = [
                _core.chain_cells([self.chain.grid_cells(child, taken)], [table], size, 1)
                for child, table in zip(children, tables, strict=True)
            ]
            block = moved[box].reshape(*map(len, below), len(own))
            total += sketch_dense(
                block, (list(range(block.ndim)), [*below, own], size), piece.scale
            )
        return total
