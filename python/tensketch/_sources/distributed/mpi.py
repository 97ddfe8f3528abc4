"""The sources for a sparse tensor and for observations that are partitioned among MPI ranks.

Each rank answers for its own entries. An answer with a row for each slice is folded to the rows'
owners, and any other is summed on every rank.
"""

import copy
import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ... import _core
from ..._base.types import Array, Factors, Ranks
from ..._data.observed import Observed, index_columns
from ..._data.sparse_tensor import SparseTensor, coo_of, tensor_of
from ..._numerics.blocks import Cells, largest_of
from ..._numerics.entries import Entries
from ..._numerics.linalg import unit_scale
from ..._numerics.row_kronecker import Sample
from ..._numerics.rows import is_divided
from ..._numerics.tree import Tree
from ..._runtime.checkpoint import entries_fingerprint
from ..._runtime.processes import FEW_RANKS, Processes
from ..._runtime.steps import one_pass
from ..._runtime.threads import thread_count
from ..linear_sketches import Unfolding
from ..memory.observed import Observations, weights_on_every_process
from ..memory.sparse import SparseSource, has_few_cells, heaviest_entries, sparse_cost
from ..protocol import (
    LinearSketch,
    ModelBlocks,
    Source,
    SupportsHeavyPart,
    SupportsLargest,
)
from .division import Distributed, Halo, local_factors, union
from .halo import DividedHalo, halo_of, is_long
from .partitioning import Directory, by_rarest_slice, in_even_runs, owners_by_load, runs_of


class _DistributedUnfolding(NamedTuple):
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


def distributed_source(
    shard: SparseTensor, processes: Processes, divides: bool
) -> "DistributedSparseSource":
    """With `divides`, each row of a long mode's factor has one owner."""
    long = [divides and processes.count > 1 and is_long(s, processes) for s in coo_of(shard).slices]
    return DistributedSparseSource(shard, long, processes)


class DistributedSparseSource(Distributed, Source, SupportsLargest, SupportsHeavyPart):
    """Each row of a `long` mode has one owner. Trees and sampled fibres need there to be none.

    A part of a `whole` takes its scale. It is partitioned by itself, since few ranks may hold it.
    """

    def __init__(
        self,
        shard: SparseTensor,
        long: Sequence[bool],
        processes: Processes,
        whole: "DistributedSparseSource | None" = None,
    ) -> None:
        self._processes, self._is_part = processes, whole is not None
        if any(long) and processes.count > FEW_RANKS:
            shard = by_rarest_slice(shard, processes)
        else:
            shard = in_even_runs(shard, processes, self._is_part)
        touched = enumerate(coo_of(shard).slices)
        self.halos = halos = [halo_of(s, mode, processes, long[mode]) for mode, s in touched]
        self.shape = shard.shape
        self.extents = tuple(mode.extent for mode in halos)
        largest = _core.largest_magnitude(coo_of(shard), thread_count())
        counts, tops, dtypes = zip(
            *processes.gather((shard.nnz, largest, shard.dtype)), strict=True
        )
        self.dtype = np.result_type(*list(itertools.compress(dtypes, counts)) or [dtypes[0]])
        self.cost = sparse_cost(sum(counts), self.extents, sends_answers=True)
        self.is_known_zero = not any(counts)
        self.scale: float = unit_scale(max(tops)) if whole is None else whole.scale
        self._runs = runs_of(shard)
        places = [mode.local for mode in halos]
        self._coo = coo = coo_of(shard).among(places, thread_count())
        if any(counts) and not shard.nnz:  # an entry that counts for nothing keeps the steps alike
            one = SparseTensor([rows[:1] for rows in places], [1.0], self.shape)
            coo = coo_of(one).among(places, thread_count())
        self._mine = SparseSource(tensor_of(coo, self.shape), self.scale if shard.nnz else 0.0)
        self.energy = processes.total(self._mine.energy)

    def undivided(self) -> "DistributedSparseSource":
        """The same data, for factors that are whole on every rank. It may be sorted anew."""
        shard = tensor_of(self._coo, self.shape)
        if not shard.nnz:  # its local rows may be no slices of the data
            shard = SparseTensor([], [], self.shape)
        return distributed_source(shard, self._processes, False)

    def entry_list(self) -> Entries:
        """This rank's own, on its local rows, without the one that stands in where it has none."""
        return self._mine.entry_list().part(slice(None if self._runs else 0))

    def answer(self, sketches: Sequence[LinearSketch]) -> list[Any]:
        answers: list[Any] = []
        for sketch in sketches:  # one at a time, since local rows are more than owned ones
            mine = one_pass(sketch.apply)(self._mine)
            if not isinstance(mine, np.ndarray):
                answers.append(_DistributedUnfolding(mine, self._processes))
            elif list(sketch.placed) == [0]:
                answers.append(self.halos[sketch.placed[0]].folded(mine))
            else:
                answers.append(self._processes.sum(mine))
        return answers

    def project(self, factors: Factors) -> Array:
        return self._processes.sum(self._mine.project(self._local(factors)))

    def contract(self, factors: Factors, core: Array, mode: int) -> Array:
        return self.halos[mode].folded(self._mine.contract(self._local(factors), core, mode))

    def sample_fibres(self, mode: int, sample: Sample) -> Unfolding:
        return _DistributedUnfolding(self._mine.sample_fibres(mode, sample), self._processes)

    def mttkrp(self, factors: Sequence[Array], mode: int) -> Array:
        local = self._local([None if other == mode else f for other, f in enumerate(factors)])
        local[mode] = factors[mode]  # whose rows are not read
        return self.halos[mode].folded(self._mine.mttkrp(local, mode))

    def environment(self, tree: Tree, cores: Sequence[Array], node: int) -> Array:
        return self._processes.sum(self._mine.environment(tree, cores, node))

    def slice_energies(self, mode: int) -> Array:
        return self.halos[mode].folded(self._mine.slice_energies(mode))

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
        numbers = [mode.numbers()[rows] for mode, rows in zip(self.halos, ids, strict=True)]
        return largest_of(self._processes.gather(Cells(np.array(numbers), values)), count, positive)

    def chain_cost(self, ranks: Ranks) -> float:
        return self._processes.total(self._mine.chain_cost(ranks))

    def heavy_part(self, count: int | None = None) -> Source | None:
        return heaviest_entries(self, self._mine, count, self._processes, self._part, self.halos)

    def reweighted(self, weights: Sequence[Array], most: float) -> Source | None:
        part = self._mine.reweighted_entries(self._local_weights(weights), most)
        return self._part(part) if self._processes.total(part.nnz * bool(self._runs)) else None

    def without_spikes(self, weights: Sequence[Array], limit: float, least: int) -> Source | None:
        given = self._local_weights(weights), limit, least, self._processes
        if (mine := self._mine.without_spikes(*given)) is None:
            return None
        other = copy.copy(self)
        other._mine, other.energy = mine, self._processes.total(mine.energy)
        return other

    def fingerprint(self) -> str:
        slices = [mode.local for mode in self.halos]
        return entries_fingerprint(slices, self._coo.ids, self._coo.values, self._processes)

    def forget(self) -> None:
        self._mine.forget()

    def _local(self, factors: Factors) -> list[Any]:
        return local_factors(factors, self.halos, self._processes)

    def _local_weights(self, weights: Sequence[Array]) -> list[Array]:
        return [w.ravel() for w in self._local([w[:, None] for w in weights])]

    def _part(self, entries: SparseTensor) -> "DistributedSparseSource":
        """Some entries, whose indices are local rows. The part's are places among all the rows."""
        pairs = zip(self.halos, coo_of(entries).slices, strict=True)
        coo = coo_of(entries).with_slices([mode.numbers()[rows] for mode, rows in pairs])
        shard = tensor_of(coo, self.extents) if self._runs else SparseTensor([], [], self.extents)
        long = [mode.rows.is_divided for mode in self.halos]
        return DistributedSparseSource(shard, long, self._processes, self)


