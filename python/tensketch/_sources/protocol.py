"""What a method may ask of the data, in small groups."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from .._base.memory import require_memory
from .._base.ranks import core_shape
from .._base.types import Array, Factors, Ranks, Shape
from .._data.labels.labelling import Labelling
from .._numerics.blocks import Box, Cells
from .._numerics.entries import Entries
from .._numerics.hashing import Hash, TensorHash
from .._numerics.linalg import compressed, precision_of
from .._numerics.row_kronecker import Sample
from .._numerics.rows import ALL_ROWS, Rows
from .._numerics.tree import Tree
from .._numerics.tuning import Tiles
from .._runtime.random import Random
from .._runtime.steps import one_pass
from .linear_sketches import ErrorSketch, Unfolding

# Given the indices of some fibres along every other mode, a row of a matrix for each fibre.
FibreRows = Callable[[Sequence[Array]], Array]
# Rebuilds one box of a model, as a new float64 array.
ModelBlocks = Callable[[Box], Array]
BLOCK_CELLS = 1 << 20  # how many cells are converted or rebuilt at once


class PassCost(NamedTuple):
    """What one pass over the data costs. Methods choose steps and size sketches by it."""

    numbers: int  # how many it reads
    visits_every_cell: bool
    sends_answers: bool = False  # between processes, so that a large answer is slow
    recomputes_data: bool = False  # so that a second pass may cost more than it is worth
    memory: int = 256 << 20  # the bytes that may be spent to save passes


class Data(Protocol):
    """A tensor X, seen without its empty slices and multiplied by `scale`.

    Each protocol below adds the products that one kind of method needs. Factors have a row for each
    non-empty slice, and answers are computed in the factors' precision. A source of blocks learns
    `dtype`, `scale` and `energy` in its first pass, so a method that must make only one takes its
    sketches first.
    """

    shape: Shape
    extents: Shape  # the number of non-empty slices in each mode
    dtype: np.dtype[Any]  # the precision of the model
    scale: float  # a power of two that keeps the squares of the entries in the range of float32
    energy: float  # the squared norm

    def slices(self, mode: int) -> Array:
        """The rising indices of a mode's non-empty slices."""

    def rows(self, mode: int) -> Rows:
        """Does the algebra that runs across the rows of a mode's factor."""
        return ALL_ROWS


class Chains(Data, Protocol):
    """Products with a matrix along each mode, for Tucker."""

    def project(self, factors: Factors) -> Array:
        """X times the transpose of every factor: the best core, if they are orthonormal."""

    def contract(self, factors: Factors, core: Array, mode: int) -> Array:
        """Y @ G.T for the unfoldings along `mode` of `core` and of X times the other factors."""

    def gram_times(self, factors: Factors, mode: int) -> Array:
        """Y @ Y.T @ factors[mode] for the unfolding along `mode` of X times the other factors."""
        # Two passes, through a dense tensor that keeps the other modes.
        sides = [n if f is None else f.shape[1] for n, f in zip(self.extents, factors, strict=True)]
        size = 3 * math.prod(sides) * precision_of(factors).itemsize
        require_memory(size, "the partly compressed tensor", "use method='auto'")
        return self.contract(factors, self.project(factors), mode)

    def chain_cost(self, ranks: Ranks) -> float:
        """About how many multiply-adds `project` or `contract` takes, if X is dense."""
        sides = core_shape(ranks, self.shape)
        least = min((r for r, side in zip(sides, self.shape, strict=True) if r < side), default=0)
        return math.prod(self.shape) * (Tiles.read_cost + least) + 64 * math.prod(sides)


class KhatriRaoProducts(Data, Protocol):
    def mttkrp(self, factors: Sequence[Array], mode: int) -> Array:
        """The unfolding along `mode` times the Khatri-Rao product of the other factors."""


class Environments(Data, Protocol):
    def environment(self, tree: Tree, cores: Sequence[Array], node: int) -> Array:
        """X times every core of a tree network but one, shaped like that one."""


class Fibres(Data, Protocol):
    def sample_fibres(self, mode: int, sample: Sample) -> Unfolding:
        """Some columns of the unfolding along `mode`, weighted."""


class Faces(Chains, Protocol):
    def slice_energies(self, mode: int) -> Array:
        """The squared norm of each slice."""


class Input(Data, Protocol):
    """What a call needs in order to choose a method, keep a checkpoint and label the model."""

    labelling: Labelling = Labelling()
    cost: PassCost
    can_reread: bool = True
    is_known_zero: bool  # whether X is all zeros, as far as is known without a pass

    def fingerprint(self) -> str:
        """A text that tells this data from other data, as far as is known without a pass."""

    def forget(self) -> None:
        """Drop the partial products that were kept from earlier passes."""


