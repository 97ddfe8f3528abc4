"""The source for a sparse tensor that is shared among MPI ranks: each answer is an all-reduce."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .. import _core
from .._base.types import Array, Factors, Ranks
from .._data.sparse_tensor import SparseTensor
from .._numerics.entries import Entries
from .._numerics.linalg import unit_scale
from .._numerics.rows import ALL_ROWS, Rows
from .._numerics.tree import Tree
from .._runtime.processes import Processes
from .._runtime.threads import thread_count
from .._sketching.leverage import Sample
from .heavy import split_by_weight
from .pieces import gram_times_by_chain
from .protocol import ModelBlocks, Question, Skewed, Split
from .sorting import in_even_runs, runs_of
from .sparse import SparseSource, has_few_cells, sparse_cost
from .unfolding import Unfolding


class _SharedUnfolding(NamedTuple):
    """Each rank keeps its own term, and only products with it are summed."""

    mine: Unfolding
    ranks: Processes

    def times(self, matrix: Array) -> Array:
        return self.ranks.sum(self.mine.times(matrix).astype(np.float64, copy=False))

    def transposed_times(self, matrix: Array) -> Array:
        return self.ranks.sum(self.mine.transposed_times(matrix).astype(np.float64, copy=False))

    def to_dense(self) -> Array:
        return self.ranks.sum(self.mine.to_dense().copy())

    def sketch_rows(self, cells: Array, size: int) -> Array:
        return self.ranks.sum(self.mine.sketch_rows(cells, size))


class SharedSparseSource(Skewed):
    can_reread = True
    error_sketch = None

    def __init__(
        self, share: SparseTensor, ranks: Processes, whole: "SharedSparseSource | None" = None
    ) -> None:
        """A part of a `whole` takes its scale, and has no coordinate on two ranks."""
        self._ranks, self.shape, self.labelling = ranks, share.shape, share._labelling
        dtypes = [
            dtype for dtype in ranks.gather(share.dtype if share.nnz else None) if dtype is not None
        ]
        self.dtype = np.result_type(*dtypes or [share.dtype])
        self._is_part = whole is not None
        share = in_even_runs(share, ranks, are_disjoint=self._is_part)
        self._runs = runs_of(share)
        largest = _core.largest_magnitude(share._coo, thread_count())
        counts, tops, theirs = zip(
            *ranks.gather((share.nnz, largest, share._coo.slices)), strict=True
        )
        self._slices = [_union(columns) for columns in zip(*theirs, strict=True)]
        self.extents = tuple(map(len, self._slices))
        self.cost = sparse_cost(sum(counts), self.extents, sends_answers=True)
        self.is_known_zero = not any(counts)
        self.scale: float = unit_scale(max(tops)) if whole is None else whole.scale
        if any(counts) and not self._runs:  # an entry that counts for nothing keeps the steps alike
            share = SparseTensor([slices[:1] for slices in self._slices], [1.0], self.shape)
        self._coo = share._coo.among(self._slices, thread_count())
        self._mine = SparseSource(
            SparseTensor._wrap(self._coo, self.shape), self.scale if self._runs else 0.0
        )
        self.energy = ranks.total(self._mine.energy)

    def slices(self, mode: int) -> Array:
        return self._slices[mode]

    def rows(self, mode: int) -> Rows:
        return ALL_ROWS

    def entry_list(self) -> Entries:
        """This rank's own, without the one that stands in where it has none."""
        return self._mine.entry_list().part(slice(None if self._runs else 0))

    def answer(self, questions: Sequence[Question]) -> list[Any]:
        return [
            self._ranks.sum(mine)
            if isinstance(mine, np.ndarray)
            else _SharedUnfolding(mine, self._ranks)
            for mine in self._mine.answer(questions)
        ]

    def project(self, factors: Factors) -> Array:
        return self._ranks.sum(self._mine.project(factors))

    def contract(self, factors: Factors, core: Array, mode: int) -> Array:
        return self._ranks.sum(self._mine.contract(factors, core, mode))

    def gram_times(self, factors: Factors, mode: int) -> Array:
        return gram_times_by_chain(self, factors, mode)

    def sample_fibres(self, mode: int, sample: Sample) -> Unfolding:
        return _SharedUnfolding(self._mine.sample_fibres(mode, sample), self._ranks)

    def mttkrp(self, factors: Sequence[Array], mode: int) -> Array:
        return self._ranks.sum(self._mine.mttkrp(factors, mode))

    def environment(self, tree: Tree, cores: Sequence[Array], node: int) -> Array:
        return self._ranks.sum(self._mine.environment(tree, cores, node))

    def slice_energies(self, mode: int) -> Array:
        return self._ranks.sum(self._mine.slice_energies(mode))

    def residual(self, model: ModelBlocks) -> float | None:
        if self._is_part or not has_few_cells(self):
            return None
        # A run answers for the cells from its first entry up to the next run's.
        positions = np.array([start for start, _ in self._runs], np.int64)
        mine = np.ravel_multi_index([ids[positions] for ids in self._coo.ids], self.extents)
        firsts = np.sort(np.concatenate(self._ranks.gather(mine)))
        bounds = [0, *firsts[1:].tolist(), math.prod(self.extents)]
        cells = [range(bounds[run], bounds[run + 1]) for run in np.searchsorted(firsts, mine)]
        return self._ranks.total(self._mine.distance_on(model, cells))

    def chain_cost(self, ranks: Ranks) -> float:
        return self._ranks.total(self._mine.chain_cost(ranks))

    def heavy_part(self) -> Split | None:
        ranks = self._ranks
        return split_by_weight(self, self._coo, ranks, lambda x: SharedSparseSource(x, ranks, self))

    def fingerprint(self) -> str:
        return " + ".join(self._ranks.gather(self._mine.fingerprint()))

    def forget(self) -> None:
        self._mine.forget()


def _union(columns: Sequence[Array]) -> Array:
    merged = np.sort(np.concatenate(columns), kind="stable")  # which merges sorted runs
    return merged[np.diff(merged, prepend=-1) > 0]