def distributed_observations(x: Observed, processes: Processes) -> Observations:
    long = [is_long(np.unique(column), processes) for column in index_columns(x)]
    return DividedObservations(x, long, processes) if any(long) else Observations(x, processes)


class DividedObservations(Distributed, Observations):
    """Ids are local rows. Of an entry's copies, the one that counts is with one mode's owner.

    A row's normal equations have rank² numbers, which are too many to send. So the owner of a row
    gets a copy of every observation in its slice, and solves it alone from its ghost rows.
    """

    def __init__(self, x: Observed, long: Sequence[bool], processes: Processes) -> None:
        columns = index_columns(x)
        owner_of = {m: owners_by_load(c, m, processes) for m, c in enumerate(columns) if long[m]}
        owners = {mode: find(columns[mode]) for mode, find in owner_of.items()}
        loads = {
            m: processes.sum(np.bincount(o, minlength=processes.count)) for m, o in owners.items()
        }
        self._counting_mode = min(loads, key=lambda mode: loads[mode].max())
        sent = [
            np.flatnonzero(functools.reduce(np.logical_or, (o == n for o in owners.values())))
            for n in range(processes.count)
        ]

        def received(column: Array) -> Array:
            return np.concatenate(processes.exchange([column[chosen] for chosen in sent]))

        *indices, values = map(received, (*columns, x.values))
        weights = weights_on_every_process(x, processes)
        self._weights = None if weights is None else received(weights)
        halos, ids = list[Halo](), []
        for mode, column in enumerate(indices):
            slices = np.unique(column).astype(np.int64)
            if long[mode]:
                directory = Directory(slices, processes)
                halos.append(DividedHalo(slices, owner_of[mode](slices), directory, processes))
            else:
                halos.append(Halo(union(processes.gather(slices)), processes))
            ids.append(np.searchsorted(halos[mode].local, column).astype(np.uint32))
        self.halos = halos
        self._prepare(x, [mode.local for mode in self.halos], processes)
        self.extents = tuple(mode.extent for mode in self.halos)
        self._hold(ids, values, self.scale, None)

    def local(self, factors: Factors, listed: int | None = None) -> list[Any]:
        others = [None if mode == listed else f for mode, f in enumerate(factors)]
        local = local_factors(others, self.halos, self.processes)
        if listed is not None and (mine := factors[listed]) is not None:
            local[listed] = mine if len(mine) else np.zeros((1, mine.shape[1]), mine.dtype)
        return local

    def _sorted(self, mode: int) -> _core.SliceLists:
        if not self.rows(mode).is_divided:
            return super()._sorted(mode)
        ids, extents = list(self._ids), list(map(len, self._slices))
        places = self.halos[mode].owned_places()[ids[mode]]
        keep = places >= 0 if self._keep is None else (places >= 0) & self._keep
        ids[mode] = np.maximum(places, 0).view(np.uint32)
        extents[mode] = max(len(self.slices(mode)), 1)  # a kernel needs a row
        data = ids, extents, self._values, keep
        return _core.SliceLists(*data, mode, self._values_scale, thread_count(), self._weights)

    def _counting(self) -> Array:
        mode = self._counting_mode
        is_mine: Array = (self.halos[mode].owned_places() >= 0)[self._ids[mode]]
        return is_mine if self._keep is None else is_mine & self._keep

    def _summed(self, mode: int, sums: Array) -> Array:
        return self.halos[mode].folded(sums)