class Source(Input, Faces, KhatriRaoProducts, Environments, Fibres, Protocol):
    """Complete data, which answers all of the above, and tells errors that are very small."""

    @property
    def error_sketch(self) -> ErrorSketch | None:
        """What estimates a model's error, if the data cannot give the true one."""
        return None

    def answer(self, sketches: Sequence["LinearSketch"]) -> list[Any]:
        """Several sketches, from one pass."""

    def residual(self, model: ModelBlocks) -> float | None:
        """The squared distance to a model, entry by entry; None if that takes too long."""


# Shortcuts that only some sources offer. They are classes, as `isinstance` is slow on protocols.


class SupportsGram(ABC):
    extents: Shape
    cut_modes: frozenset[int] = frozenset()  # those that blocks divide, which are best done last

    @property
    @abstractmethod
    def energy(self) -> float: ...

    @abstractmethod
    def project(self, factors: Factors) -> Array: ...

    def gram_doubt(self, factors: Factors, mode: int) -> float:
        """By what factor a sum of the least eigenvalues of `gram` may fall short of the truth."""
        return 1.0

    @abstractmethod
    def estimated_grams(self, modes: Sequence[int], random: Random) -> dict[int, Array]:
        """X @ X.T for the unfolding along each mode, well enough to plan ranks by."""

    @abstractmethod
    def gram(self, factors: Factors, mode: int, dtype: type) -> Array:
        """Y @ Y.T for the unfolding along `mode` of X times the factors, its own included."""


class SupportsSketchedGram(SupportsGram):
    @abstractmethod
    def sketched_gram(self, mode: int, merged: int, random: Random) -> Array:
        """The Gram matrix of X alone, estimated in float32 from signed sums of `merged` fibres."""


class SupportsHeavyPart(ABC):
    @abstractmethod
    def heavy_part(self, count: int | None = None) -> "Source | None":
        """A small part of X that holds most of its structure, if there is one.

        Its shape is these `extents`. With `count`, it has about so many of the heaviest entries,
        unless too many weigh the same.
        """

    @abstractmethod
    def reweighted(self, weights: Sequence[Array], most: float) -> "Source | None":
        """A part, shaped as above, with each slice's energy times its float32 weight, or None.

        No entry's energy is raised past `most`.
        """

    @abstractmethod
    def without_spikes(self, weights: Sequence[Array], limit: float, least: int) -> "Source | None":
        """The data clipped far below its spikes, if it has at least so many of them.

        A spike has more energy than `limit`. An entry with less than its slices' weights multiplied
        is none, and is not clipped.
        """


class SupportsLargest(ABC):
    @abstractmethod
    def largest(self, count: int, positive: bool) -> Cells:
        """The entries of largest magnitude, or with `positive` of largest value, at `scale`."""


def entry_count(sparse: Input) -> int:
    return sparse.cost.numbers // (len(sparse.shape) + 1)


class Piece(Source, Protocol):
    """A tensor in memory, or one block of a larger one. `slices` count from the whole's start.

    Random maps are keyed by those indices, so the sketches of the blocks sum to the whole's.
    """

    notes: dict[Any, Any]  # what one sketch has worked out, for the next
    array: Array | None = None  # the unscaled data, if it is dense

    def answer(self, sketches: Sequence["LinearSketch"]) -> list[Any]:
        return [one_pass(sketch.apply)(self) for sketch in sketches]

    def entries(self) -> tuple[Array, Array]:
        """The coordinates and the unscaled values of the non-zeros."""

    def entry_list(self) -> Entries:
        """The non-zeros, with each index as its place among the slices."""

    def sketch_whole(self, hash: TensorHash) -> Array:
        """The TensorSketch of X."""

    def sketch_unfolding(self, hash: Hash, mode: int) -> Unfolding:
        """The unfolding along `mode`, with a TensorSketch of the other modes for its columns."""

    def sketch_times(self, hash: TensorHash, mode: int, matrix: Array) -> Array:
        """That sketched unfolding times a matrix."""

    def khatri_rao_times(self, matrices: Mapping[int, Array], mode: int) -> Array:
        """The unfolding along `mode` times the Khatri-Rao product of the other modes' matrices."""

    def unfolding_times(self, mode: int, rows: FibreRows, width: int) -> Array:
        """The unfolding along `mode` times a matrix that is generated as it is needed."""


class LinearSketch(Protocol):
    """A sketch that is linear in the data."""

    @property
    def placed(self) -> Mapping[int, int]:
        """The axes of the answer that run over a mode's slices, each with that mode."""

    def apply(self, piece: Piece) -> Array | Unfolding: ...


def other_factors(factors: Factors, mode: int) -> dict[int, Array]:
    return {other: factor for other, factor in compressed(factors) if other != mode}
