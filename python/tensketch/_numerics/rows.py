"""The tall algebra on one mode's factor, whose rows may be divided among processes.

A tall matrix has a row for each slice that this process owns. Whatever treats each row by itself
(products with small matrices, row solves, random rows keyed by `source.slices`) needs nothing from
here. Whatever looks across the rows goes through `Rows`, and is then the same on every process.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._base.types import Array
from . import linalg
from .row_moves import with_empty_slices


class Rows:
    """All the rows are here, so this is plain NumPy and the core."""

    is_divided = False

    def total(self, mine: Array) -> Array:
        """A sum over all the rows, from the sum over those that are here."""
        return mine

    def largest(self, mine: Array) -> Array:
        """A maximum over all the rows, from the maximum over those that are here."""
        return mine

    def cross(self, left: Array, right: Array) -> Array:
        """left.T @ right, in float64."""
        return self.total(linalg.cross(left, right))

    def column_sums(self, tall: Array) -> Array:
        return self.total(tall.sum(axis=0, dtype=np.float64))

    def column_lengths(self, tall: Array, scale: float = 1.0) -> Array:
        return linalg.column_lengths(tall, scale)

    def column_peaks(self, tall: Array) -> Array:
        """Each column's entry of largest magnitude."""
        return linalg.column_peaks(tall)

    def qr(self, tall: Array) -> tuple[Array, Array]:
        return linalg.qr(tall)

    def principal_axes(self, tall: Array) -> tuple[Array, Array]:
        return linalg.principal_axes(tall)

    def numbers(self, count: int) -> Array:
        """The place of each of the `count` rows that are here, among all the rows."""
        return np.arange(count)

    def places(self, numbers: Array) -> Array:
        """The inverse of `numbers`."""
        return numbers

    def take(self, tall: Array, numbers: Array) -> Array:
        """A few of all the rows, on every process."""
        return tall[numbers]

    def placed(self, tall: Array, numbers: Array, count: int) -> Array:
        """`count` rows of zeros, with those of `tall` at the rising `numbers`, which are here."""
        return with_empty_slices(tall, numbers, count, 0)

    def mine(self, whole: Array) -> Array:
        """Those of all the rows that belong here."""
        return whole

    def whole(self, tall: Array) -> Array:
        """All the rows, on every process. This is the costly one: keep it out of sweeps."""
        return tall

    def assembled(self, tall: Array, slices: Array, side: int) -> Array:
        """A finished factor, with its empty slices. Other processes than the first get zeros."""
        return with_empty_slices(tall, slices, side, 0)


ALL_ROWS = Rows()
# From a mode to its rows, as `Source.rows` is.
RowsOf = Callable[[int], Rows]


def undivided(mode: int) -> Rows:
    return ALL_ROWS


def is_divided(source: Any) -> bool:
    return any(source.rows(mode).is_divided for mode in range(len(source.shape)))
