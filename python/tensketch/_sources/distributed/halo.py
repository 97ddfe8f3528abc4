"""The halo exchange of one mode's factor rows.

A rank's kernels work on its local rows: those that it owns, and ghost rows, which are copies of the
others that its entries touch. Its terms of a product on ghost rows are folded back to their owners.
"""

import weakref
from collections.abc import Sequence

import numpy as np

from ..._base.types import Array
from ..._numerics.linalg import column_lengths
from ..._numerics.rows import DividedRows, add_rows, joined_rows, take_rows
from ..._runtime.processes import Processes
from .division import Halo, union
from .partitioning import Directory

# A mode with no more non-empty slices than this is whole on every rank.
LONGEST_WHOLE = 1024
_NOBODY = -1  # the owner of the placeholder row on a rank with no entries
_NONE = np.zeros(0, np.int32)


class DividedHalo(Halo):
    """`owners` has a rank for each of `slices`, which has that slice among its own."""

    _factor: weakref.ref[Array] | None = None
    _mark = b""

    def __init__(
        self, slices: Array, owners: Array, directory: Directory, processes: Processes
    ) -> None:
        self.extent, self._processes = directory.extent, processes
        numbers = directory.numbers()
        if not len(slices):  # a kernel needs a row of each factor
            slices, numbers, owners = np.zeros(1, np.int64), np.zeros(1), np.full(1, _NOBODY)
        self.local, self._numbers = slices, numbers.astype(np.int32)
        owners = owners.astype(np.min_scalar_type(-processes.count))
        order = np.argsort(owners, kind="stable")
        cuts = np.searchsorted(owners[order], np.arange(processes.count))
        self._ghosts = np.split(order.astype(np.int32), cuts)[1:]
        self._own, self._ghosts[processes.number] = self._ghosts[processes.number], _NONE
        self.owned = slices[self._own]
        asked = processes.exchange([slices[places] for places in self._ghosts])
        self._exported = [np.searchsorted(self.owned, theirs).astype(np.int32) for theirs in asked]
        self.rows = DividedRows(self._numbers[self._own], self.extent, processes)

    def numbers(self) -> Array:
        return self._numbers.astype(np.int64)

    def owned_places(self) -> Array:
        places = np.full(len(self.local), -1, np.int32)
        places[self._own] = np.arange(len(self._own))
        return places

    def holds(self, factor: Array) -> bool:
        return self._factor is not None and self._factor() is factor and self._mark == _mark(factor)

    def local_rows(self, factor: Array, is_stale: bool) -> Array:
        if is_stale:
            # The copy goes with its factor, and before the next is made.
            self._factor, self._local = None, (held := list[Array]())
            held.append(self._on_local_rows(factor))
            self._factor, self._mark = weakref.ref(factor, lambda _: held.clear()), _mark(factor)
        return self._local[0]

    def folded(self, terms: Array) -> Array:
        received = self._swapped(terms, self._ghosts, self._exported)
        total = take_rows(terms, self._own, pads=True)
        for places, theirs in zip(self._exported, received, strict=True):  # in a fixed order
            add_rows(total, places, theirs)
        return total

    def completed(self, terms: Array) -> Array:
        return self._on_local_rows(self.folded(terms))

    def _on_local_rows(self, mine: Array) -> Array:
        received = self._swapped(mine, self._exported, self._ghosts)
        parts = zip([self._own, *self._ghosts], [mine, *received], strict=True)
        return joined_rows(list(parts), len(self.local), pads=True)

    def _swapped(self, rows: Array, sent: Sequence[Array], taken: Sequence[Array]) -> list[Array]:
        received = [np.empty((len(places), *rows.shape[1:]), rows.dtype) for places in taken]
        mine = [[take_rows(rows, places)] for places in sent]
        self._processes.swap(mine, [[theirs] for theirs in received])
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
