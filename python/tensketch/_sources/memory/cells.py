"""The known cells of a tensor, for losses that must visit each of them.

Only squares and the Poisson loss sum the zeros of sparse data in closed form. For the others a
weighted sample stands for the zeros, as in Kolda and Hong, "Stochastic Gradients for Large-Scale
Tensor Decomposition". Here it is drawn once, and more densely where the non-zeros are.
"""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self, cast

import numpy as np

from ... import _core
from ..._base.checks import MAX_AXES
from ..._base.memory import require_memory
from ..._base.types import Array, Shape
from ..._data.observed import Observed
from ..._data.sparse_tensor import SparseTensor
from ..._numerics.hashing import cell_keys
from ..._runtime.processes import ALONE, Processes
from ..._runtime.random import Random
from ..._runtime.threads import thread_count
from ..distributed.division import local_slices
from ..protocol import Piece
from .observed import Observations, Predict, cp_values


class Zeros:
    """How many cells stand for the zeros of sparse data. Set with `python bench/run.py losses`."""

    per_entry = 4  # so many are drawn for each non-zero
    per_slice = 30  # and for each slice of the longest mode
    least = 1 << 18  # and at least so many
    stray = 0.35  # the chance that a drawn index is any, and not one that its guide suggests
    all_within = 4  # a tensor of at most this many times the sample's size keeps all its cells


_SAMPLE = 1 << 14  # about so many cells give a loss's parameters


@dataclass(frozen=True, eq=False)
class KnownCells:
    """In float64, in the data's units and with its own indices. Each process holds some.

    Without `ids`, the values are a dense array.
    """

    shape: Shape
    values: Array
    ids: list[Array] | None = None
    weights: Array | None = None  # of the shape of the values
    omits_zeros: bool = False  # whether the cells that are not listed are zeros, and not gaps
    is_sample: bool = False  # whether only a sample of the zeros is listed
    processes: Processes = ALONE
    _lists: dict[int, Any] = field(default_factory=dict, init=False)

    @classmethod
    def of(cls, source: Any, processes: Processes = ALONE) -> "KnownCells":
        """The source must hold its entries."""
        if (array := getattr(source, "array", None)) is not None:
            size = 8 * array.size * (array.ndim + 2)
            require_memory(size, "a loss that visits every cell", "fit a sample, as an Observed")
            return cls(source.shape, np.asarray(array, np.float64))
        entries, has_gaps = cast(Piece, source).entry_list(), isinstance(source, Observations)
        ids = [local_slices(source, m).astype(np.uint32)[c] for m, c in enumerate(entries.ids)]
        weights = source.entry_weights() if has_gaps else None
        values = entries.values.astype(np.float64)
        return cls(source.shape, values, ids, weights, not has_gaps, processes=processes)

    @property
    def has_gaps(self) -> bool:
        return self.ids is not None and not self.omits_zeros

    def total(self, numbers: Array) -> float:
        """The weighted sum of a number for each cell."""
        mine = np.sum(numbers) if self.weights is None else np.vdot(self.weights, numbers)
        return self.processes.total(float(mine))

    @functools.cached_property
    def mass(self) -> float:
        """The sum of the weights."""
        mine = self.values.size if self.weights is None else self.weights.sum()
        return self.processes.total(float(mine))

    @functools.cached_property
    def energy(self) -> float:
        return self.total(np.square(self.values))

    def spread(self, mode: int, numbers: Array) -> Array:
        """From a number for each slice, that of each cell. It may need broadcasting."""
        if self.ids is not None:
            return numbers[self.ids[mode]]
        return numbers.reshape([-1 if m == mode else 1 for m in range(len(self.shape))])

    def slice_sums(self, mode: int, numbers: Array) -> Array:
        """The weighted sum of a number for each cell, by slice."""
        numbers = numbers if self.weights is None else numbers * self.weights
        if self.ids is None:
            return numbers.sum(tuple(m for m in range(len(self.shape)) if m != mode))
        return self.processes.sum(np.bincount(self.ids[mode], numbers, self.shape[mode]) * 1.0)

    def weighted(self, mode: int, weights: Array) -> Self:
        """With each slice's cells weighing so much more."""
        own = np.ones_like(self.values) if self.weights is None else self.weights
        return replace(self, weights=own * self.spread(mode, weights))

    def listed_alone(self, weights: Array) -> Self:
        """With each cell weighing so much more, and with any zeros that are not listed as gaps."""
        weights = weights if self.weights is None else weights * self.weights
        return replace(self, weights=weights, omits_zeros=False)

    def tensor(self, values: Array) -> Any:
        """A tensor of the data's kind, with these values in the same cells."""
        if self.ids is None:
            return values
        if self.omits_zeros:
            return SparseTensor(self.ids, values, self.shape)
        return Observed(self.ids, values, self.shape, weights=self.weights)

    def unfolded(self, mode: int) -> tuple["KnownCells", Array]:
        """As a matrix with a row for each slice; and each column's indices, with 0 in that mode."""
        if self.ids is None:
            columns = np.indices([1 if m == mode else side for m, side in enumerate(self.shape)])
            values = np.moveaxis(self.values, mode, 0).reshape(self.shape[mode], -1)
            return KnownCells(values.shape, values), columns.reshape(len(self.shape), -1)
        columns, count = np.array(self.ids, np.int64), len(self.values)
        columns[mode], ids = 0, [self.ids[mode], np.arange(count, dtype=np.uint32)]
        return replace(self, shape=(self.shape[mode], count), ids=ids), columns

    def first_where(self, flags: Array) -> tuple[tuple[int, ...], float] | None:
        """The place and the value of a flagged cell, the same on every process."""
        found = None
        if flags.any():
            at = np.unravel_index(flags.argmax(), flags.shape)
            place = at if self.ids is None else [column[at] for column in self.ids]
            found = tuple(map(int, place)), float(self.values[at])
        return next(filter(None, self.processes.gather(found)), None)

    @functools.cached_property
    def _sampled(self) -> Array:
        """The places of this process's part of the sample: one in each of some equal runs."""
        size = self.values.size
        count = math.ceil(size * min(_SAMPLE / max(self.processes.total(size), 1), 1))
        return ((np.arange(count) + Random(0).uniform(count)) * (size / max(count, 1))).astype(int)

    def sample_beside(self, modelled: Array | Predict) -> list[Array]:
        """A sample's values, a model's there, and the weights. Every process gets the same."""
        at = self._sampled
        if not callable(modelled):
            there = modelled.flat[at]
        elif self.ids is None:
            there = modelled([ids.astype(np.uint32) for ids in np.unravel_index(at, self.shape)])
        else:
            there = modelled([ids[at] for ids in self.ids])
        weights = np.ones(len(at)) if self.weights is None else self.weights.flat[at]
        return self._gathered([self.values.flat[at], there, weights])

    def _gathered(self, columns: Sequence[Array]) -> list[Array]:
        return [np.concatenate(self.processes.gather(column)) for column in columns]

    def lists(self, mode: int) -> tuple[Array, list[Array], Array, Array, bool]:
        """Slice by slice, as `_core.slice_losses` reads them."""
        if mode not in self._lists:
            self._lists[mode] = self._listed(mode)
        return self._lists[mode]

    def _listed(self, mode: int) -> tuple[Array, list[Array], Array, Array, bool]:
        if self.ids is not None:
            size = len(self.values) * (4 * len(self.shape) + 12)
            require_memory(size, "sorting the cells", "pass fewer, or share them by comm=")
            given = self.ids, self.shape, self.values, None, mode, 1.0, thread_count()
            return *_core.SliceLists(*given, self.weights).arrays(), False
        others = self.shape[:mode] + self.shape[mode + 1 :]
        ids = np.indices(others, np.uint32).reshape(len(others), -1)
        values, weights = (
            np.zeros(0) if array is None else np.moveaxis(array, mode, 0).ravel()
            for array in (self.values, self.weights)
        )
        return np.arange(self.shape[mode] + 1) * ids.shape[1], list(ids), values, weights, True

    def with_zeros(
        self, random: Random, guide: Callable[[], Sequence[Array]] | None = None, least: int = 0
    ) -> "KnownCells":
        """With the zeros of sparse data listed: all of them if they are few, or else a sample.

        `guide` gives CP factors whose terms are large where the non-zeros are.
        """
        if self.ids is None or not self.omits_zeros:
            return self
        shape, processes = self.shape, self.processes
        *ids, values = self._gathered([*self.ids, self.values])
        count = max(Zeros.per_entry * len(values), Zeros.per_slice * max(shape), Zeros.least, least)
        require_memory(count * (24 * len(shape) + 64), "the sample of zeros", "use loss='poisson'")
        weights = None
        if math.prod(shape) <= Zeros.all_within * count and len(shape) <= MAX_AXES:
            array = np.zeros(shape)
            array[tuple(ids)] = values
            if not processes.is_mpi:
                return KnownCells(shape, array)
            ids, values = list(np.indices(shape, np.uint32).reshape(len(shape), -1)), array.ravel()
        else:
            zeros, stand_for = _sampled_zeros(ids, shape, count, guide and guide(), random)
            ids = [np.concatenate(pair) for pair in zip(ids, zeros, strict=True)]
            weights = np.concatenate([np.ones(len(values)), stand_for])
            values = np.pad(values, (0, len(stand_for)))
        mine = slice(processes.number, None, processes.count)
        ids = [np.ascontiguousarray(column[mine]) for column in ids]
        if weights is None:
            return KnownCells(shape, values[mine], ids, processes=processes)
        return KnownCells(shape, values[mine], ids, weights[mine], False, True, processes)


