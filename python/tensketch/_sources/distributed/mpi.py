"""The source for a sparse tensor that is shared among MPI ranks.

Each rank answers for its own entries. An answer with a row for each slice is folded to the rows'
owners, and any other is summed on every rank.
"""

import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ... import _core
from ..._base.types import Array, Factors, Ranks
from ..._data.labels.labelling import Labelling
from ..._data.sparse_tensor import SparseTensor, coo_of, tensor_of
from ..._numerics.entries import Entries
from ..._numerics.largest import Cells, largest_of
from ..._numerics.leverage import Sample
from ..._numerics.linalg import unit_scale
from ..._numerics.rows import Rows, is_divided
from ..._numerics.tree import Tree
from ..._runtime.checkpoint import entries_fingerprint
from ..._runtime.processes import FEW_RANKS, Processes
from ..._runtime.threads import thread_count
from ..memory.chains import gram_times_by_chain
from ..memory.heavy import split_by_weight
from ..memory.sparse import SparseSource, has_few_cells, sparse_cost
from ..protocol import LinearSketch, ModelBlocks, Split, SupportsHeavyPart, SupportsLargest
from ..unfolding import Unfolding
from .division import Shared
from .halo import Loans, is_long, loans_of, local_factors
from .partitioning import by_rarest_slice
from .sorting import in_even_runs, runs_of


class _SharedUnfolding(NamedTuple):
    """Each rank keeps its own term, and only products with it are summed."""

    mine: Unfolding
    processes: Processes

    def times(self, matrix: Array) -> Array:
        return self.processes.sum(self.mine.times(matrix).astype(np.float64, copy=False))

    def transposed_times(self, matrix: Array) -> Array:
        return self.processes.sum(self.mine.transposed_times(matrix).astype(np.float64, copy=False))

    def to_dense(self) -> Array:
        return self.processes.sum(self.mine.to_dense().copy())

    def sketch_rows(self, cells: Array, size: int) -> Array:
        return self.processes.sum(self.mine.sketch_rows(cells, size))


def shared_source(share: SparseTensor, processes: Processes, divides: bool) -> "SharedSparseSource":
    """With `divides`, each row of a long mode's factor has one owner."""
    long = [divides and processes.count > 1 and is_long(s, processes) for s in coo_of(share).slices]
    if any(long) and processes.count > FEW_RANKS:
        dealt = by_rarest_slice(share, processes)
    else:  # runs of the sorted order keep fibres whole, and the parts of a sorted file stay put
        dealt = in_even_runs(share, processes)
    loans = [
        loans_of(s, mode, processes, long[mode]) for mode, s in enumerate(coo_of(dealt).slices)
    ]
    return SharedSparseSource(dealt, [mode.local for mode in loans], loans, processes)


