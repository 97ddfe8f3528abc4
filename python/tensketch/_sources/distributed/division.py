"""What drivers need to know of a source whose factors' rows may be divided among ranks."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..._base.types import Array, Shape
from ..._numerics.rows import ALL_ROWS, Rows, is_divided
from ..._runtime.processes import Processes
from ..protocol import Data


def union(columns: list[Array]) -> Array:
    merged = np.sort(np.concatenate(columns), kind="stable")  # which merges sorted runs
    return merged[np.diff(merged, prepend=-1) > 0]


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

    def local_rows(self, factor: Array, is_stale: bool) -> Array:
        """If any rank finds its own `is_stale`, all update their ghost rows."""
        return factor

    def folded(self, terms: Array) -> Array:
        """The owned rows of a sum over the ranks, from this rank's term on its local rows."""
        return self._processes.sum(terms)

    def completed(self, terms: Array) -> Array:
        """Likewise, the local rows of the sum."""
        return self.folded(terms)


def local_factors(
    factors: Sequence[Array | None], halos: Sequence[Halo], processes: Processes
) -> list[Any]:
    """Each factor on its local rows. One that has not changed since its last use is not sent."""
    if not any(mode.rows.is_divided for mode in halos):
        return list(factors)
    pairs = list(zip(factors, halos, strict=True))
    stale = processes.sum(np.array([f is not None and not x.holds(f) for f, x in pairs], float))
    return [f if f is None else x.local_rows(f, stale[mode]) for mode, (f, x) in enumerate(pairs)]


class Distributed:
    """A source whose entries are partitioned among ranks."""

    halos: Sequence[Halo]  # one for each mode

    def slices(self, mode: int) -> Array:
        return self.halos[mode].owned

    def rows(self, mode: int) -> Rows:
        return self.halos[mode].rows


def local_extents(source: Data) -> Shape:
    """How many rows of each factor this process works with."""
    if isinstance(source, Distributed):
        return tuple(len(mode.local) for mode in source.halos)
    return source.extents


def local_slices(source: Data, mode: int) -> Array:
    """The indices of those rows, which the ids of `entry_list` count."""
    return source.halos[mode].local if isinstance(source, Distributed) else source.slices(mode)


def with_all_rows(source: Any) -> Any:
    """For the rare steps on complete data that cannot work on owned rows."""
    return source.undivided() if is_divided(source) else source


def with_whole_factors(source: Data, factors: Sequence[Any]) -> tuple[Any, list[Any]]:
    return with_all_rows(source), [source.rows(mode).whole(f) for mode, f in enumerate(factors)]


class StateRows(NamedTuple):
    """Finds the tall arrays of a saved state, whose names end in their mode, by their rows."""

    source: Data
    processes: Processes

    def collected(self, arrays: Mapping[str, Array]) -> Mapping[str, Array]:
        source, whole = self.source, dict(arrays)
        shapes = [array.shape for array in arrays.values()]
        is_mine = [
            self._mode(name, array, owned=True) is not None for name, array in arrays.items()
        ]
        all_shapes, all_flags = zip(*self.processes.gather((shapes, is_mine)), strict=True)
        for place, (name, array) in enumerate(arrays.items()):
            if all(flags[place] for flags in all_flags):
                mode = int(name.rpartition(".")[2])
                rows = source.rows(mode)
                whole[name] = rows.assembled(array, rows.numbers(len(array)), source.extents[mode])
            elif any(theirs[place] != array.shape for theirs in all_shapes):
                raise TypeError(f"{name} differs between the ranks, but is not listed by its mode")
        return whole

    def divided(self, arrays: Mapping[str, Array]) -> Mapping[str, Array]:
        mine = dict(arrays)
        for name, array in arrays.items():
            if (mode := self._mode(name, array, owned=False)) is not None:
                mine[name] = self.source.rows(mode).mine(array)
        return mine

    def _mode(self, name: str, array: Array, owned: bool) -> int | None:
        source, last = self.source, name.rpartition(".")[2]
        if not last.isdecimal() or (mode := int(last)) >= len(source.shape):
            return None
        count = len(source.slices(mode)) if owned else source.extents[mode]
        return mode if source.rows(mode).is_divided and array.shape[:1] == (count,) else None
