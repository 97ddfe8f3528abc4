"""A list of non-zeros, and passes in which each carries a few vectors."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .. import _core
from .._base.types import Array, Shape
from .._runtime.threads import thread_count


class Vectors(NamedTuple):
    """Entry e has the vector table[rows[e]], negated if the row's top bit is set; or table[e]."""

    table: Array
    rows: Array | None = None


def grouped(ids: Array | None, count: int, slices: int) -> _core.Groups:
    given = np.zeros(0, np.uint32) if ids is None else ids.astype(np.uint32, copy=False)
    return _core.Groups(given, count, slices, thread_count())


def sum_outer_products(
    groups: _core.Groups, values: Array, scale: float, vectors: Sequence[Vectors]
) -> Array:
    """For each slice, the sum of its entries' values times the outer product of their vectors."""
    *left, right = (Vectors(np.ascontiguousarray(table), rows) for table, rows in vectors)
    sums = _core.sum_outer_products(groups, values, scale, left, right, thread_count())
    return sums.reshape(-1, *(table.shape[1] for table, _ in vectors))


def multiply_by_slices(groups: _core.Groups, vectors: Sequence[Vectors], core: Array) -> Vectors:
    """For each entry, its slice of the core times its vectors, along all but the last axis."""
    left = [Vectors(np.ascontiguousarray(table), rows) for table, rows in vectors]
    matrices = np.ascontiguousarray(core).reshape(-1, core.shape[-1])
    return Vectors(_core.multiply_by_slices(groups, left, matrices, thread_count()))


class Entries:
    """`notes` holds what a method has worked out about the entries, for its next pass."""

    def __init__(self, ids: Sequence[Array], extents: Shape, values: Array) -> None:
        self.ids, self.extents, self.values = ids, extents, values
        self.notes: dict[Any, Any] = {}

    def part(self, chosen: slice) -> "Entries":
        return Entries([ids[chosen] for ids in self.ids], self.extents, self.values[chosen])

    def groups(self, mode: int | None, keeps: bool = False) -> _core.Groups:
        if (found := self.notes.get(("groups", mode))) is None:
            ids, slices = (None, 1) if mode is None else (self.ids[mode], self.extents[mode])
            found = grouped(ids, len(self.ids[0]), slices)
            if keeps:
                self.notes["groups", mode] = found
        return found
