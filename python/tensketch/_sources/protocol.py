"""What a method may ask of the data."""

from typing import Any, Protocol

import numpy as np

from .._hashing import TensorHash
from .._labels import Labelling
from .._leverage import Sample
from .._types import Array, Factors, Ranks, Shape
from .unfolding import Unfolding


class Source(Protocol):
    """A tensor X, seen without its empty slices and multiplied by `scale`.

    Factors have a row for each non-empty slice. Answers are computed in the factors' precision.
    """

    shape: Shape
    labelling: Labelling
    dtype: np.dtype[Any]  # of the model
    extents: Shape  # the number of non-empty slices in each mode
    scale: float  # a power of two that brings the largest entry near 1
    energy: float  # the squared norm
    stored: int  # how many numbers hold the data

    def slices(self, mode: int) -> Array:
        """The rising indices of a mode's non-empty slices."""

    def project(self, factors: Factors) -> Array:
        """X times the transpose of every factor: the best core, if they are orthonormal."""

    def contract(self, factors: Factors, core: Array, mode: int) -> Array:
        """Y @ G.T for the unfoldings along `mode` of `core` and of X times the other factors."""

    def sketch_whole(self, hash: TensorHash) -> Array:
        """The TensorSketch of X."""

    def sketch_unfolding(self, hash: TensorHash, mode: int) -> Unfolding:
        """The unfolding along `mode`, with a TensorSketch of the other modes for its columns."""

    def sketch_times(self, hash: TensorHash, mode: int, matrix: Array) -> Array:
        """That sketched unfolding times a matrix."""

    def sample_fibres(self, mode: int, sample: Sample) -> Unfolding:
        """Some columns of the unfolding along `mode`, weighted."""

    def residual(self, core: Array, factors: Factors) -> float | None:
        """The squared distance to a Tucker model, entry by entry; None if that takes too long."""

    def chain_cost(self, ranks: Ranks) -> float:
        """About how many multiply-adds `project` or `contract` takes."""

    def heavy_part(self) -> "Source | None":
        """A small part of X that holds most of its structure, if there is one.

        Its shape is this source's `extents`.
        """
