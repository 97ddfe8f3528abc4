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

MAX_BUCKETS = 1 << 30  # the largest size of a hashed sketch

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

    def spectra(self, mode: int, indices: Array, matrix: Any) -> Array:
        """The Fourier transform of the CountSketch of each dense or CSC column, as a row."""
        sketch = sketch_columns(matrix, self.cells(mode, indices), self.size)
        return fft.rfft(sketch.T.astype(matrix.dtype, copy=False))


class SignMatrix(NamedTuple):
    """A matrix of `size` rows. Column i has ±weight in each of the signed buckets cells[i]."""

    cells: Array
    size: int
    weight: float = 1.0

    @staticmethod
    def reads(array: Array) -> bool:
        """Whether `times` takes the array with no copy."""
        flags = array.flags
        return array.dtype.char in "fd" and (flags.c_contiguous or flags.f_contiguous)

    def times(self, array: Array, threads: int | None = None) -> Array:
        """The float64 product with the first axis, in the array's memory order."""
        count, threads = len(array), threads or thread_count()
        if array.ndim == 1 or array.strides[0] != array.itemsize:
            stack = _core.sparse_sign_times(*self, array.reshape(1, count, -1), threads)
            return stack.reshape(self.size, *array.shape[1:])
        stack = _core.sparse_sign_times(*self, array.T.reshape(-1, count, 1), threads)
        return stack.reshape(*array.shape[:0:-1], self.size).T

    def entries(self) -> tuple[Array, Array]:
        """The row and the value of each entry, shaped as the cells are."""
        values = np.array([self.weight, -self.weight]).take(self.cells >> np.uint32(31))
        return self.cells & np.uint32(2**31 - 1), values

    def to_dense(self) -> Array:
        (rows, values), matrix = self.entries(), np.zeros((len(self.cells), self.size))
        matrix.ravel()[rows + np.arange(0, matrix.size, self.size)[:, None]] = values
        return matrix.T

    def times_compressed(self, matrix: Any, values: Array) -> Array:
        """The dense float64 product with a CSR or CSC matrix that has these values."""
        is_csr = matrix.format == "csr"
        product = _core.sparse_sign_times_compressed(
            *self, matrix.indptr, matrix.indices, values, matrix.shape[1], is_csr, thread_count()
        )
        return product if is_csr else product.T

    def adjoint_times(self, stack: Array, out: Array) -> None:
        """Write the transpose's product with each matrix of a stack to a contiguous array."""
        _core.sparse_sign_adjoint(self.cells, self.weight, stack, out, thread_count())


def sketch_columns(matrix: Any, cells: Array, size: int) -> Array:
    """The float64 CountSketch of each column of a dense or a CSC matrix."""
    stored = SignMatrix(cells[:, None], size)
    if not isinstance(matrix, np.ndarray):
        return stored.times_compressed(matrix, matrix.data)
    return (
        stored.times(matrix) if stored.reads(matrix) else sketch_dense(matrix, ([0], [cells], size))
    )


def split_cells(cells: Array) -> tuple[Array, Array]:
    """The buckets and the signs."""
    return cells & np.uint32(2**31 - 1), 1.0 - 2.0 * (cells >> np.uint32(31))


def combine_cells(columns: Sequence[Array], size: int) -> Array:
    total = columns[0]
    for cells in columns[1:]:
        total = total + cells
        total -= np.uint32(size) * (total & np.uint32(2**31 - 1) >= size)
    return total


def grid_of_cells(tables: Sequence[Array], size: int) -> Array:
    """The signed buckets of all the combinations of the tables' indices, in row-major order."""
    total = tables[0]
    for cells in tables[1:]:
        total = combine_cells([total[:, None], cells], size).ravel()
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


def cell_keys(ids: Sequence[Array]) -> Array:
    """Each cell's indices folded into one key by an odd multiplier, with next to no collisions."""
    keys = np.zeros(len(ids[0]), np.uint64)
    for column in ids:
        keys = (keys + column) * np.uint64(0x9E3779B97F4A7C15)
        keys ^= keys >> np.uint64(32)
    return keys
