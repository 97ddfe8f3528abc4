"""The sketches that methods ask a source for, and the forms in which it answers."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

import numpy as np

from .. import _core
from .._base.types import Array, Factors, Shape
from .._numerics.hashing import Hash, Tables, TensorHash, sketch_dense, sketch_sparse
from .._numerics.linalg import energy
from .._numerics.row_kronecker import fourier_design, fourier_target, parseval_weights
from .._runtime.random import Random
from .._runtime.steps import one_pass
from .._runtime.threads import thread_count

if TYPE_CHECKING:
    from .protocol import Piece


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


# Buckets for each column of a range sketch. Fewer let the heaviest fibres collide.
_BUCKETS_PER_COLUMN = 32


class Term(NamedTuple):
    """A sketch made on the spot. One that is not linear must work at the whole's scale."""

    placed: Mapping[int, int]
    apply: Callable[["Piece"], Array | Unfolding]
    is_linear: bool = True


def whole_sketch(hash: TensorHash) -> Term:
    return Term({}, lambda piece: piece.sketch_whole(hash))


def unfolding_sketch(hash: Hash, mode: int) -> Term:
    return Term({0: mode}, lambda piece: piece.sketch_unfolding(hash, mode))


class RangeSketch(NamedTuple):
    """An unfolding times a TensorSketch and then a Gaussian, in O(nnz * width)."""

    mode: int
    width: int
    random: Random

    @property
    def placed(self) -> Mapping[int, int]:
        return {0: self.mode}

    def apply(self, piece: "Piece") -> Array:
        hash = TensorHash(self.random, _BUCKETS_PER_COLUMN * min(self.width, 64) + self.width)
        gaussian = self.random.normal(hash.size, self.width).astype(np.float32)
        return piece.sketch_times(hash, self.mode, gaussian)


class SupportsFewRows(ABC):
    """A large sketch, of which a small sparse piece changes only a few rows."""

    @abstractmethod
    def few_rows(self, piece: "Piece") -> tuple[tuple[Array, ...], Array] | None:
        """Their distinct places in the whole tensor's sketch, and their unscaled float64 terms.

        None says that the piece changes too many for this to be quicker than `apply`.
        """


def few_rows(sketch: object, piece: "Piece") -> tuple[tuple[Array, ...], Array] | None:
    return sketch.few_rows(piece) if isinstance(sketch, SupportsFewRows) else None


def place_of(piece: "Piece", placed: Mapping[int, int], shape: Shape) -> tuple[Any, ...]:
    """The index of a piece's answer, which has this shape, within the whole tensor's answer."""
    indices = {axis: piece.slices(mode) for axis, mode in placed.items()}
    if all(slices[-1] - slices[0] < len(slices) for slices in indices.values()):
        runs = {axis: slice(slices[0], slices[-1] + 1) for axis, slices in indices.items()}
        return tuple(runs.get(axis, slice(None)) for axis in range(len(shape)))
    return np.ix_(*(indices.get(axis, np.arange(shape[axis])) for axis in range(max(indices) + 1)))


def whole_shape(placed: Mapping[int, int], shape: Shape, sides: Shape) -> Shape:
    """The shape of the whole tensor's answer, from that of a piece's."""
    return tuple(sides[placed[axis]] if axis in placed else n for axis, n in enumerate(shape))


# An error's relative standard deviation is then about 1 / sqrt(2 * 4096), or 1.1%.
ERROR_SKETCH_SIZE = 4096
# An estimate must be this far under a target: about three of its standard deviations.
ESTIMATE_MARGIN = 0.96


def error_hash(seed: int) -> TensorHash:
    """Independent of every map that a model is fitted with."""
    return TensorHash(Random(seed).named("error"), ERROR_SKETCH_SIZE)


class ErrorSketch(NamedTuple):
    """A TensorSketch of the whole tensor. A model's sketch follows from its factors, by FFT."""

    hash: TensorHash
    values: Array
    slices: Sequence[Array] | None = None  # those that a model has rows for, if not all
    unseen: float = 0.0  # the energy of a part of the data that is in no sketch and no model

    def rows(self, mode: int, count: int) -> Array:
        return np.arange(count) if self.slices is None else self.slices[mode]

    def error(self, core: Array, factors: Factors) -> float:
        """The relative error of a float64 model at the scale of `values`."""
        spectra = []
        for mode, (factor, rank) in enumerate(zip(factors, core.shape, strict=True)):
            matrix = np.eye(rank) if factor is None else factor
            spectra.append(self.hash.spectra(mode, self.rows(mode, len(matrix)), matrix))
        return self._distance(fourier_design(spectra, self.hash.size).times(core))

    def error_of_spectrum(self, spectrum: Array) -> float:
        """Likewise, from the Fourier transform of any model's sketch."""
        return self._distance(spectrum * parseval_weights(self.hash.size))

    def _distance(self, weighted: Array) -> float:
        lost, total = energy(np.abs(fourier_target(self.values) - weighted)), energy(self.values)
        lost, total = lost + self.unseen, total + self.unseen
        return math.sqrt(lost / total) if total else math.inf if lost else 0.0
