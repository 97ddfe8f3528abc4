"""Applying a tree sketch's maps to a dense or a sparse piece of the data."""

import functools
import itertools
import math
import operator
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ... import _core
from ..._base.types import Array
from ..._numerics.blocks import Box, row_major_boxes
from ..._numerics.chain_hash import ChainHash
from ..._numerics.dense_chain import dense_chain
from ..._numerics.entries import (
    SIGN,
    Axis,
    Band,
    Entries,
    Vectors,
    add_to_rows,
    grouped,
    sum_outer_products,
)
from ..._numerics.hashing import MAX_BUCKETS, sketch_dense, split_cells
from ..._numerics.linalg import matmul, mode_product
from ..._runtime.threads import thread_count
from ..._sources.linear_sketches import SupportsFewRows
from ..._sources.protocol import Piece
from ..tuning import NodeSums, Operators
from .tree_maps import TreeMaps, of_chain, times_duals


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


@dataclass(frozen=True, eq=False)
class NodeSketch(SupportsFewRows):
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
        shape, band = self.maps.stored_shape(self.v, piece.extents), self.maps.outer.band(self.v)
        below, outer = self._cells(piece)
        least = NodeSums.least_entries_per_row * math.prod(shape[:-1])
        if self.duals is not None and len(outer) < least:
            return self._by_outer_products(piece, below, band, outer)
        # (⊗_u S_u) A T_vᵀ R_vᵀ: each non-zero adds a row of R_vᵀ, once for each chain.
        sums = _aligned_zeros(shape)
        for axes in self._axes(piece, below):
            add_to_rows(sums, piece.entry_list().values, piece.scale, axes, band, outer)
        return sums if self.duals is None else times_duals(sums, self.duals)

    def few_rows(self, piece: Piece) -> tuple[tuple[Array, ...], Array] | None:
        if piece.array is not None or self.duals is not None:
            return None
        *sides, width = self.maps.stored_shape(self.v, piece.extents)
        values, (mode, children) = piece.entry_list().values, self.maps.tree.nodes[self.v]
        if math.prod(sides) < NodeSums.rows_per_entry * len(values) << len(children):
            return None
        (below, outer), places, terms = self._cells(piece), [], []
        for axes in self._axes(piece, below):
            indices, weights = zip(*(axis.resolved() for axis in axes), strict=True)
            places.append(np.ravel_multi_index(indices, sides[mode is None :]))
            terms.append(math.prod(weights, start=values.astype(np.float64)))
        rows, numbers = np.unique(places, return_inverse=True)
        sums, band = _aligned_zeros((len(rows), width)), self.maps.outer.band(self.v)
        for cells, term in zip(
            numbers.reshape(len(places), -1).astype(np.uint32), terms, strict=True
        ):
            add_to_rows(sums, term, 1.0, [Axis(cells, 0, len(rows))], band, outer)
        first, *others = np.unravel_index(rows, sides)
        return (first if mode is None else piece.slices(mode)[first], *others), sums

    def _cells(self, piece: Piece) -> tuple[list[list[Array]], Array]:
        """Each entry's signed buckets for each child and chain, and its signed row of R_vᵀ."""
        maps, v = self.maps, self.v
        walk = piece.notes.get("walk")
        if walk is None or walk.maps is not maps:
            walk = piece.notes["walk"] = _Walk(maps, piece.entry_list(), _slices(piece))
        if v == maps.tree.root:
            del piece.notes["walk"]
        return [walk.at(child)[0] for child in maps.tree.nodes[v].children], walk.outer_cells(v)

    def _axes(self, piece: Piece, below: Sequence[list[Array]]) -> Iterator[Sequence[Axis]]:
        """Where the entries go, for each choice of one chain or stripe from each child."""
        mode, children = self.maps.tree.nodes[self.v]
        shape = self.maps.stored_shape(self.v, piece.extents)
        choices = [] if mode is None else [[Axis(piece.entry_list().ids[mode], 0, shape[0])]]
        for u, pair, side in zip(children, below, shape[1:], strict=False):
            choices.append(
                [Axis(pair[n], 0, side, *moves) for n, *moves in self.maps.stripes(u)]
                or [Axis(cells, n * side // 2, side) for n, cells in enumerate(pair)]
            )
        return itertools.product(*choices)

    def _by_outer_products(
        self, piece: Piece, below: Sequence[list[Array]], band: Band, outer: Array
    ) -> Array:
        """For a sketch that would be larger than the data."""
        entries, duals = piece.entry_list(), self.duals or []
        mode = self.maps.tree.nodes[self.v].mode
        vectors = [
            Vectors(dual, first, *(cells + np.uint32(len(dual) // 2) for cells in second))
            for dual, (first, *second) in zip(duals, below, strict=True)
        ]
        widths = [dual.shape[1] for dual in duals]
        side = self.maps.tree.side(self.v, piece.extents)
        ids = np.zeros_like(outer) if mode is None else entries.ids[mode]
        is_costly = math.prod(widths) * band.table.shape[1] > NodeSums.most_ungrouped_work
        if self.v == self.maps.tree.root and not is_costly:  # it has no outer map
            return _summed_in_blocks(ids, side, entries.values, piece.scale, vectors)[..., None]
        result = np.zeros((side, *widths, band.width))
        if mode is None and is_costly and len(outer) > 2 * min(map(len, duals)):
            # One child's matrix multiplies the sum of each bucket, and not each non-zero.
            child = min(range(len(duals)), key=lambda c: (len(below[c]), len(duals[c])))
            total, pair = np.moveaxis(result[0], child, 0), below[child]
            del vectors[child]
            for dual, cells in zip(np.split(duals[child], len(pair)), pair, strict=True):
                buckets, signed = cells & ~SIGN, outer ^ (cells & SIGN)
                for chosen, sums in _outer_sums(piece, buckets, len(dual), vectors, band, signed):
                    product = matmul(dual[chosen].T, sums.reshape(len(sums), -1))
                    total += product.reshape(total.shape)
            return result
        for chosen, sums in _outer_sums(piece, ids, side, vectors, band, outer):
            result[chosen] = sums
        return result

    def _of_dense(self, array: Array, slices: list[Array], scale: float) -> Array:
        maps, v = self.maps, self.v
        (mode, children), inner, outer = maps.tree.nodes[v], maps.tree.below[v], maps.outer.modes(v)
        shape, duals = maps.sketch_shape(v, array.shape), self.duals or maps.reductions(v)
        sides = shape[1:-1] if duals is None else [dual.shape[1] for dual in duals]
        moved = array.transpose(*inner, *outer)
        inner_cells = min(math.prod(moved.shape[: len(inner)]), NodeSums.inner_cells)
        outer_cells = math.prod(moved.shape[len(inner) :])
        columns = min(outer_cells, NodeSums.box_cells // max(inner_cells, shape[-1]))
        rows = NodeSums.box_cells // max(columns, shape[-1])
        if columns == outer_cells and moved.flags.c_contiguous and moved.dtype == np.float64:
            rows = 4 * NodeSums.box_cells // shape[-1]  # only the product takes memory
        boxes = list(row_major_boxes(moved.shape[: len(inner)], rows))
        result = np.zeros((shape[0], *sides, shape[-1]))
        for rest in row_major_boxes(moved.shape[len(inner) :], columns):
            (gaussian,) = self._kept(self._outer_rows, slices, outer, rest)
            gaussian = gaussian if scale == 1 else gaussian * scale
            for box in boxes:
                cells = self._kept(self._inner_cells, slices, inner, box)
                product = _times(moved[(*box, *rest)].reshape(-1, len(gaussian)), gaussian)
                product = product.reshape(*map(len, cells), -1, shape[-1])
                for axis, (own, side) in enumerate(zip(cells, sides, strict=True)):
                    product = _hashed(product, axis, own, side, duals[axis] if duals else None)
                part = product.transpose(-2, *range(len(children)), -1)
                if len(boxes) == 1 and columns == outer_cells:
                    return np.array(part, order="C")
                result[slice(None) if mode is None else box[-1]] += part
        return result

    def _kept(
        self,
        draw: Callable[[list[Array]], list[Array]],
        slices: list[Array],
        modes: Sequence[int],
        box: Box,
    ) -> list[Array]:
        """`draw` for a box of some modes. A dense piece's slices are runs."""
        taken = _taken(slices, modes, box)
        key = self.v, draw.__name__, *[(taken[mode].item(0), len(taken[mode])) for mode in modes]
        return self.maps.kept(key, lambda: draw(taken))

    def _inner_cells(self, slices: list[Array]) -> list[Array]:
        """For each child, a column of signed buckets for each of its chains, which are stacked."""
        found = []
        for u in self.maps.tree.nodes[self.v].children:
            chains = enumerate(self.maps.chains(u))
            columns = [c.grid_cells(u, slices) + np.uint32(n * c.sizes[u]) for n, c in chains]
            found.append(np.stack(columns, axis=1))
        return found

    def _outer_rows(self, slices: list[Array]) -> list[Array]:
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
        return [outer.band(v).signed_rows(cells)]


def _times(rows: Array, matrix: Array) -> Array:
    if matrix.shape == (1, 1) and matrix.item() == 1:
        return np.ascontiguousarray(rows, np.float64)
    return dense_chain(rows, {1: matrix}) if rows.size > Operators.small_input else rows @ matrix


def _hashed(tensor: Array, axis: int, cells: Array, size: int, dual: Array | None) -> Array:
    """The CountSketches along an axis, times the transpose of `dual` if there is one."""
    if dual is not None:
        buckets, signs = split_cells(cells)
        return mode_product(tensor, np.einsum("icr,ic->ri", dual[buckets], signs), axis)
    if cells.shape == (size, 1) and (cells[:, 0] == np.arange(size)).all():
        return tensor
    before, after = tensor.shape[:axis], tensor.shape[axis + 1 :]
    stack = tensor.reshape(math.prod(before), len(cells), -1)
    sums = _core.sparse_sign_times(cells, size, 1.0, stack, thread_count())
    return sums.reshape(*before, size, *after)


def stored_sketches(maps: TreeMaps) -> list[NodeSketch]:
    return [NodeSketch(maps, v) for v in range(len(maps.tree.nodes))]


def _outer_sums(
    piece: Piece, ids: Array, count: int, vectors: Sequence[Vectors], band: Band, outer: Array
) -> Iterator[tuple[slice, Array]]:
    """For runs of the groups that `ids` names, the sums of their entries' outer products."""
    values, runs = piece.entry_list().values, len(band.starts)
    places = ids if runs == 1 else ids * np.uint32(runs) + band.runs_of(outer)
    vectors, widths = [*vectors, Vectors(band.table, outer)], [v.table.shape[1] for v in vectors]
    step = max(NodeSums.partial_numbers // (math.prod(widths) * band.width), 1)
    for start in range(0, count, step):
        stop, own, weights, taken = min(start + step, count), places, values, vectors
        if step < count:
            chosen = np.flatnonzero((start <= ids) & (ids < stop))
            own, weights = places[chosen] - np.uint32(start * runs), values[chosen]
            taken = [vector.taken(chosen) for vector in vectors]
        sums = parts = _summed_in_blocks(own, (stop - start) * runs, weights, piece.scale, taken)
        if runs > 1:
            sums = np.zeros((stop - start, *widths, band.width))
            for run, first in enumerate(band.starts):
                sums[..., first : first + parts.shape[-1]] += parts[run::runs]
        yield slice(start, stop), sums


def _summed_in_blocks(
    ids: Array, count: int, values: Array, scale: float, vectors: Sequence[Vectors]
) -> Array:
    """A group's entries lie far apart, so they are gathered from one block at a time, in cache."""
    numbers = count * math.prod(vector.table.shape[1] for vector in vectors)
    step = max(NodeSums.block_entries * thread_count(), numbers // 2)

    def of_block(start: int) -> Array:
        block = slice(start, start + step)
        groups = grouped(ids[block], len(ids[block]), count)
        return sum_outer_products(groups, values[block], scale, [v.taken(block) for v in vectors])

    return functools.reduce(operator.iadd, map(of_block, range(0, len(ids) or 1, step)))


def _aligned_zeros(shape: Sequence[int]) -> Array:
    """A window of 16 numbers then lies on two cache lines, and not on three."""
    numbers = np.zeros(math.prod(shape) + 8)
    return numbers[-numbers.ctypes.data % 64 // 8 :][: len(numbers) - 8].reshape(shape)


def _taken(slices: Sequence[Array], modes: Sequence[int], box: Box) -> list[Array]:
    runs = dict(zip(modes, box, strict=True))
    return [indices[runs.get(mode, slice(None))] for mode, indices in enumerate(slices)]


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
        modes, total = tree.below[-1], np.zeros(size)
        moved = piece.array.transpose(modes)
        for box in row_major_boxes(moved.shape, NodeSums.box_cells):
            taken = _taken(slices, modes, box)
            *below, own = self.chain.input_cells(tree.root, taken)
            block = moved[box].reshape(*map(len, below), len(own))
            total += sketch_dense(
                block, (list(range(block.ndim)), [*below, own], size), piece.scale
            )
        return total
