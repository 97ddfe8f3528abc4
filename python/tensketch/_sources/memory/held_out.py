"""Which observations to hold out, so that they are as hard to predict as the gaps are.

The mask of gaps is shifted cyclically along every mode, and the observed cells that it then covers
are thinned by random tiles that are a little larger than a typical gap. So lost fibres hold out
fibres, block-outs hold out blocks, and scattered gaps give a plain random draw. The draw depends on
the cell alone, so replicates stay together and every process agrees.
"""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from ..._base.types import Array
from ..._runtime.processes import ALONE, Processes
from ..._runtime.random import Random, scrambled
from .tuning import Gaps


class _Tuning:
    """Set with `python bench/run.py gaps`."""

    # A gap ends at the lag where the mask's autocorrelation falls below this, and a tile's side is
    # `tile_ratio` times that lag.
    correlated: float = 0.25
    tile_ratio: float = 4 / 3
    sampled: int = 1 << 15  # the autocorrelation is measured on whole fibres with so many entries
    least_tiles: int = 64  # tiles shrink until the tensor has so many
    # The mask is built only up to so many cells for each observation. Past that, it would cover
    # nearly every observation anyway.
    cells_per_entry: int = 16
    most_shifts: int = 24  # gaps too few to cover the share in so many shifts are not used
    # Of fewer tiles than `few_tiles` a fifth is held out. Otherwise it is a tenth, or as little as
    # a fiftieth if that still gives `enough_tiles`.
    few_tiles: int = 2_000
    enough_tiles: int = 30_000


_LEVELS = 1 << 16  # of a tile's draw


class Cells:
    """This process's entries, by their places among the slices that are not empty.

    `ids` index `slices`. `counted` flags the entries that count here, if others are only copies.
    """

    def __init__(
        self,
        ids: Sequence[Array],
        slices: Sequence[Array],
        counted: Array | None = None,
        processes: Processes = ALONE,
    ) -> None:
        self._ids, self._counted, self.processes = ids, counted, processes
        self.size = len(ids[0])
        self.count = int(processes.total(self.size if counted is None else int(counted.sum())))
        self._places, self.extents = list[Array](), list[int]()
        for column, own in zip(ids, slices, strict=True):
            is_used = np.zeros(len(own), bool)
            is_used[column] = True
            used = np.unique(np.concatenate(processes.gather(own[is_used])))
            self._places.append(np.searchsorted(used, own).clip(max=len(used) - 1))
            self.extents.append(len(used))

    def sums(self, tables: Sequence[Array | None]) -> Iterator[tuple[slice, Array]]:
        """For each block of entries, the sum over the modes of a number for each slice."""
        triples = zip(tables, self._places, self._ids, strict=True)
        pairs = [(table[places], ids) for table, places, ids in triples if table is not None]
        for start in range(0, self.size, Gaps.block):
            some = slice(start, start + Gaps.block)
            yield some, sum(table.take(ids[some]) for table, ids in pairs)  # type: ignore[misc]

    def counted(self, some: slice, flags: Array) -> Array:
        return flags if self._counted is None else flags & self._counted[some]

    def places(self, mode: int, some: slice) -> Array:
        return self._places[mode].take(self._ids[mode][some])