def _sampled_zeros(
    listed: list[Array], shape: Shape, count: int, guide: Sequence[Array] | None, random: Random
) -> tuple[list[Array], Array]:
    """Distinct cells that are not listed, each with the inverse of its chance of being drawn.

    They come from a mixture of products of one distribution for each mode: an even one, the slices'
    shares of the non-zeros, and the magnitudes of each term of the guide.
    """
    tables = []
    for mode, side in enumerate(shape):
        columns = [np.ones(side), np.bincount(listed[mode], minlength=side)]
        table = np.column_stack(columns + ([np.abs(guide[mode])] if guide else [])) + 1e-300
        # A term can also go wrong where only some of a cell's slices are its own.
        tables.append((1 - Zeros.stray) * table / table.sum(axis=0) + Zeros.stray / side)
    terms = tables[0].shape[1] - 2
    shares = np.r_[0.25, 0.25, np.full(terms, 0.5 / terms)] if terms else np.full(2, 0.5)
    counts, ids = np.ceil(shares * count).astype(int), []
    for mode, table in enumerate(tables):
        parts = [
            np.searchsorted(np.cumsum(column)[:-1], random.child(mode, term).uniform(int(drawn)))
            for term, (column, drawn) in enumerate(zip(table.T, counts, strict=True))
        ]
        ids.append(np.concatenate(parts).astype(np.uint32))
    keys, firsts = np.unique(cell_keys(ids), return_index=True)
    known = np.append(np.sort(cell_keys(listed)), np.iinfo(np.uint64).max)
    kept = firsts[known[np.searchsorted(known, keys)] != keys]
    ids = [column[kept] for column in ids]
    expected = cp_values(counts * 1.0, tables)(ids)
    return ids, -1 / np.expm1(-np.maximum(expected, 1e-100))
