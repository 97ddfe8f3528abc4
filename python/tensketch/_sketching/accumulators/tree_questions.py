"""Applying a tree sketch's maps to a dense or a sparse piece of the data."""

import functools
import itertools
import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ... import _core
from ..._base.types import Array
from ..._numerics.blocks import Box, row_major_boxes
from ..._numerics.chain_hash import ChainHash
from ..._numerics.entries import (
    Axis,
    Band,
    Entries,
    Vectors,
    add_to_rows,
    grouped,
    sum_outer_products,
)
from ..._numerics.hashing import MAX_BUCKETS, sketch_dense, split_cells
from ..._numerics.linalg import multi_product
from ..._numerics.matmul import matmul
from ..._runtime.threads import thread_count
from ..._sources.protocol import Piece
from .tree_maps import TreeMaps, of_chain

# A dense piece is read in boxes of about this many cells below a node, and this many in all.
_INNER_CELLS, _BOX_CELLS = 1 << 9, 1 << 21


def _slices(piece: Piece) -> list[Array]:
    return [piece.slices(mode) for mode in range(len(piece.shape))]


class _Walk:
    """Each entry's signed buckets and key at a node. Only what its parent needs is kept."""

    def __init__(self, maps: TreeMaps, entries: Entries, slices: Sequence[Array]) -> None:
        self.maps, self._ids, self._slices = maps, entries.ids, slices
        self._known: dict[int, tuple[list[Array], Array]] = {}
        self._total = self._keys(range(len(slices)))

    def at(self, v: int) -> tuple[list[Array], Array]:
        if v not in self._known:
            mode, children = self.maps.tree.nodes[v]
            below = [self.at(child) for child in children]
            keys = [key for _, key in below] + ([] if mode is None else [self._keys([mode])])
            cells = [
                chain.entry_cells(v, self._slices, self._ids, of_chain(n, [c for c, _ in below]))
                for n, chain in enumerate(self.maps.chains(v))
            ]
            self._known[v] = cells, functools.reduce(np.add, keys)
            for child in children:
                del self._known[child]
        return self._known[v]

    def outer_cells(self, v: int) -> Array:
        outer = self.maps.outer
        if (strides := outer.strides(v)) is None:
            return outer.hashed(v, self._total, self.at(v)[1])
        tables = {m: (self._slices[m] * stride).astype(np.uint32) for m, stride in strides.items()}
        return outer.placed(v, self._combined(tables) if tables else np.zeros_like(self._total))

    def _keys(self, modes: Sequence[int]) -> Array:
        return self._combined(
            {mode: self.maps.outer.keys(mode, self._slices[mode]) for mode in modes}
        )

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

    def apply(self, piece: Piece) -> Array:
        if piece.array is not None:
            return self._of_dense(piece.array, _slices(piece), piece.scale)
        maps, v, entries = self.maps, self.v, piece.entry_list()
        walk = piece.notes.get("walk")
        if walk is None or walk.maps is not maps:
            walk = piece.notes["walk"] = _Walk(maps, entries, _slices(piece))
        mode, children = maps.tree.nodes[v]
        below = [walk.at(child)[0] for child in children]
        shape = maps.sketch_shape(v, piece.extents)
        outer, band = walk.outer_cells(v), maps.outer.band(v)
        if v == maps.tree.root:
            del piece.notes["walk"]
        if self.duals is not None and math.prod(shape[:-1]) > len(outer) // 4:
            return self._by_outer_products(piece, below, band, outer)
        # (⊗_u S_u) A T_vᵀ R_vᵀ: each non-zero adds a row of R_vᵀ, once for each chain.
        sums = _aligned_zeros(shape)
        choices = [] if mode is None else [[Axis(entries.ids[mode], 0, shape[0])]]
        for pair, side in zip(below, shape[1:], strict=False):
            choices.append([Axis(cells, n * side // 2, side) for n, cells in enumerate(pair)])
        for axes in itertools.product(*choices):
            add_to_rows(sums, entries.values, piece.scale, axes, band, outer)
        return self._times_duals(sums)

    def _by_outer_products(
        self, piece: Piece, below: Sequence[list[Array]], band: Band, outer: Array
    ) -> Array:
        """For a sketch that would be larger than the data."""
        entries, mode, runs = (
            piece.entry_list(),
            self.maps.tree.nodes[self.v].mode,
            len(band.starts),
        )
        vectors = [
            Vectors(dual, first, *(cells + np.uint32(len(dual) // 2) for cells in second))
            for dual, (first, *second) in zip(self.duals or [], below, strict=True)
        ]
        vectors.append(Vectors(band.table, outer))
        if runs == 1:
            return sum_outer_products(entries.groups(mode), entries.values, piece.scale, vectors)
        side, places = self.maps.tree.side(self.v, piece.extents), band.runs_of(outer)
        places = places if mode is None else places * np.uint32(side) + entries.ids[mode]
        groups = grouped(places, len(places), runs * side)
        parts = sum_outer_products(groups, entries.values, piece.scale, vectors)
        sums = np.zeros((side, *parts.shape[1:-1], band.width))
        for start, part in zip(band.starts, np.split(parts, runs), strict=True):
            sums[..., start : start + part.shape[-1]] += part
        return sums

    def _times_duals(self, sketch: Array) -> Array:
        return (
            sketch
            if self.duals is None
            else multi_product(sketch, [None, *(d.T for d in self.duals), None])
        )

    def _of_dense(self, array: Array, slices: list[Array], scale: float) -> Array:
        maps, v = self.maps, self.v
        (mode, children), inner, outer = maps.tree.nodes[v], maps.tree.below[v], maps.outer.modes(v)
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
                cells = [[chain.grid_cells(u, taken) for chain in maps.chains(u)] for u in children]
                block = moved[(*box, *rest)].astype(np.float64, order="C", copy=False)
                product = matmul(block.reshape(-1, len(gaussian)), gaussian)
                product = np.moveaxis(
                    product.reshape(*(len(c[0]) for c in cells), -1, shape[-1]), -2, 0
                )
                result[slice(None) if mode is None else box[-1]] += self._of_children(
                    product, cells, shape
                )
        return result

    def _outer_rows(self, slices: Sequence[Array]) -> Array:
        outer, v = self.maps.outer, self.v
        strides = outer.strides(v)
        terms = [
            outer.keys(m, slices[m])
            if strides is None
            else (slices[m] * strides[m]).astype(np.uint32)
            for m in outer.modes(v)
        ]
        keys = functools.reduce(np.add.outer, terms, np.zeros(1, np.uint32)).ravel()
        cells = outer.hashed(v, keys, 0 * keys) if strides is None else outer.placed(v, keys)
        return outer.band(v).signed_rows(cells)

    def _of_children(
        self, product: Array, cells: Sequence[list[Array]], shape: Sequence[int]
    ) -> Array:
        if self.duals is not None:
            rows = (
                sum(map(_signed_rows, np.split(dual, len(pair)), pair), np.zeros(1)).T
                for dual, pair in zip(self.duals, cells, strict=True)
            )
            return multi_product(product, [None, *rows, None])
        for axis, pair in enumerate(cells, start=1):
            parts = [sketch_dense(product, ([axis], [c], shape[axis] // len(pair))) for c in pair]
            product = np.moveaxis(parts[0] if len(parts) == 1 else np.concatenate(parts), 0, axis)
        return product


def _aligned_zeros(shape: Sequence[int]) -> Array:
    """A window of 16 numbers then lies on two cache lines, and not on three."""
    numbers = np.zeros(math.prod(shape) + 8)
    return numbers[-numbers.ctypes.data % 64 // 8 :][: len(numbers) - 8].reshape(shape)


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

    def apply(self, piece: Piece) -> Array:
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
