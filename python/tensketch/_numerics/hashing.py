"""TensorSketch's hash, and its application to sparse and dense tensors."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from .. import _core
from .._base.checks import as_plain
from .._base.types import Array
from .._runtime.random import Random
from .._runtime.threads import thread_count
from . import fft
from .linalg import memory_order

MAX_BUCKETS = 1 << 30

# For the core: the modes, a table of signed buckets for each, and the number of buckets.
Tables = tuple[list[int], list[Array], int]


class Hash(Protocol):
    """Sends a tuple of indices to the sum of a signed bucket for each."""

    @property
    def size(self) -> int: ...

    def tables(self, slices: Mapping[int, Array]) -> Tables: ...


class TensorHash(NamedTuple):
    """A CountSketch hash for each mode. A tuple of indices gets the sum of their buckets."""

    random: Random
    size: int

    def cells(self, mode: int, indices: Array) -> Array:
        return self.random.child(mode).signed_buckets(indices, self.size)

    def tables(self, slices: Mapping[int, Array], roles: Iterable[int] | None = None) -> Tables:
        """Tables for the given indices of some modes. `roles` says whose hash each mode takes."""
        pairs = zip(slices if roles is None else roles, slices.values(), strict=True)
        return list(slices), [self.cells(role, indices) for role, indices in pairs], self.size

    def spectra(self, mode: int, indices: Array, matrix: Array) -> Array:
        """The Fourier transform of each column's CountSketch, as a row."""
        sketch = sketch_dense(matrix, self.tables({0: indices}, [mode]))
        return fft.rfft(sketch.T.astype(matrix.dtype, copy=False))


def split_cells(cells: Array) -> tuple[Array, Array]:
    """The buckets and the signs."""
    return cells & np.uint32(2**31 - 1), 1.0 - 2.0 * (cells >> np.uint32(31))


def combine_cells(columns: Sequence[Array], size: int) -> Array:
    total = columns[0]
    for cells in columns[1:]:
        total = total + cells
        total -= np.uint32(size) * (total & np.uint32(2**31 - 1) >= size)
    return total


def row_major_offsets(slices: Mapping[int, Array], sides: Sequence[int], unit: int) -> list[Any]:
    """For each mode, where its slices start in an array of these sides, times `unit`."""
    return [
        (mode, indices * (unit * math.prod(sides[place + 1 :])))
        for place, (mode, indices) in enumerate(slices.items())
    ]


def sketch_sparse(
    coo: _core.Coo,
    tables: Tables,
    kept: Mapping[int, Array],
    sides: Sequence[int],
    scale: float = 1,
) -> Array:
    """A dense float64 sketch, with the buckets first. `kept` places the other modes' slices."""
    size = tables[2]
    offsets = row_major_offsets(kept, sides, size)
    flat = _core.sketch_to_dense(
        coo, tables, offsets, scale, size * math.prod(sides), thread_count()
    )
    return np.moveaxis(flat.reshape(*sides, size), -1, 0)


def sketch_dense(array: Array, tables: Tables, scale: float = 1) -> Array:
    """The float64 sketch of some axes, with the buckets first. The array is read where it lies."""
    modes, cells, size = tables
    order = memory_order(array)
    kept = [axis for axis in order if axis not in modes]
    sides = [array.shape[axis] for axis in kept]
    flat = _core.sketch_dense(
        as_plain(array).transpose(order),
        ([order.index(mode) for mode in modes], cells, size),
        scale,
        size * math.prod(sides),
        thread_count(),
    )
    if order[-1] in modes:
        return flat.reshape(*sides, size).transpose(len(kept), *np.argsort(kept))
    return flat.reshape(size, *sides).transpose(0, *np.argsort(kept) + 1)
