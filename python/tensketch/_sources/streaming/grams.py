"""Gram matrices of a tensor in dense blocks, on one process, on Dask or on MPI ranks.

Y Yᵀ is the sum of the blocks' own Gram matrices if each block holds whole fibres of Y. Slabs do in
every mode but the one that they cut. By the time that mode's turn comes, Y is small, so it is
gathered. Where neither works, a TensorSketch of Y's fibres stands in for Y.
"""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from ..._base.memory import require_memory
from ..._base.types import Array, Factors
from ..._numerics.dense_chain import dense_chain, dense_gram
from ..._numerics.hashing import TensorHash, sketch_dense
from ..._numerics.linalg import GOOD_VECTORS, compressed, falling_eigh
from ..._runtime.random import Random
from ..._runtime.steps import no_pass
from ..linear_sketches import Term, unfolding_sketch
from ..memory.dense import DenseSource
from ..memory.partials import Matrices, product_cells
from ..protocol import Piece, SupportsGram, other_factors
from .blocks import BlockSource
from .passes import StandIn


class _Tuning:
    # A sketch has 4 to 16 columns for each slice of its mode, as memory allows, and at least 1,024.
    fewest_columns, most_columns = 4, 16
    # A product of so few cells is gathered whatever the stream's `memory` is.
    always_gathered = 1 << 18
    # Summing spreads the work, so a product that could be summed is gathered only if this much
    # smaller.
    shrunk = 8


def block_grams(source: BlockSource, modes: Sequence[int], random: Random) -> "BlockGrams | None":
    """It costs a pass. None if the blocks are sparse or overlap."""
    if source.is_known_untiled:
        return None
    sketches = [unfolding_sketch(_hash(source, mode, random), mode) for mode in modes]
    unfoldings = [sketch.to_dense() for sketch in source.answer(sketches)]
    if source.is_known_untiled:
        return None
    return BlockGrams(source, dict(zip(modes, unfoldings, strict=True)), random)


def _hash(source: BlockSource, mode: int, random: Random) -> TensorHash:
    side = source.shape[mode]
    columns = source.cost.memory // (8 * len(source.shape) * side)
    columns = min(max(columns, _Tuning.fewest_columns * side), _Tuning.most_columns * side)
    return TensorHash(random.child(mode), max(columns, 1024))


