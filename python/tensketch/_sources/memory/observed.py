"""The source for data with gaps. It knows the observations alone."""

import copy
import math
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from ... import _core
from ..._base.checks import warn
from ..._base.memory import require_memory
from ..._base.types import Array, Factors, Shape
from ..._data.labels.labelling import labelling_in
from ..._data.observed import Observed, index_columns
from ..._numerics.entries import Entries
from ..._numerics.linalg import largest_magnitude, unit_scale
from ..._runtime.checkpoint import entries_fingerprint
from ..._runtime.processes import ALONE, Processes
from ..._runtime.random import Random
from ..._runtime.steps import count_work
from ..._runtime.threads import thread_count
from ..protocol import Input, PassCost
from .held_out import Cells, like_the_gaps
from .tuning import Gaps

# A model's values at some entries, from a column of ids for each mode.
Predict = Callable[[list[Array]], Array]


class Block(NamedTuple):
    ids: list[Array]
    values: Array  # in float64, and scaled


class Observations(Input):
    """Observed entries, prepared for fitting. Fits in several threads may share them.

    A mode is renumbered if most of its slices are empty; otherwise `slices` includes empty ones.
    Under MPI each rank holds some of the entries, and every answer is about all of them.
    Sums count each entry by its weight. `mass` is the sum of the weights.
    """

    error_sketch = None

    def __init__(self, x: Observed, processes: Processes = ALONE) -> None:
        numbered = [
            _numbered(*pair, processes) for pair in zip(index_columns(x), x.shape, strict=True)
        ]
        self._prepare(x, [slices for slices, _ in numbered], processes)
        self._weights = weights_on_every_process(x, processes)
        self._hold([ids for _, ids in numbered], x.values, self.scale, None)
        if self.count == 0:
            raise ValueError("there are no observations")

    def _prepare(self, x: Observed, slices: list[Array], processes: Processes) -> None:
        self.shape, self.labelling, self.processes = x.shape, labelling_in(x), processes
        self._slices = slices
        self.extents: Shape = tuple(map(len, slices))
        facts = processes.gather((largest_magnitude(x.values), x.dtype if x.nnz else np.float32))
        self.scale = unit_scale(max(largest for largest, _ in facts))
        self.dtype: np.dtype[Any] = np.result_type(*(dtype for _, dtype in facts))

    def _hold(self, ids: list[Array], values: Array, scale: float, keep: Array | None) -> None:
        self._ids, self._values, self._values_scale, self._keep = ids, values, scale, keep
        self._lock, self._kept = threading.RLock(), dict[Any, Any]()
        self._counted = self._counting()
        count = len(values) if self._counted is None else int(np.count_nonzero(self._counted))
        self.count = int(self.processes.total(count))
        own = self.entry_weights()
        self.mass = self.count if own is None else self.processes.total(own.sum())
        self.energy = self.total(lambda block: np.square(block.values))
        self.is_known_zero = self.energy == 0
        self.cost = PassCost(self.count, visits_every_cell=False)

    def _counting(self) -> Array | None:
        """Flags on the entries that count in this rank's sums, or None if all do."""
        return self._keep

    @property
    def is_weighted(self) -> bool:
        return self._weights is not None

    def entry_weights(self) -> Array | None:
        """Those of `entry_list`."""
        is_whole = self._weights is None or self._counted is None
        return self._weights if is_whole else np.asarray(self._weights)[self._counted]

    def _like(
        self,
        ids: list[Array],
        values: Array,
        scale: float,
        keep: Array | None,
        which: Array | slice = slice(None),
    ) -> Self:
        other = copy.copy(self)
        other._weights = None if self._weights is None else self._weights[which]
        other._hold(ids, values, scale, keep)
        return other

    def sum_over(self, mode: int) -> Callable[[Array], Array] | None:
        """What a kernel calls to add the other ranks' sums for a mode's slices to its own."""
        is_shared = self.processes.is_mpi and not self.rows(mode).is_divided
        return self.processes.sum if is_shared else None

    def local(self, factors: Factors, listed: int | None = None) -> list[Any]:
        """The factors as the ids index them, or as those of `lists(listed)` do."""
        return list(factors)

    def slices(self, mode: int) -> Array:
        return self._slices[mode]

    def fingerprint(self) -> str:
        mine = self.entry_list()
        columns = [mine.values, *([self.entry_weights()] if self.is_weighted else [])]
        marks = (
            entries_fingerprint(self._slices, mine.ids, np.asarray(c), self.processes)
            for c in columns
        )
        return ", weighted by ".join(marks)

    def forget(self) -> None:
        """Nothing that is kept depends on earlier passes."""
        return

    def kept(self, key: Any, build: Callable[[], Any]) -> Any:
        """Something that depends on the data alone, and so is built once for all the fits."""
        with self._lock:
            if key not in self._kept:
                self._kept[key] = build()
            return self._kept[key]

    def release(self) -> None:
        """Free what was kept. It is built again if it is needed."""
        with self._lock:
            self._kept.clear()

    def lists(self, mode: int) -> _core.SliceLists:
        """The entries, sorted by their slice of this mode."""

        def build() -> _core.SliceLists:
            size = len(self._values) * (4 * len(self.shape) + 4)
            require_memory(size, "sorting the observations", "pass fewer, or share them by comm=")
            return self._sorted(mode)

        return self.kept(("lists", mode), build)

    def _sorted(self, mode: int) -> _core.SliceLists:
        data = self._ids, list(map(len, self._slices)), self._values, self._counted
        return _core.SliceLists(*data, mode, self._values_scale, thread_count(), self._weights)

    def counts(self, mode: int) -> Array:
        """How many observations each slice has, each counted by its weight."""
        return self.kept(("counts", mode), lambda: self.slice_sums(mode, lambda _: None))

    def blocks(self) -> Iterator[Block]:
        """This rank's entries, in their given order."""
        count_work(passes=1)
        for start in range(0, len(self._values), Gaps.block):
            some = slice(start, start + Gaps.block)
            which = slice(None) if self._counted is None else self._counted[some]
            values = np.multiply(self._values[some][which], self._values_scale, dtype=np.float64)
            yield Block([ids[some][which] for ids in self._ids], values)

    def weighted(self, of_block: Callable[[Block], Array | None]) -> Iterator[tuple[Block, Any]]:
        """Each block, with a number for each of its entries times the weight. None stands for 1."""
        weights, start = self.entry_weights(), 0
        for block in self.blocks():
            numbers = of_block(block)
            if weights is not None:
                own, start = weights[start : start + len(block.values)], start + len(block.values)
                assert numbers is None or numbers.shape == own.shape
                numbers = own if numbers is None else numbers * own
            yield block, numbers

    def total(self, of_block: Callable[[Block], Array]) -> float:
        """The sum of a number for each entry."""
        return self.processes.total(math.fsum(n.sum() for _, n in self.weighted(of_block)))

    def slice_sums(self, mode: int, of_block: Callable[[Block], Array | None]) -> Array:
        """For each slice, the sum of a number for each of its entries. None counts them."""
        sums = np.zeros(len(self._slices[mode]))
        for block, numbers in self.weighted(of_block):
            found = np.bincount(block.ids[mode], numbers)
            sums[: len(found)] += found
        return self._summed(mode, sums)

    def _summed(self, mode: int, sums: Array) -> Array:
        return self.processes.sum(sums)

    def squares(self, predict: Predict) -> float:
        """The squared distance to a model at the source's scale."""
        return self.total(lambda block: np.square(block.values - predict(block.ids)))

    def error(self, predict: Predict) -> float:
        """The relative error of a model at the source's scale, found entry by entry."""
        distance = self.squares(predict)
        return math.sqrt(distance / self.energy) if self.energy else math.inf if distance else 0.0

    def cells(self, ids: list[Array]) -> Array:
        """The coordinates of some entries in the whole tensor."""
        return np.array([kept[column] for kept, column in zip(self._slices, ids, strict=True)])

    def empty_slices(self, mode: int) -> int:
        seen = self.rows(mode).total(np.array([np.count_nonzero(self.counts(mode))]))
        return self.shape[mode] - int(seen[0])

    def warn_of_empty_slices(self, modes: Iterable[int], result: str) -> None:
        """One warning for all these modes. `result` is what the model gives such a slice."""
        names = self.labelling.mode_names
        counts = {mode: count for mode in modes if (count := self.empty_slices(mode))}
        places = (f"{n} in mode {repr(names[m]) if names else m}" for m, n in counts.items())
        if total := sum(counts.values()):
            subject = "1 slice has" if total == 1 else f"{total} slices have"
            warn(f"{subject} no observation ({', '.join(places)}); the model gives {result} there")

    def entry_list(self) -> Entries:
        which = slice(None) if self._counted is None else self._counted
        values = self._values[which]
        if self._values_scale != self.scale:
            values = values * (self._values_scale / self.scale)
        return Entries([ids[which] for ids in self._ids], tuple(map(len, self._slices)), values)

    def split(self, random: Random) -> tuple[Self, Self]:
        """The rest, and entries that lie as the gaps do. Both keep the slices and the scale."""
        cells = Cells(self._ids, self._slices, self._counted, self.processes)
        is_held = like_the_gaps(cells, random)
        keep = ~is_held
        if self._keep is not None:
            keep &= self._keep
            is_held &= self._keep
        held = [ids[is_held] for ids in self._ids], self._values[is_held]
        return (
            self._like(self._ids, self._values, self._values_scale, keep),
            self._like(*held, self._values_scale, None, is_held),
        )

    def mapped(self, of_block: Callable[[Block], Array]) -> Self:
        """The same cells with other values, at the source's scale."""
        values = np.multiply(self._values, self._values_scale, dtype=np.float64)
        for start in range(0, len(values), Gaps.block):
            some = slice(start, start + Gaps.block)
            values[some] = of_block(Block([ids[some] for ids in self._ids], values[some]))
        return self._like(self._ids, values, 1.0, self._keep)

    def less(self, predict: Predict) -> Self:
        """The residuals of a model."""
        return self.mapped(lambda block: block.values - predict(block.ids))

    @property
    def mean(self) -> float:
        return self.kept("mean", lambda: self.total(lambda block: block.values) / self.mass)

    @property
    def least(self) -> float:
        mine = min((block.values.min(initial=np.inf) for block in self.blocks()), default=np.inf)
        return float(min(self.processes.gather(mine)))

    def to_array(self) -> tuple[Array, Array]:
        """Each cell's mean, or zero; and flags on the gaps. The rows must not be divided."""
        sums, counts = np.zeros((2, math.prod(self.extents)))
        for (ids, values), weights in self.weighted(lambda block: np.ones(len(block.values))):
            places = np.ravel_multi_index(tuple(ids), self.extents)
            np.add.at(sums, places, values * weights)
            np.add.at(counts, places, weights)
        sums, counts = (self.processes.sum(each).reshape(self.extents) for each in (sums, counts))
        return np.divide(sums, counts, out=sums, where=counts > 0), counts == 0