def like_the_gaps(cells: Cells, random: Random, share: float | None = None) -> Array:
    """Flags on about this share of the entries. No slice loses all of its own."""
    sides = [_gap_length(cells, mode, random.child(mode)) for mode in range(len(cells.extents))]
    is_gap = _mask(cells) if max(sides) > 1 else None
    while True:
        tiles = math.prod(n / side for n, side in zip(cells.extents, sides, strict=True))
        if tiles >= _Tuning.least_tiles or max(sides) == 1:
            units = min(tiles, cells.count)
            usual = (
                0.2
                if units < _Tuning.few_tiles
                else np.clip(_Tuning.enough_tiles / units, 0.02, 0.1)
            )
            wanted = (share or usual) * cells.count
            is_held = _sparing_slices(cells, _drawn(cells, is_gap, sides, wanted, random))
            found = cells.processes.total(int(cells.counted(slice(None), is_held).sum()))
            if found >= wanted / 3 or max(sides) == 1:
                return is_held
        # Gaps that span a whole mode keep that shape for as long as they can.
        partial = [1 < side < n for side, n in zip(sides, cells.extents, strict=True)]
        shrinks = partial if any(partial) else [side == min(set(sides) - {1}) for side in sides]
        sides = [
            max(3 * s // 4, 1) if shrink else s for s, shrink in zip(sides, shrinks, strict=True)
        ]


def _words(count: int, random: Random) -> Array:
    return scrambled(random.uniform(count).view(np.uint64))


def _gap_length(cells: Cells, mode: int, random: Random) -> int:
    """The side of a tile along this mode."""
    extent, total = cells.extents[mode], math.prod(cells.extents)
    if extent == 1 or len(cells.extents) == 1:
        return 1
    tables = [
        None if m == mode else _words(n, random.child(m)) for m, n in enumerate(cells.extents)
    ]
    limit = np.uint64(min(max(_Tuning.sampled, 16 * extent) / cells.count, 1) * 2**32)
    found = [np.zeros((2, 0), np.uint64)]
    for some, fibres in cells.sums(tables):
        chosen = cells.counted(some, fibres >> np.uint64(32) < limit)
        found.append(np.array([fibres[chosen], cells.places(mode, some)[chosen].view(np.uint64)]))
    fibres, places = np.hstack(cells.processes.gather(np.hstack(found)))
    order = np.argsort(keys := fibres + places)  # np.unique would sort stably, and far slower
    firsts = order[np.r_[True, np.diff(keys[order]) != 0][: len(keys)]]
    keys = keys[firsts]
    seen = cells.count * len(keys) / max(len(fibres), 1) / total  # without the replicates
    fibres, places, lag = fibres[firsts], places[firsts], 1
    while len(keys) and lag <= extent // 2:
        moved = fibres + (places + np.uint64(lag)) % np.uint64(extent)
        again = np.mean(keys.take(np.searchsorted(keys, moved), mode="clip") == moved)
        if seen >= 1 or again - seen < _Tuning.correlated * (1 - seen):
            return int(_Tuning.tile_ratio * lag)
        lag = max(lag + 1, 5 * lag // 4)
    return extent if len(keys) else 1


def _drawn(
    cells: Cells, is_gap: Array | None, sides: Sequence[int], wanted: float, random: Random
) -> Array:
    """The covered entries of the tiles whose draws are lowest."""
    starts = [_gap_starts(is_gap, mode, extent) for mode, extent in enumerate(cells.extents)]
    tables = []
    for mode, (own, side) in enumerate(zip(starts, sides, strict=True)):
        tables.append(_words(len(own), random.named("tiles").child(mode))[_tiles(own, side)])
    is_covered = np.ones(cells.size, bool)
    if is_gap is not None and max(sides) > 1:
        is_under = _under_shifts(is_gap, starts, wanted / cells.count, random.named("shifts"))
        if is_under is not None:
            for some, places in _flat_places(cells):
                is_covered[some] = is_under.take(places)
    draws, counts = np.empty(cells.size, np.uint16), np.zeros(_LEVELS)
    for some, words in cells.sums(tables):
        draws[some] = scrambled(words) >> np.uint64(48)
        counts += np.bincount(draws[some][cells.counted(some, is_covered[some])], None, _LEVELS)
    last = np.searchsorted(np.cumsum(cells.processes.sum(counts)), wanted)
    return is_covered & (draws <= last)


def _flat_places(cells: Cells) -> Iterator[tuple[slice, Array]]:
    extents = cells.extents
    return cells.sums([np.arange(n) * math.prod(extents[m + 1 :]) for m, n in enumerate(extents)])


def _mask(cells: Cells) -> Array | None:
    """Flags on the gaps, unless they are nearly all the cells."""
    if (total := math.prod(cells.extents)) > _Tuning.cells_per_entry * cells.count:
        return None
    seen = np.zeros(total, np.uint8)
    for _, places in _flat_places(cells):
        seen[places] = 1
    return cells.processes.largest(seen).reshape(cells.extents) == 0


def _gap_starts(is_gap: Array | None, mode: int, extent: int) -> Array:
    """How many gaps begin at each slice. Lost days begin at midnight, and so must held-out ones."""
    if is_gap is None:
        return np.zeros(extent)
    begins = (is_gap > np.roll(is_gap, 1, mode)).reshape(math.prod(is_gap.shape[:mode]), extent, -1)
    return begins.sum(axis=(0, 2), dtype=float)


def _tiles(starts: Array, side: int) -> Array:
    """Each slice's tile. In each run of `side` slices, one ends where the most gaps begin."""
    if side >= len(starts):
        return np.zeros(len(starts), int)
    runs = np.pad(starts, (0, -len(starts) % side), constant_values=-1).reshape(-1, side)
    cuts = np.arange(0, len(starts), side) + runs.argmax(axis=1)
    return np.searchsorted(cuts, np.arange(len(starts)), "right") % len(cuts)


def _under_shifts(is_gap: Array, starts: list[Array], share: float, random: Random) -> Array | None:
    """Enough shifts of the gaps to cover this share of the other cells, or None if they cannot.

    Along each mode, a shift leads from one slice where gaps begin to another.
    """
    is_under, observed = np.zeros_like(is_gap), is_gap.size - np.count_nonzero(is_gap)
    totals = [np.cumsum(own + 1e-9) for own in starts]
    for number in range(_Tuning.most_shifts):
        draws = random.child(number).uniform(2 * len(totals)).reshape(-1, 2)
        shifts = [
            np.diff(np.searchsorted(t, d * t[-1]))[0] for t, d in zip(totals, draws, strict=True)
        ]
        is_under |= np.roll(is_gap, tuple(shifts), tuple(range(is_gap.ndim)))
        if np.count_nonzero(is_under > is_gap) >= share * observed:
            return is_under
    return None


def _sparing_slices(cells: Cells, is_held: Array) -> Array:
    blocks = [
        slice(start, start + 16 * Gaps.block) for start in range(0, cells.size, 16 * Gaps.block)
    ]
    for mode, extent in enumerate(cells.extents):
        is_left = np.zeros(extent, np.uint8)
        for some in blocks:
            is_left[cells.places(mode, some)[~is_held[some]]] = 1
        if not (is_left := cells.processes.largest(is_left)).all():
            for some in blocks:
                is_held[some] &= is_left[cells.places(mode, some)] > 0
    return is_held
