"""What the ranks learn together about one mode's slices, with no rank holding them all."""

import numpy as np

from ..._base.types import Array
from ..._runtime.processes import Processes
from ..._runtime.random import Random

# Each rank offers this many of its slices, from which the ranges' bounds are chosen.
_SAMPLES_PER_RANK = 32
_BUCKET_BITS = np.uint32(2**31 - 1)  # all but the sign


def union(columns: list[Array]) -> Array:
    merged = np.sort(np.concatenate(columns), kind="stable")  # which merges sorted runs
    return merged[np.diff(merged, prepend=-1) > 0]


def buckets_of(slices: Array, mode: int, count: int) -> Array:
    """The same on every rank and for every seed, and blind to patterns in the indices."""
    return Random(0, mode).signed_buckets(slices, count) & _BUCKET_BITS


class Directory:
    """Each rank keeps the record of one range of indices. `slices` are those that it touches."""

    def __init__(self, slices: Array, processes: Processes) -> None:
        self._processes = processes
        step = max(len(slices) // _SAMPLES_PER_RANK, 1)
        samples = np.sort(np.concatenate([[0], *processes.gather(slices[::step].copy())]))
        bounds = samples[len(samples) * np.arange(1, processes.count) // processes.count]
        self._cuts = np.searchsorted(slices, bounds)
        asked = processes.exchange(np.split(slices, self._cuts))
        self._known = union(asked)
        self._places = [np.searchsorted(self._known, theirs) for theirs in asked]
        counts = processes.gather(len(self._known))
        self._first, self.extent = sum(counts[: processes.number]), sum(counts)

    def numbers(self) -> Array:
        """The place of each of this rank's slices among all the non-empty ones."""
        return self._told(np.arange(self._first, self._first + len(self._known)))

    def totals(self, mine: Array) -> Array:
        """From a number for each of this rank's slices, its sum over the ranks."""
        totals, given = np.zeros(len(self._known), mine.dtype), np.split(mine, self._cuts)
        for places, theirs in zip(self._places, self._processes.exchange(given), strict=True):
            totals[places] += theirs
        return self._told(totals)

    def owners(self, mode: int) -> Array:
        """For each of this rank's slices, one of the ranks that touch it, each as likely."""
        users = np.bincount(np.concatenate(self._places), minlength=len(self._known))
        turns = buckets_of(self._known, 256 + mode, 1 << 30) % users
        owners = np.zeros(len(self._known), np.int32)
        for number, places in enumerate(self._places):
            owners[places[turns[places] == 0]] = number
            turns[places] -= 1
        return self._told(owners)

    def _told(self, record: Array) -> Array:
        return np.concatenate(self._processes.exchange([record[places] for places in self._places]))