class SharedSparseSource(SupportsLargest, SupportsHeavyPart, Shared):
    """`places` has the local rows of each mode, as indices of `share`.

    A part of a `whole` takes its scale. Trees and sampled fibres need modes that are not divided.
    """

    can_reread = True
    error_sketch = None

    def __init__(
        self,
        share: SparseTensor,
        places: Sequence[Array],
        loans: Sequence[Loans],
        processes: Processes,
        whole: "SharedSparseSource | None" = None,
    ) -> None:
        self._processes, self._loans, self._is_part = processes, loans, whole is not None
        self.shape, self.labelling = share.shape, Labelling()
        self.extents = tuple(mode.extent for mode in loans)
        largest = _core.largest_magnitude(coo_of(share), thread_count())
        counts, tops, dtypes = zip(
            *processes.gather((share.nnz, largest, share.dtype)), strict=True
        )
        self.dtype = np.result_type(*list(itertools.compress(dtypes, counts)) or [dtypes[0]])
        self.cost = sparse_cost(sum(counts), self.extents, sends_answers=True)
        self.is_known_zero = not any(counts)
        self.scale: float = unit_scale(max(tops)) if whole is None else whole.scale
        self._runs = runs_of(share)
        places = [rows if len(rows) else x.local for rows, x in zip(places, loans, strict=True)]
        self._coo = coo = coo_of(share).among(places, thread_count())
        if any(counts) and not share.nnz:  # an entry that counts for nothing keeps the steps alike
            one = SparseTensor([rows[:1] for rows in places], [1.0], self.shape)
            coo = coo_of(one).among(places, thread_count())
        self._mine = SparseSource(
            tensor_of(coo, self.shape),
            self.scale if share.nnz else 0.0,
            slices=[mode.local for mode in loans],
        )
        self.energy = processes.total(self._mine.energy)

    def slices(self, mode: int) -> Array:
        return self._loans[mode].owned

    def rows(self, mode: int) -> Rows:
        return self._loans[mode].rows

    def loans(self) -> Sequence[Loans]:
        return self._loans

    def undivided(self) -> "SharedSparseSource":
        """The same data, for factors that are whole on every rank. It may be sorted anew."""
        share = tensor_of(self._coo, self.shape)
        if not share.nnz:  # its local rows may be no slices of the data
            share = SparseTensor([], [], self.shape)
        return shared_source(share, self._processes, False)

    def entry_list(self) -> Entries:
        """This rank's own, on its local rows, without the one that stands in where it has none."""
        return self._mine.entry_list().part(slice(None if self._runs else 0))

    def answer(self, questions: Sequence[LinearSketch]) -> list[Any]:
        answers: list[Any] = []
        for question in questions:  # one at a time, since local rows are more than owned ones
            mine = question.apply(self._mine)
            if not isinstance(mine, np.ndarray):
                answers.append(_SharedUnfolding(mine, self._processes))
            elif list(question.placed) == [0]:
                answers.append(self._loans[question.placed[0]].folded(mine))
            else:
                answers.append(self._processes.sum(mine))
        return answers

    def project(self, factors: Factors) -> Array:
        return self._processes.sum(self._mine.project(self._local(factors)))

    def contract(self, factors: Factors, core: Array, mode: int) -> Array:
        return self._loans[mode].folded(self._mine.contract(self._local(factors), core, mode))

    def gram_times(self, factors: Factors, mode: int) -> Array:
        return gram_times_by_chain(self, factors, mode)

    def sample_fibres(self, mode: int, sample: Sample) -> Unfolding:
        return _SharedUnfolding(self._mine.sample_fibres(mode, sample), self._processes)

    def mttkrp(self, factors: Sequence[Array], mode: int) -> Array:
        return self._loans[mode].folded(self._mine.mttkrp(self._local(factors), mode))

    def environment(self, tree: Tree, cores: Sequence[Array], node: int) -> Array:
        return self._processes.sum(self._mine.environment(tree, cores, node))

    def slice_energies(self, mode: int) -> Array:
        return self._loans[mode].folded(self._mine.slice_energies(mode))

    def residual(self, model: ModelBlocks) -> float | None:
        if self._is_part or is_divided(self) or not has_few_cells(self):
            return None
        # A run answers for the cells from its first entry up to the next run's.
        positions = np.array([start for start, _ in self._runs], np.int64)
        mine = np.ravel_multi_index([ids[positions] for ids in self._coo.ids], self.extents)
        firsts = np.sort(np.concatenate(self._processes.gather(mine)))
        bounds = [0, *firsts[1:].tolist(), math.prod(self.extents)]
        cells = [range(bounds[run], bounds[run + 1]) for run in np.searchsorted(firsts, mine)]
        return self._processes.total(self._mine.distance_on(model, cells))

    def largest(self, count: int, positive: bool) -> Cells:
        ids, values = self._mine.largest(count, positive)
        numbers = [mode.numbers()[rows] for mode, rows in zip(self._loans, ids, strict=True)]
        return largest_of(self._processes.gather(Cells(np.array(numbers), values)), count, positive)

    def chain_cost(self, ranks: Ranks) -> float:
        return self._processes.total(self._mine.chain_cost(ranks))

    def heavy_part(self, count: int | None = None) -> Split | None:
        def completed(mode: int, energies: Array) -> Array:
            return self._loans[mode].completed(energies)

        return split_by_weight(self, self._coo, count, self._processes, self._part, completed)

    def fingerprint(self) -> str:
        slices = [mode.local for mode in self._loans]
        return entries_fingerprint(slices, self._coo.ids, self._coo.values, self._processes)

    def forget(self) -> None:
        self._mine.forget()

    def _local(self, factors: Factors) -> list[Any]:
        return local_factors(factors, self._loans, self._processes)

    def _part(self, entries: SparseTensor) -> "SharedSparseSource":
        """Some entries, whose indices are local rows. They stay on the ranks that hold them."""
        pairs = zip(self._loans, coo_of(entries).slices, strict=True)
        loans, places = zip(*(mode.for_part(touched) for mode, touched in pairs), strict=True)
        return SharedSparseSource(entries, places, loans, self._processes, self)
