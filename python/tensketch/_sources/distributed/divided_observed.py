"""Observations whose factors' rows are divided among ranks.

A row's normal equations have rank² numbers, which are too many to send. So the owner of a row gets
a copy of every observation in its slice, and solves it alone from its ghost rows.
"""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from ... import _core
from ..._base.types import Array, Factors
from ..._data.observed import Observed, index_columns
from ..._runtime.processes import Processes
from ..._runtime.threads import thread_count
from ..memory.observed import Observations
from .division import Distributed, Halo, local_factors, union
from .halo import DividedHalo, is_long
from .partitioning import Directory, owners_by_load


def distributed_observations(x: Observed, processes: Processes) -> Observations:
    long = [is_long(np.unique(column), processes) for column in index_columns(x)]
    return DividedObservations(x, long, processes) if any(long) else Observations(x, processes)


class DividedObservations(Distributed, Observations):
    """Ids are local rows. Of an entry's copies, the one that counts is with one mode's owner."""

    def __init__(self, x: Observed, long: Sequence[bool], processes: Processes) -> None:
        columns = index_columns(x)
        owner_of = {m: owners_by_load(c, m, processes) for m, c in enumerate(columns) if long[m]}
        owners = {mode: find(columns[mode]) for mode, find in owner_of.items()}
        loads = {
            m: processes.sum(np.bincount(o, minlength=processes.count)) for m, o in owners.items()
        }
        self._counting_mode = min(loads, key=lambda mode: loads[mode].max())
        sent = [
            np.flatnonzero(functools.reduce(np.logical_or, (o == n for o in owners.values())))
            for n in range(processes.count)
        ]
        *indices, values = (
            np.concatenate(processes.exchange([column[chosen] for chosen in sent]))
            for column in (*columns, x.values)
        )
        halos, ids = list[Halo](), []
        for mode, column in enumerate(indices):
            slices = np.unique(column).astype(np.int64)
            if long[mode]:
                directory = Directory(slices, processes)
                halos.append(DividedHalo(slices, owner_of[mode](slices), directory, processes))
            else:
                halos.append(Halo(union(processes.gather(slices)), processes))
            ids.append(np.searchsorted(halos[mode].local, column).astype(np.uint32))
        self.halos = halos
        self._prepare(x, [mode.local for mode in self.halos], processes)
        self.extents = tuple(mode.extent for mode in self.halos)
        self._hold(ids, values, self.scale, None)

    def local(self, factors: Factors, listed: int | None = None) -> list[Any]:
        others = [None if mode == listed else f for mode, f in enumerate(factors)]
        local = local_factors(others, self.halos, self.processes)
        if listed is not None and (mine := factors[listed]) is not None:
            local[listed] = mine if len(mine) else np.zeros((1, mine.shape[1]), mine.dtype)
        return local

    def _sorted(self, mode: int) -> _core.SliceLists:
        if not self.rows(mode).is_divided:
            return super()._sorted(mode)
        ids, extents = list(self._ids), list(map(len, self._slices))
        places = self.halos[mode].owned_places()[ids[mode]]
        keep = places >= 0 if self._keep is None else (places >= 0) & self._keep
        ids[mode] = np.maximum(places, 0).view(np.uint32)
        extents[mode] = max(len(self.slices(mode)), 1)  # a kernel needs a row
        data = ids, extents, self._values, keep
        return _core.SliceLists(*data, mode, self._values_scale, thread_count())

    def _counting(self) -> Array:
        mode = self._counting_mode
        is_mine: Array = (self.halos[mode].owned_places() >= 0)[self._ids[mode]]
        return is_mine if self._keep is None else is_mine & self._keep

    def _summed(self, mode: int, sums: Array) -> Array:
        return self.halos[mode].folded(sums)
