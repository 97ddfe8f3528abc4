"""The few entries of a skewed tensor that hold most of its structure."""

from collections.abc import Callable

import numpy as np

from ... import _core
from ..._base.types import Array
from ..._data.sparse_tensor import SparseTensor, tensor_of
from ..._runtime.processes import Processes
from ..._runtime.steps import count_work, one_pass
from ..._runtime.threads import thread_count
from ..protocol import Source, Split, entry_count
from .tuning import Heavy


def split_by_weight(
    source: Source,
    coo: _core.Coo,
    count: int | None,
    processes: Processes,
    as_source: Callable[[SparseTensor], Source],
    completed: Callable[[int, Array], Array] = lambda _, energies: energies,
) -> Split | None:
    """The heavy entries have the highest scores: the squared value times each slice's energy.

    A slice's energy bounds its row of any good factor, so low scores add little to a core.
    `completed` adds what other processes hold to a mode's energies in `coo`.
    """
    order, nnz = len(source.shape), entry_count(source)
    if count is None and nnz < Heavy.least_entries:
        return None
    joined = _core.slice_energies(coo, range(order), source.scale, thread_count())
    own = np.split(joined, np.cumsum([len(slices) for slices in coo.slices])[:-1])
    energies = [completed(mode, part) for mode, part in enumerate(own)]
    fractions = (part / processes.largest(part.max(keepdims=True)) for part in energies)
    weights = [fraction.clip(Heavy.least_weight).astype(np.float32) for fraction in fractions]
    # Unlike a sample, a count of all the scores gives the same part on any number of ranks.
    bin_of, counts = _core.bin_scores(coo, weights, source.scale, thread_count())
    count_work(passes=2)
    counts = processes.sum(counts)
    bins = np.flatnonzero(counts)[::-1]
    floors = (bins.astype(np.uint64) * np.uint64(2**63 // len(counts))).view(np.float64)
    above, scores = np.cumsum(counts[bins]), np.cumsum(counts[bins] * floors)
    wanted = min(count, above[-1]) if count else Heavy.fraction * nnz
    last = np.searchsorted(above, wanted)
    last -= above[last] > 2 * wanted  # so full a bin goes to the light entries
    if last < 0 or (count is None and scores[last] < Heavy.least_score * scores[-1]):
        return None

    @one_pass
    def part(first: int, end: int, one_in: int) -> Source:
        entries = _core.entries_in_bins(coo, bin_of, first, end, one_in, thread_count())
        return as_source(tensor_of(entries, source.extents))

    cut = int(bins[last])
    return Split(part(cut, len(counts), 1), lambda: part(0, cut, Heavy.light_per_sample))
