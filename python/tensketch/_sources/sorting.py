"""Dealing a sparse tensor's entries out to the ranks, in row-major order."""

import bisect
import itertools

import numpy as np

from .._processes import Processes
from .._sparse_tensor import SparseTensor
from .._types import Shape

# Shares are left alone until one is this many times the mean.
_WORST_BALANCE = 1.25
_SAMPLES_PER_RANK = 64


def entry_at(x: SparseTensor, position: int) -> Shape:
    return tuple(int(s[ids[position]]) for s, ids in zip(x._coo.slices, x._coo.ids, strict=True))


def in_even_runs(x: SparseTensor, ranks: Processes) -> SparseTensor:
    """The same sum, with each rank holding one run of the order, so no coordinate is held twice.

    It is a sample sort. The parts of a sorted file need no exchange.
    """
    runs = ranks.gather((x.nnz, entry_at(x, 0), entry_at(x, -1)) if x.nnz else None)
    held = [run for run in runs if run is not None]
    total = sum(run[0] for run in held)
    is_even = all(run[0] <= _WORST_BALANCE * total / ranks.count + 1 for run in held)
    if is_even and all(a[2] < b[1] for a, b in itertools.pairwise(held)):
        return x
    step = max(total // (_SAMPLES_PER_RANK * ranks.count), 1)
    mine = [entry_at(x, position) for position in range(0, x.nnz, step)]
    samples = sorted(itertools.chain(*ranks.gather(mine)))
    splitters = (samples[len(samples) * number // ranks.count] for number in range(1, ranks.count))
    cuts = [bisect.bisect_left(range(x.nnz), at, key=lambda e: entry_at(x, e)) for at in splitters]
    narrow = [
        slices.astype(np.min_scalar_type(n))
        for slices, n in zip(x._coo.slices, x.shape, strict=True)
    ]
    columns = [*(slices[ids] for slices, ids in zip(narrow, x._coo.ids, strict=True)), x.values]
    parts = ranks.exchange(list(zip(*(np.split(column, cuts) for column in columns), strict=True)))
    *coords, values = (np.concatenate(column) for column in zip(*parts, strict=True))
    return SparseTensor(coords, values, x.shape)
