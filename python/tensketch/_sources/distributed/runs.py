"""Dealing a sparse tensor to the ranks in runs of its sorted entries, which keep fibres whole."""

import itertools
from typing import NamedTuple

import numpy as np

from ... import _core
from ..._base.types import Array
from ..._data.sparse_tensor import SparseTensor, coo_of, cuts_of, tensor_of
from ..._runtime.processes import RUNS_PER_RANK, Processes
from ..._runtime.threads import thread_count

# Sorted shards are left where they are until one's load is this many times the mean.
_WORST_BALANCE = 1.25
# In a sweep, a fibre costs as much as this many non-zeros, and a factor's row as much as so many.
_FIBRE_LOAD, _ROW_LOAD = 6, 20
# The count of a shard's fibres is estimated from this many entries.
_FIBRE_SAMPLES = 2048
# The sample sort draws this many entries for each run, to choose where the runs start.
_SAMPLES_PER_RUN = 16
# A large tensor is cut into runs of about this many entries, which are merged in the cache.
_RUN_ENTRIES = 1 << 16
# The most runs in all. Every rank sorts all the samples, so very many ranks get fewer runs each.
_MOST_RUNS = 1024
# A rank receives about this many entries at a time, so that they need little fresh memory.
_ENTRIES_AT_ONCE = 1 << 18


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
    if are_disjoint and (measures <= _WORST_BALANCE * measures.mean(axis=0) + 1).all():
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
    sample = np.linspace(1, x.nnz - 1, _FIBRE_SAMPLES, dtype=np.int64)
    opens = (_coordinates(x, sample) != _coordinates(x, sample - 1))[:, :-1].any(axis=1)
    rows = sum(map(len, coo_of(x).slices))
    return x.nnz * (1 + _FIBRE_LOAD * float(opens.mean())) + _ROW_LOAD * rows


def _dealt(x: SparseTensor, nnz: int, is_float32: bool, processes: Processes) -> SparseTensor:
    """A sample sort. In each round of the deal, every rank gets one run."""
    coo, count, threads = coo_of(x), processes.count, thread_count()
    rounds = min(max(nnz // (count * _RUN_ENTRIES), RUNS_PER_RANK), max(_MOST_RUNS // count, 1))
    step = max(nnz // (_SAMPLES_PER_RUN * count * max(rounds, 4)), 1)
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

    at_once = max(_ENTRIES_AT_ONCE * runs.size // nnz, threads)
    for start in range(0, rounds, at_once):
        sent = [list(map(entries, theirs)) for theirs in runs[start : start + at_once].T]
        merger.add(list(zip(*processes.exchange(sent), strict=True)), threads)
    merged = merger.finish(threads)
    return tensor_of(merged, x.shape, merged.positions(firsts[runs[:, processes.number]]).tolist())