def weights_on_every_process(x: Observed, processes: Processes) -> Array | None:
    """Beside a shard that has weights, those of a shard that has none are 1."""
    if not any(processes.gather(x.weights is not None)):
        return None
    return np.ones(x.nnz) if x.weights is None else x.weights


def cp_values(weights: Array, factors: Sequence[Array]) -> Predict:
    weights = weights.astype(np.float64, copy=False)
    dtype = np.result_type(*factors)
    # Otherwise each block of entries would pad every factor again.
    tables = [_core.padded(f.astype(dtype, copy=False), thread_count()) for f in factors]
    return lambda ids: _core.predict_cp(ids, tables, weights, thread_count())


def _numbered(column: Array, side: int, processes: Processes) -> tuple[Array, Array]:
    """The slices that are kept, and each entry's place among them."""
    if side > 2 * processes.total(len(column)) or column.dtype != np.int32:
        used = np.unique(np.concatenate(processes.gather(np.unique(column)))).astype(np.int64)
        return used, np.searchsorted(used, column).astype(np.uint32)
    is_used = np.zeros(side, bool)
    is_used[column] = True
    if processes.is_mpi:
        is_used = processes.sum(is_used.astype(np.int32)) > 0
    if 2 * np.count_nonzero(is_used) >= side:
        return np.arange(side), column.view(np.uint32)
    return np.flatnonzero(is_used), (np.cumsum(is_used, dtype=np.uint32) - np.uint32(1))[column]
