"""A sketch or a sample of the fibres along one mode: a matrix with a row for each slice."""

from typing import Any, NamedTuple, Protocol

import numpy as np

from .. import _core
from .._base.types import Array
from .._numerics.hashing import Tables, sketch_dense, sketch_sparse
from .._runtime.steps import one_pass
from .._runtime.threads import thread_count


class Unfolding(Protocol):
    def times(self, matrix: Array) -> Array: ...

    def transposed_times(self, matrix: Array) -> Array: ...

    def to_dense(self) -> Array: ...

    def sketch_rows(self, cells: Array, size: int) -> Array:
        """The CountSketch of the rows, given their signed buckets."""


class StoredUnfolding(NamedTuple):
    matrix: Any  # a NumPy array or a SciPy sparse array

    def times(self, matrix: Array) -> Array:
        return self.matrix @ matrix

    def transposed_times(self, matrix: Array) -> Array:
        return self.matrix.T @ matrix

    def energy(self) -> float:
        return float((self.matrix * self.matrix).sum())

    def to_dense(self) -> Array:
        return self.matrix if isinstance(self.matrix, np.ndarray) else self.matrix.toarray()

    def sketch_rows(self, cells: Array, size: int) -> Array:
        return sketch_dense(self.to_dense(), ([0], [cells], size))


class HashedUnfolding(NamedTuple):
    """A sparse tensor's sketch, applied from its coordinates at O(nnz) for each column."""

    coo: _core.Coo
    tables: Tables
    mode: int
    scale: float

    def times(self, matrix: Array) -> Array:
        return self._product(matrix, transposed=False)

    def transposed_times(self, matrix: Array) -> Array:
        return self._product(matrix, transposed=True)

    def to_dense(self) -> Array:
        extent = len(self.coo.slices[self.mode])
        return sketch_sparse(
            self.coo, self.tables, {self.mode: np.arange(extent)}, [extent], self.scale
        ).T

    def sketch_rows(self, cells: Array, size: int) -> Array:
        modes, tables, columns = self.tables
        signs = cells & np.uint32(2**31)
        signed = [*modes, self.mode], [*tables, signs], columns
        rows = {self.mode: (cells - signs).astype(np.int64)}
        return sketch_sparse(self.coo, signed, rows, [size], self.scale).T

    @one_pass
    def _product(self, matrix: Array, transposed: bool) -> Array:
        matrix = np.ascontiguousarray(matrix)
        return _core.sketch_times(
            self.coo, self.tables, self.mode, transposed, self.scale, matrix, thread_count()
        )
