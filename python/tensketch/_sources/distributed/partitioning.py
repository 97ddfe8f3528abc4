"""Assigning a sparse tensor's slices and entries to ranks, with no rank holding them all."""

import heapq
from collections.abc import Callable, Iterator

import numpy as np

from ..._base.types import Array
from ..._data.sparse_tensor import SparseTensor, coo_of
from ..._runtime.processes import Processes
from ..._runtime.random import Random
from .division import union

# Each rank offers this many of its slices, from which the ranges' bounds are chosen.
_SAMPLES_PER_RANK = 32
_BUCKET_BITS = np.uint32(2**31 - 1)  # all but the sign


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


# Slices are hashed to this many buckets for each rank, which are then assigned by their loads.
_BUCKETS_PER_RANK = 64
# Entries are hashed in batches of this size, which bounds the temporary memory.
_ENTRIES_AT_ONCE = 1 << 16


def _narrow_columns(x: SparseTensor) -> Iterator[Array]:
    """Each mode's indices in as few bytes as hold them, and then the values."""
    for slices, ids, side in zip(coo_of(x).slices, coo_of(x).ids, x.shape, strict=True):
        yield slices.astype(np.min_scalar_type(side)).take(ids)
    yield x.values


def by_rarest_slice(x: SparseTensor, processes: Processes) -> SparseTensor:
    """The same sum. An entry's rank depends only on its coordinate, so none is held twice.

    An entry goes with the rarest of its slices, as in degree-based hashing of graphs. In skewed
    data most slices are rare, and each then lies on about one rank. The few busy ones are on all.
    """
    count = _BUCKETS_PER_RANK * processes.count
    buckets = _buckets(x, count, processes)
    homes = _evenly(processes.sum(np.bincount(buckets, minlength=count)), processes.count)[buckets]
    order, cuts = np.argsort(homes, kind="stable"), np.bincount(homes, minlength=processes.count)
    columns = [
        np.concatenate(processes.exchange(np.split(column[order], np.cumsum(cuts[:-1]))))
        for column in _narrow_columns(x)
    ]
    return SparseTensor(columns[:-1], columns[-1], x.shape)


def owners_by_load(indices: Array, mode: int, processes: Processes) -> Callable[[Array], Array]:
    """From a mode's indices to ranks that get about as many entries each, and as many slices."""
    count = _BUCKETS_PER_RANK * processes.count

    def buckets(some: Array) -> Array:
        return buckets_of(some.astype(np.int64, copy=False), mode, count)

    homes = _evenly(processes.sum(np.bincount(buckets(indices), minlength=count)), processes.count)
    return lambda some: homes[buckets(some)]


def _buckets(x: SparseTensor, count: int, processes: Processes) -> Array:
    most, keys = processes.total(x.nnz) / count, []
    for mode, (slices, ids) in enumerate(zip(coo_of(x).slices, coo_of(x).ids, strict=True)):
        entries = Directory(slices, processes).totals(np.bincount(ids, minlength=len(slices)))
        keys.append(entries * count + buckets_of(slices, mode, count))
    buckets = np.empty(x.nnz, np.int32)
    for start in range(0, x.nnz, _ENTRIES_AT_ONCE):
        part = slice(start, start + _ENTRIES_AT_ONCE)
        found = [key.take(ids[part]) for key, ids in zip(keys, coo_of(x).ids, strict=True)]
        rarest = np.minimum.reduce(found)
        # Where even the rarest slice would overfill a bucket, the whole coordinate decides.
        buckets[part] = np.where(rarest > most * count, sum(found), rarest) % count
    return buckets


def _evenly(loads: Array, count: int) -> Array:
    """A rank for each bucket: the heaviest go first, each to the rank that has least so far."""
    homes = np.zeros(len(loads), np.min_scalar_type(count))
    held = [(0, number) for number in range(count)]
    for bucket in np.argsort(-loads, kind="stable").tolist():
        load, homes[bucket] = held[0]
        heapq.heapreplace(held, (load + int(loads[bucket]), held[0][1]))
    return homes
