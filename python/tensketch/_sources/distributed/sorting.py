"""Dealing a sparse tensor's entries out to the ranks, in row-major order."""

import bisect
import itertools
from collections.abc import Callable, Iterator

import numpy as np

from ..._base.types import Array, Shape
from ..._data.sparse_tensor import SparseTensor, coo_of, cuts_of, tensor_of
from ..._runtime.processes import RUNS_PER_RANK, Processes

# Shares are left alone until one is this many times the mean.
_WORST_BALANCE = 1.25
_SAMPLES_PER_RUN = 16
# Every rank sorts all the samples, so very many ranks get fewer runs each.
_MOST_RUNS = 1024


def _coordinates(x: SparseTensor) -> Callable[[int], Shape]:
    """From an entry's position to its coordinate."""
    columns = list(zip(coo_of(x).slices, coo_of(x).ids, strict=True))
    return lambda position: tuple(slices.item(ids.item(position)) for slices, ids in columns)


def runs_of(x: SparseTensor) -> list[tuple[int, int]]:
    """The positions at which each run of a share starts and ends."""
    return list(itertools.pairwise(sorted({0, x.nnz, *(c for c in cuts_of(x) if c < x.nnz)})))


def narrow_columns(x: SparseTensor) -> Iterator[Array]:
    """Each mode's indices in as few bytes as hold them, and then the values."""
    for slices, ids, side in zip(coo_of(x).slices, coo_of(x).ids, x.shape, strict=True):
        yield slices.astype(np.min_scalar_type(side)).take(ids)
    yield x.values


def in_even_runs(x: SparseTensor, processes: Processes) -> SparseTensor:
    """The same sum, with each rank holding whole runs of the order, so no coordinate is held twice.

    It is a sample sort. Even shares need no exchange if they are the parts of a sorted file.
    """
    entry_at = _coordinates(x)
    mine = [(entry_at(start), entry_at(end - 1)) for start, end in runs_of(x)]
    counts, ends = zip(*processes.gather((x.nnz, mine)), strict=True)
    held = sorted(itertools.chain(*ends))
    are_disjoint = all(a[1] < b[0] for a, b in itertools.pairwise(held))
    if are_disjoint and max(counts) <= _WORST_BALANCE * sum(counts) / processes.count + 1:
        return x
    runs = processes.count * min(max(_MOST_RUNS // processes.count, 1), RUNS_PER_RANK)
    step = max(sum(counts) // (_SAMPLES_PER_RUN * max(runs, 4 * processes.count)), 1)
    samples = sorted(itertools.chain(*processes.gather(list(map(entry_at, range(0, x.nnz, step))))))
    splitters = [samples[len(samples) * run // runs] for run in range(1, runs)]
    cuts = _positions(x, splitters)
    portions = list(zip(*(np.split(column, cuts) for column in narrow_columns(x)), strict=True))
    parts = processes.exchange(
        [portions[number :: processes.count] for number in range(processes.count)]
    )
    in_order = itertools.chain(*zip(*parts, strict=True))
    *coords, values = (np.concatenate(column) for column in zip(*in_order, strict=True))
    share = SparseTensor(coords, values, x.shape)
    own_cuts = _positions(share, splitters[processes.number :: processes.count])
    return tensor_of(coo_of(share), x.shape, own_cuts)


def _positions(x: SparseTensor, coordinates: list[Shape]) -> list[int]:
    entry_at = _coordinates(x)
    return [bisect.bisect_left(range(x.nnz), at, key=entry_at) for at in coordinates]