class BlockGrams(SupportsGram):
    """Each mode's Gram matrix takes at most one pass, however often it is asked for."""

    def __init__(self, source: BlockSource, sketches: Mapping[int, Array], random: Random) -> None:
        self._source, self._sketches, self._random = source, sketches, random
        self.extents, self.cut_modes = source.shape, source.cut_modes
        self._gathered: tuple[Matrices, DenseSource] | None = None
        # The last pass: its mode and factors, and a matrix and a basis from which Y Yᵀ follows.
        self._last: tuple[tuple[int, ...], Array, Array | None] | None = None

    @property
    def energy(self) -> float:
        return self._source.energy

    def estimated_grams(self, modes: Sequence[int], random: Random) -> dict[int, Array]:
        return {mode: _gram_of(self._sketches[mode], None) for mode in modes}

    def gram_doubt(self, factors: Factors, mode: int) -> float:
        """By the Marchenko-Pastur law, for a sketch."""
        if self._way(other_factors(factors, mode), mode) != "sketch":
            return 1.0
        return (1 - math.sqrt(self.extents[mode] / self._sketches[mode].shape[1])) ** -2

    def gram(self, factors: Factors, mode: int, dtype: type) -> Array:
        others, basis = other_factors(factors, mode), factors[mode]
        if (way := self._way(others, mode)) == "gather":
            held, rest = self._gather(others, factors)
            return no_pass(held.gram)(rest, mode, dtype) / held.scale**2
        if self._last is None or self._last[0] != (mode, *others):
            found = (
                self._summed(others, mode, dtype) if way == "sum" else self._sketched(others, mode)
            )
            self._last = (mode, *others), found[0], found[1]
        _, matrix, rotation = self._last
        if rotation is None:
            return _gram_of(matrix, basis)
        turned = rotation.T if basis is None else rotation.T @ basis
        return turned.T @ matrix @ turned

    def project(self, factors: Factors) -> Array:
        matrices = dict(compressed(factors))
        if not self._is_gathered(matrices):
            return self._source.project(factors)
        held, rest = self._gather(matrices, factors)
        if all(factor is None for factor in rest):
            return held.array.astype(np.float64, copy=False)
        return no_pass(held.project)(rest) / held.scale

    def _is_gathered(self, matrices: Matrices) -> bool:
        if self._gathered is None:
            return False
        return all(matrices.get(mode) is used for mode, used in self._gathered[0].items())

    def _way(self, others: Matrices, mode: int) -> str:
        cells = product_cells(self.extents, others)
        fits = cells <= max(self._source.cost.memory // 32, _Tuning.always_gathered)
        is_last = bool(others) and {mode, *others} >= set(self._sketches)
        if self._is_gathered(others) or is_last:
            return "gather"
        if self.cut_modes.isdisjoint([mode, *others]):
            return "gather" if fits and _Tuning.shrunk * cells <= math.prod(self.extents) else "sum"
        return "gather" if fits or cells <= self._sketches[mode].size else "sketch"

    def _gather(self, matrices: Matrices, factors: Factors) -> tuple[DenseSource, Factors]:
        """A product that every process holds whole, and the factors that it still lacks."""
        if self._gathered is None or not self._is_gathered(matrices):
            size = 16 * product_cells(self.extents, matrices)
            require_memory(size, "the partly compressed tensor", "lower rank, or allow more error")
            placed = {mode: mode for mode in range(len(self.extents)) if mode not in matrices}
            term = Term(placed, lambda piece: _product(piece, matrices, piece.scale))
            self._gathered = matrices, _measured(self._source.answer([term])[0])
        used, held = self._gathered
        return held, [None if mode in used else factor for mode, factor in enumerate(factors)]

    def _summed(self, others: Matrices, mode: int, dtype: type) -> tuple[Array, Array]:
        """In the sketch's singular vectors if the spectrum is steep, which keeps its tail."""
        side, scale = self.extents[mode], self._source.scale
        values, vectors = falling_eigh(_gram_of(self._sketches[mode], None))
        is_steep = dtype == np.float64 and values[-1] < GOOD_VECTORS * values[0]
        rotation = np.ascontiguousarray(vectors) if is_steep else None

        def apply(piece: Piece) -> Array:
            if isinstance(piece, StandIn) or piece.array is None:
                return np.zeros((side, side))
            array = _product(piece, others, scale) if others else piece.array
            return dense_gram(array, mode, rotation, dtype, 1.0 if others else scale)

        (total,) = self._source.answer([Term({}, apply, is_linear=False)])
        return total, np.eye(side) if rotation is None else rotation

    def _sketched(self, others: Matrices, mode: int) -> tuple[Array, None]:
        if not others:
            return self._sketches[mode], None
        hash = _hash(self._source, mode, self._random.named("again"))

        def apply(piece: Piece) -> Array:
            indices = {
                m: np.arange(others[m].shape[1]) if m in others else piece.slices(m)
                for m in range(len(self.extents))
                if m != mode
            }
            return sketch_dense(_product(piece, others, piece.scale), hash.tables(indices)).T

        return self._source.answer([Term({0: mode}, apply)])[0], None


@no_pass
def _measured(array: Array) -> DenseSource:
    """With an offset, it is measured at once."""
    return DenseSource(array, (0,) * array.ndim)


def _product(piece: Piece, matrices: Matrices, scale: float) -> Array:
    assert piece.array is not None
    if not matrices:
        return np.multiply(piece.array, scale, dtype=np.float64)
    return dense_chain(piece.array, {m: f[piece.slices(m)] for m, f in matrices.items()}, scale)


def _gram_of(unfolding: Array, basis: Array | None) -> Array:
    return dense_gram(unfolding, 0, basis, np.float64, 1.0)
