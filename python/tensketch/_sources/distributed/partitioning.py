"""Assigning a sparse tensor's slices and entries to ranks, with no rank holding them all."""

import heapq
import itertools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ... import _core
from ..._base.types import Array
from ..._data.sparse_tensor import SparseTensor, coo_of, cuts_of, tensor_of
from ..._runtime.processes import RUNS_PER_RANK, Processes
from ..._runtime.random import Random
from ..._runtime.threads import thread_count
from .division import union


class _Tuning:
    # Each rank offers this many of its slices, from which the ranges' bounds are chosen.
    samples_per_rank = 32
    # Slices are hashed to this many buckets for each rank, which are then assigned by their loads.
    buckets_per_rank = 64
    # Entries are hashed in batches of this size, which bounds the temporary memory.
    entries_at_once = 1 << 16
    # Sorted shards are left where they are until one's load is this many times the mean.
    worst_balance = 1.25
    # In a sweep, a fibre costs as much as so many non-zeros, and a factor's row as so many.
    fibre_load, row_load = 6, 20
    # The count of a shard's fibres is estimated from this many entries.
    fibre_samples = 2048
    # The sample sort draws this many entries for each run, to choose where the runs start.
    samples_per_run = 16
    # A large tensor is cut into runs of about this many entries, which are merged in the cache.
    run_entries = 1 << 16
    # The most runs in all. Every rank sorts all the samples, so very many ranks get fewer each.
    most_runs = 1024
    # A rank receives about this many entries at a time, so that they need little fresh memory.
    received_at_once = 1 << 18


_BUCKET_BITS = np.uint32(2**31 - 1)  # all but the sign


def buckets_of(slices: Array, mode: int, count: int) -> Array:
    """The same on every rank and for every seed, and blind to patterns in the indices."""
    return Random(0, mode).signed_buckets(slices, count) & _BUCKET_BITS


class Directory:
    """Each rank keeps the record of one range of indices. `slices` are those that it touches."""

    def __init__(self, slices: Array, processes: Processes) -> None:
        self._processes = processes
        step = max(len(slices) // _Tuning.samples_per_rank, 1)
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
    count = _Tuning.buckets_per_rank * processes.count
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
    count = _Tuning.buckets_per_rank * processes.count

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
    for start in range(0, x.nnz, _Tuning.entries_at_once):
        part = slice(start, start + _Tuning.entries_at_once)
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


class _Shard(NamedTuple):
    """What each rank tells the others."""

    nnz: int
    is_float32: bool
    load: float
    ends: list[tuple[list[int], list[int]]]  # the first and the last coordinate of each run


def runs_of(x: SparseTensor) -> list[tuple[int, int]]:
    """The positions at which each run of a shard starts and ends."""
    return list(itertools.pairwise(sorted({0, x.nnz, *(c for c in cuts_of(x) if c < x.nnz)})))


def in_even_runs(x: SparseTensor, processes: Processes, is_part: bool = False) -> SparseTensor:
    """The same sum, with each rank holding whole runs of the order, so no coordinate is held twice.

    Even shards stay where they are if they are the parts of a sorted file. So do those of a tensor
    that `is_part` of a partitioned one, which has no repeats and needs no runs.
    """
    if processes.count == 1 and not cuts_of(x):
        return x
    starts, ends = np.array(runs_of(x), np.int64).reshape(-1, 2).T
    firsts, lasts = _coordinates(x, starts).tolist(), _coordinates(x, ends - 1).tolist()
    mine = _Shard(x.nnz, x.dtype == np.float32, _load(x), list(zip(firsts, lasts, strict=True)))
    shards = processes.gather(mine)
    held = sorted(run for shard in shards for run in shard.ends)
    are_disjoint = is_part or all(a[1] < b[0] for a, b in itertools.pairwise(held))
    measures = np.array([(shard.nnz, shard.load) for shard in shards])
    if are_disjoint and (measures <= _Tuning.worst_balance * measures.mean(axis=0) + 1).all():
        return x
    is_float32 = all(shard.is_float32 for shard in shards if shard.nnz)
    return _dealt(x, sum(shard.nnz for shard in shards), is_float32, processes)


def _coordinates(x: SparseTensor, positions: Array | slice) -> Array:
    """A row for each of these entries."""
    columns = zip(coo_of(x).slices, coo_of(x).ids, strict=True)
    return np.stack([slices[ids[positions]] for slices, ids in columns], axis=1)


def _load(x: SparseTensor) -> float:
    """The cost of a sweep. In skewed data, the last entries lie in far more fibres and slices."""
    if x.nnz < 2:
        return x.nnz
    sample = np.linspace(1, x.nnz - 1, _Tuning.fibre_samples, dtype=np.int64)
    opens = (_coordinates(x, sample) != _coordinates(x, sample - 1))[:, :-1].any(axis=1)
    rows = sum(map(len, coo_of(x).slices))
    return x.nnz * (1 + _Tuning.fibre_load * float(opens.mean())) + _Tuning.row_load * rows


def _dealt(x: SparseTensor, nnz: int, is_float32: bool, processes: Processes) -> SparseTensor:
    """A sample sort. In each round of the deal, every rank gets one run."""
    coo, count, threads = coo_of(x), processes.count, thread_count()
    rounds = min(
        max(nnz // (count * _Tuning.run_entries), RUNS_PER_RANK), max(_Tuning.most_runs // count, 1)
    )
    step = max(nnz // (_Tuning.samples_per_run * count * max(rounds, 4)), 1)
    samples = np.concatenate(processes.gather(_coordinates(x, slice(None, None, step))))
    chosen = len(samples) * np.arange(count * rounds) // (count * rounds)
    firsts = samples[np.lexsort(samples.T[::-1])[chosen]]
    bounds = np.append(coo.positions(firsts), x.nnz)
    # The order of the ranks turns about, so that none always gets the earlier and heavier run.
    runs = np.arange(count * rounds).reshape(rounds, count)
    runs[1::2] = runs[1::2, ::-1]
    sizes = processes.sum(np.diff(bounds)[runs].sum(axis=0))
    merger = _core.Merger(processes.gather(coo.slices), sizes[processes.number], is_float32)
    columns, values = coo.ids, coo.values.astype("f" if is_float32 else "d", copy=False)

    def entries(run: int) -> tuple[list[Array], Array]:
        part = slice(bounds[run], bounds[run + 1])
        return [ids[part] for ids in columns], values[part]

    at_once = max(_Tuning.received_at_once * runs.size // nnz, threads)
    for start in range(0, rounds, at_once):
        sent = [list(map(entries, theirs)) for theirs in runs[start : start + at_once].T]
        merger.add(list(zip(*processes.exchange(sent), strict=True)), threads)
    merged = merger.finish(threads)
    return tensor_of(merged, x.shape, merged.positions(firsts[runs[:, processes.number]]).tolist())
