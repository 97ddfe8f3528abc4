"""A list of non-zeros, and passes in which each carries a few vectors."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from .. import _core
from .._base.types import Array, Shape
from .._runtime.threads import thread_count
from .hashing import split_cells
from .tuning import Products

# The bit of a signed bucket that stands for a minus sign.
SIGN = np.uint32(2**31)


class Vectors(NamedTuple):
    """Entry e has the vector table[rows[e]], negated if the row's top bit is set; or table[e].

    With `more_rows` it has the sum of two such vectors.
    """

    table: Array
    rows: Array | None = None
    more_rows: Array | None = None

    def taken(self, entries: Array | slice) -> "Vectors":
        """Of some entries, for vectors that have rows."""
        return Vectors(self.table, *(rows[entries] for rows in self[1:] if rows is not None))

    def for_core(self) -> "Vectors":
        is_usable = self.table.strides[1] == self.table.itemsize and self.table.flags.aligned
        return self if is_usable else self._replace(table=self.table.copy())


class Axis(NamedTuple):
    """Entry e lies at offset + the bucket of cells[e], and takes that cell's sign.

    With `targets`, bucket b moves to targets[b], and its entries are multiplied by weights[b].
    """

    cells: Array
    offset: int
    length: int
    targets: Array = np.zeros(0, np.uint32)
    weights: Array = np.zeros(0)

    def resolved(self) -> tuple[Array, Array]:
        """Each entry's place, and its signed weight."""
        buckets, signs = split_cells(self.cells)
        if len(self.targets):
            buckets, signs = self.targets[buckets], signs * self.weights[buckets]
        return buckets.astype(np.int64) + self.offset, signs


class Band(NamedTuple):
    """A matrix of `width` columns, in which each row has only the few numbers in `table`.

    The rows fall into even runs, and the numbers of run j begin at column starts[j].
    """

    table: Array
    starts: Array
    width: int

    @classmethod
    def dense(cls, matrix: Array) -> "Band":
        return cls(matrix, np.zeros(1, np.uint32), matrix.shape[1])

    def runs_of(self, cells: Array) -> Array:
        step = np.uint64((len(self.starts) << 32) // len(self.table))
        runs = np.multiply(cells & ~SIGN, step)
        runs >>= np.uint64(32)
        return runs.astype(np.uint32)

    def signed_rows(self, cells: Array) -> Array:
        rows = self.table[cells & ~SIGN] * (1.0 - 2.0 * (cells >> np.uint32(31)))[:, None]
        if rows.shape[1] == self.width:
            return rows
        whole, starts = np.zeros((len(cells), self.width)), self.starts[self.runs_of(cells)]
        windows = sliding_window_view(whole, rows.shape[1], axis=1, writeable=True)
        windows[np.arange(len(cells)), starts] = rows
        return whole


def add_to_rows(
    out: Array, values: Array, scale: float, axes: Sequence[Axis], band: Band, cells: Array
) -> None:
    """Add each entry's value times its signed row of `band` to `out`, where the axes put it."""
    vectors, rows = Vectors(band.table, cells).for_core(), out.reshape(-1, band.width)
    _core.add_to_rows(values, scale, axes, vectors, band.starts, rows, thread_count())


def summed_rows(
    places: Array, count: int, vectors: Vectors, values: Array | None = None, scale: float = 1.0
) -> Array:
    """For each of `count` places, the sum of its entries' vectors, times their values if given."""
    dtype, width = vectors.table.dtype, vectors.table.shape[1]
    has_long_sums = len(places) > Products.longest_float32_sum * count
    sums = np.zeros((count, width), np.float64 if has_long_sums else dtype)
    axes, starts = [Axis(places, 0, count)], np.zeros(1, np.uint32)
    weights = np.ones(len(places), dtype) if values is None else values
    _core.add_to_rows(weights, scale, axes, vectors.for_core(), starts, sums, thread_count())
    return sums.astype(dtype, copy=False)


def numbered_pairs(
    first: Array, first_bound: int, second: Array, second_bound: int
) -> tuple[Array, Array, Array]:
    """Each entry's number among the distinct pairs of ids, and each pair's ids. The first rise."""
    groups = grouped(first, len(first), first_bound)
    return _core.number_pairs(groups, second, second_bound, thread_count())


def grouped(ids: Array | None, count: int, slices: int) -> _core.Groups:
    given = np.zeros(0, np.uint32) if ids is None else ids.astype(np.uint32, copy=False)
    return _core.Groups(given, count, slices, thread_count())


def sum_outer_products(
    groups: _core.Groups, values: Array, scale: float, vectors: Sequence[Vectors]
) -> Array:
    """For each slice, the sum of its entries' values times the outer product of their vectors."""
    *left, right = (given.for_core() for given in vectors)
    sums = _core.sum_outer_products(groups, values, scale, left, right, thread_count())
    return sums.reshape(-1, *(given.table.shape[1] for given in vectors))


def stacked_slices(core: Array) -> Array:
    """A core as the matrix that `multiply_by_slices` reads in place."""
    return _core.padded(core.reshape(-1, core.shape[-1]), thread_count())


def multiply_by_slices(groups: _core.Groups, vectors: Sequence[Vectors], core: Array) -> Vectors:
    """For each entry, its slice of the core times its vectors, along all but the last axis."""
    left = [given.for_core() for given in vectors]
    return Vectors(_core.multiply_by_slices(groups, left, stacked_slices(core), thread_count()))


class Entries:
    """`notes` holds what a method has worked out about the entries, for its next pass."""

    def __init__(self, ids: Sequence[Array], extents: Shape, values: Array) -> None:
        self.ids, self.extents, self.values = ids, extents, values
        self.notes: dict[Any, Any] = {}

    def part(self, chosen: slice) -> "Entries":
        return Entries([ids[chosen] for ids in self.ids], self.extents, self.values[chosen])

    def groups(self, mode: int | None) -> _core.Groups:
        ids, slices = (None, 1) if mode is None else (self.ids[mode], self.extents[mode])
        return grouped(ids, len(self.ids[0]), slices)
