"""The few entries of a skewed tensor that hold most of its structure."""

from collections.abc import Callable

import numpy as np

from .. import _core
from .._base.types import Array
from .._data.sparse_tensor import SparseTensor, tensor_of
from .._runtime.processes import Processes
from .._runtime.threads import thread_count
from .protocol import Source, Split

# The heavy part is the top _SHARE of the entries, if they have _SCORE of all scores. With a share
# of 0.1, half of the runs on trigrams ended 1% short. With a score of 0.8, as flight counts have,
# the start was worse than the range finder's.
_SHARE = 0.2
_SCORE = 0.99
_MIN_ENTRIES = 500_000
_LIGHT_PER_SAMPLE = 16


def split_by_weight(
    source: Source,
    coo: _core.Coo,
    processes: Processes,
    as_source: Callable[[SparseTensor], Source],
    energies_of: Callable[[int], Array] | None = None,
) -> Split | None:
    """The heavy entries have the highest scores: the squared value times each slice's energy.

    A slice's energy bounds its row of any good factor, so low scores add little to a core.
    `energies_of` gives them for the slices of `coo`, if those are not the source's.
    """
    nnz = source.cost.numbers // (len(source.shape) + 1)
    if nnz < _MIN_ENTRIES:
        return None
    weights = []
    for mode in range(len(source.shape)):
        energies = (energies_of or source.slice_energies)(mode)
        weights.append(energies / processes.largest(energies.max(keepdims=True)))
    # Unlike a sample, a count of all the scores gives the same part on any number of ranks.
    counts = processes.sum(_core.count_scores(coo, weights, source.scale, thread_count()))
    bins = np.flatnonzero(counts)[::-1]
    floors = (bins.astype(np.uint64) * np.uint64(2**63 // len(counts))).view(np.float64)
    above, scores = np.cumsum(counts[bins]), np.cumsum(counts[bins] * floors)
    last = np.searchsorted(above, _SHARE * nnz)
    if above[last] > 2 * _SHARE * nnz or scores[last] < _SCORE * scores[-1]:
        return None
    threshold = floors[last]
    parts = _core.split_entries(
        coo, weights, source.scale, threshold, _LIGHT_PER_SAMPLE, thread_count()
    )
    heavy, light = (tensor_of(part, source.extents) for part in parts)
    return Split(as_source(heavy), lambda: as_source(light))
