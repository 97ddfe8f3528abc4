"""The halo exchange of one mode's factor rows.

A rank's kernels work on its local rows: those that it owns, and ghost rows, which are copies of the
others that its entries touch. Its terms of a product on ghost rows are folded back to their owners.
"""

import weakref
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..._base.types import Array
from ..._numerics.linalg import column_lengths
from ..._numerics.rows import ALL_ROWS, DividedRows, Rows, put_rows, take_rows, zero_rows_like
from ..._runtime.processes import Processes
from .partitioning import Directory, union

# A mode with no more non-empty slices than this is whole on every rank.
LONGEST_WHOLE = 1024
_NOBODY = -1  # the owner of the placeholder row on a rank with no entries
_NONE = np.zeros(0, np.int32)


class Halo:
    """A mode that is whole on every rank: it has no ghost rows, and products are summed."""

    rows: Rows = ALL_ROWS

    def __init__(self, slices: Array, processes: Processes) -> None:
        self.local = self.owned = slices  # the rising indices of each kind of row
        self.extent, self._processes = len(slices), processes

    def numbers(self) -> Array:
        """The place of each local row among all the non-empty slices."""
        return np.arange(self.extent)

    def owned_places(self) -> Array:
        """The place of each local row among the owned ones, or -1."""
        return np.arange(self.extent, dtype=np.int32)

    def holds(self, factor: Array) -> bool:
        """Whether `local_rows` is up to date with these owned rows."""
        return True

    def exchange(self, factor: Array) -> None:
        """Update the ghost rows from the owned rows of every rank."""

    def local_rows(self, factor: Array) -> Array:
        return factor

    def folded(self, terms: Array) -> Array:
        """The owned rows of a sum over the ranks, from this rank's term on its local rows."""
        return self._processes.sum(terms)

    def completed(self, terms: Array) -> Array:
        """Likewise, the local rows of the sum."""
        return self.folded(terms)

    def for_part(self, touched: Array) -> tuple["Halo", Array]:
        """For some of the entries, on these local rows: their halos, and their own local rows.

        The part's indices are places among the whole's slices, and its rows keep their owners.
        """
        kept = union(self._processes.gather(touched))
        return Halo(kept, self._processes), kept

    def forget(self) -> None:
        pass


class DividedHalo(Halo):
    """`owners` has a rank for each of `slices`, which has that slice among its own."""

    _factor: weakref.ref[Array] | None

    def __init__(
        self, slices: Array, owners: Array, directory: Directory, processes: Processes
    ) -> None:
        self.extent, self._processes = directory.extent, processes
        numbers = directory.numbers()
        if not len(slices):  # a kernel needs a row of each factor
            slices, numbers, owners = np.zeros(1, np.int64), np.zeros(1), np.full(1, _NOBODY)
        self.local, self._numbers = slices, numbers.astype(np.int32)
        order = np.argsort(
            owners := owners.astype(np.min_scalar_type(-processes.count)), kind="stable"
        )
        cuts = np.searchsorted(owners[order], np.arange(processes.count))
        self._owners, self._ghosts = owners, np.split(order.astype(np.int32), cuts)[1:]
        self._own, self._ghosts[processes.number] = self._ghosts[processes.number], _NONE
        self.owned = slices[self._own]
        asked = processes.exchange([slices[places] for places in self._ghosts])
        self._exported = [np.searchsorted(self.owned, theirs).astype(np.int32) for theirs in asked]
        self.rows = DividedRows(self._numbers[self._own], self.extent, processes)
        self.forget()

    def numbers(self) -> Array:
        return self._numbers.astype(np.int64)

    def owned_places(self) -> Array:
        places = np.full(len(self.local), -1, np.int32)
        places[self._own] = np.arange(len(self._own))
        return places

    def holds(self, factor: Array) -> bool:
        return self._factor is not None and self._factor() is factor and self._mark == _mark(factor)

    def exchange(self, factor: Array) -> None:
        self.forget()  # so that the old and the new are never both held
        self._local = self._on_local_rows(factor)
        self._factor, self._mark = weakref.ref(factor), _mark(factor)

    def local_rows(self, factor: Array) -> Array:
        return self._local

    def folded(self, terms: Array) -> Array:
        received = self._swapped(terms, self._ghosts, self._exported)
        total = take_rows(terms, self._own, zero_rows_like(terms, len(self._own)))
        for places, theirs in zip(self._exported, received, strict=True):  # in a fixed order
            put_rows(total, places, theirs, adds=True)
        return total

    def completed(self, terms: Array) -> Array:
        return self._on_local_rows(self.folded(terms))

    def for_part(self, touched: Array) -> tuple[Halo, Array]:
        users = np.zeros(len(self.local), np.float32)
        users[touched] = 1
        kept = union([touched, self._own[self.folded(users) > 0]])
        slices = self.numbers()[kept]
        directory = Directory(slices, self._processes)
        return DividedHalo(slices, self._owners[kept], directory, self._processes), kept

    def forget(self) -> None:
        self._local, self._mark = np.zeros(0), b""
        self._factor = None

    def _on_local_rows(self, mine: Array) -> Array:
        received = self._swapped(mine, self._exported, self._ghosts)
        local = zero_rows_like(mine, len(self.local))
        for places, rows in zip([self._own, *self._ghosts], [mine, *received], strict=True):
            put_rows(local, places, rows)
        return local

    def _swapped(self, rows: Array, sent: Sequence[Array], taken: Sequence[Array]) -> list[Array]:
        received = [np.empty((len(places), *rows.shape[1:]), rows.dtype) for places in taken]
        self._processes.swap(
            [[take_rows(rows, places)] for places in sent], [[r] for r in received]
        )
        return received


def _mark(factor: Array) -> bytes:
    """Shows a factor that was changed in place, at less cost than a copy."""
    return column_lengths(factor).tobytes() + factor[:: len(factor) // 16 + 1].tobytes()


def is_long(slices: Array, processes: Processes) -> bool:
    """Whether a mode has too many non-empty slices to be whole on every rank."""
    few = processes.gather(slices if len(slices) <= LONGEST_WHOLE else None)
    known = [theirs for theirs in few if theirs is not None]
    return len(known) < len(few) or len(union(known)) > LONGEST_WHOLE


def halo_of(touched: Array, mode: int, processes: Processes, divides: bool) -> Halo:
    if not divides:
        return Halo(union(processes.gather(touched)), processes)
    directory = Directory(touched, processes)
    return DividedHalo(touched, directory.owners(mode), directory, processes)


def local_factors(
    factors: Sequence[Array | None], halos: Sequence[Halo], processes: Processes
) -> list[Any]:
    """Each factor on its local rows. One that has not changed since its last use is not sent."""
    pairs = list(zip(factors, halos, strict=True))
    if any(mode.rows.is_divided for mode in halos):
        stale = processes.largest(
            np.array([f is not None and not x.holds(f) for f, x in pairs], int)
        )
        for (factor, mode), is_stale in zip(pairs, stale, strict=True):
            if factor is not None and is_stale:
                mode.exchange(factor)
    return [None if factor is None else mode.local_rows(factor) for factor, mode in pairs]
