"""The sketches that methods ask a source for."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from .._base.types import Array, Shape
from .._numerics.hashing import Hash, TensorHash
from .._runtime.random import Random
from .protocol import Piece
from .unfolding import Unfolding

# Buckets for each column of a range sketch. Fewer let the heaviest fibres collide.
_BUCKETS_PER_COLUMN = 32


class WholeSketch(NamedTuple):
    hash: TensorHash

    @property
    def placed(self) -> Mapping[int, int]:
        return {}

    def apply(self, piece: Piece) -> Array:
        return piece.sketch_whole(self.hash)


class UnfoldingSketch(NamedTuple):
    hash: Hash
    mode: int

    @property
    def placed(self) -> Mapping[int, int]:
        return {0: self.mode}

    def apply(self, piece: Piece) -> Unfolding:
        return piece.sketch_unfolding(self.hash, self.mode)


class RangeSketch(NamedTuple):
    """An unfolding times a TensorSketch and then a Gaussian, in O(nnz * width)."""

    mode: int
    width: int
    random: Random

    @property
    def placed(self) -> Mapping[int, int]:
        return {0: self.mode}

    def apply(self, piece: Piece) -> Array:
        hash = TensorHash(self.random, _BUCKETS_PER_COLUMN * min(self.width, 64) + self.width)
        gaussian = self.random.normal(hash.size, self.width).astype(np.float32)
        return piece.sketch_times(hash, self.mode, gaussian)


class SupportsFewRows(ABC):
    """A large sketch, of which a small sparse piece changes only a few rows."""

    @abstractmethod
    def few_rows(self, piece: Piece) -> tuple[tuple[Array, ...], Array] | None:
        """Their distinct places in the whole tensor's sketch, and their unscaled float64 terms.

        None says that the piece changes too many for this to be quicker than `apply`.
        """


def few_rows(sketch: object, piece: Piece) -> tuple[tuple[Array, ...], Array] | None:
    return sketch.few_rows(piece) if isinstance(sketch, SupportsFewRows) else None


def place_of(piece: Piece, placed: Mapping[int, int], shape: Shape) -> tuple[Any, ...]:
    """The index of a piece's answer, which has this shape, within the whole tensor's answer."""
    indices = {axis: piece.slices(mode) for axis, mode in placed.items()}
    if all(slices[-1] - slices[0] < len(slices) for slices in indices.values()):
        runs = {axis: slice(slices[0], slices[-1] + 1) for axis, slices in indices.items()}
        return tuple(runs.get(axis, slice(None)) for axis in range(len(shape)))
    return np.ix_(*(indices.get(axis, np.arange(shape[axis])) for axis in range(max(indices) + 1)))


def whole_shape(placed: Mapping[int, int], shape: Shape, sides: Shape) -> Shape:
    """The shape of the whole tensor's answer, from that of a piece's."""
    return tuple(sides[placed[axis]] if axis in placed else n for axis, n in enumerate(shape))
