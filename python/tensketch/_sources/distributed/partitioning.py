"""Dealing a sparse tensor's entries out so that few ranks touch each slice.

An entry goes with the rarest of its slices, as in degree-based hashing of graphs. In skewed data
most slices are rare, and each of those then lies on about one rank. The few busy slices, which no
cut could keep together, are on all.
"""

import heapq
from collections.abc import Callable

import numpy as np

from ..._base.types import Array
from ..._data.sparse_tensor import SparseTensor, coo_of
from ..._runtime.processes import Processes
from .directory import Directory, buckets_of
from .sorting import narrow_columns

# Slices are hashed to this many buckets for each rank, which are then shared out by their loads.
_BUCKETS_PER_RANK = 64
_ENTRIES_AT_ONCE = 1 << 16


def by_rarest_slice(x: SparseTensor, processes: Processes) -> SparseTensor:
    """The same sum. An entry's rank depends only on its coordinate, so none is held twice."""
    count = _BUCKETS_PER_RANK * processes.count
    buckets = _buckets(x, count, processes)
    homes = _evenly(processes.sum(np.bincount(buckets, minlength=count)), processes.count)[buckets]
    order, cuts = np.argsort(homes, kind="stable"), np.bincount(homes, minlength=processes.count)
    columns = [
        np.concatenate(processes.exchange(np.split(column[order], np.cumsum(cuts[:-1]))))
        for column in narrow_columns(x)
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
