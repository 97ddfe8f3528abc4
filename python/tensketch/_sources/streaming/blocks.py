"""The source for a stream or a Dask array: each product is the sum of the blocks' products."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..._base.memory import require_memory
from ..._base.types import Array, Factors
from ..._numerics.linalg import compressed, energy, fibres, ids_among, precision_of, unfolded
from ..._numerics.row_kronecker import Sample
from ..._numerics.tree import Tree
from ..linear_sketches import (
    ErrorSketch,
    StoredUnfolding,
    Term,
    Unfolding,
    error_hash,
    place_of,
    whole_sketch,
)
from ..memory.dense import DenseSource
from ..memory.partials import Matrices, PartialProducts
from ..protocol import LinearSketch, ModelBlocks, Piece, Source, other_factors
from .dask import DaskPasses
from .passes import BlockStatistics, StandIn, StreamPasses, is_linear


class _Facts(NamedTuple):
    statistics: BlockStatistics
    scale: float
    energy: float
    is_exact: bool  # whether `energy` is
    tiles_the_tensor: bool


class BlockSource(Source):
    # These hold until the first pass.
    dtype: np.dtype[Any] = np.dtype(np.float64)
    is_known_zero = False

    def __init__(self, passes: StreamPasses | DaskPasses, seed: int, unseen: float = 0.0) -> None:
        """`unseen` is the norm of a part of the data that the blocks lack, and no model fits."""
        self._unseen = unseen
        self._passes = passes
        self._error_hash = error_hash(seed)
        self._error_sketch: ErrorSketch | None = None
        self._known: _Facts | None = None
        self.shape = self.extents = passes.shape
        self.can_reread, self.cost = passes.can_reread, passes.cost
        # A partial product is summed in float64 and may then be rounded, so it is held twice.
        self._partials = PartialProducts(self.shape, self._multiply, passes.memory // 4)

    @property
    def scale(self) -> float:  # type: ignore[override]
        return self._facts().scale

    @property
    def energy(self) -> float:  # type: ignore[override]
        return self._facts().energy

    @property
    def error_sketch(self) -> ErrorSketch | None:
        self._facts()
        return self._error_sketch

    @property
    def is_known_untiled(self) -> bool:
        """Whether a pass has shown that the blocks are not dense with each cell in one of them."""
        return self._known is not None and not self._known.tiles_the_tensor

    @property
    def cut_modes(self) -> frozenset[int]:
        """Those in which some dense block is shorter than the tensor."""
        shapes = self._facts().statistics.shapes
        return frozenset(m for m, n in enumerate(self.shape) if any(s[m] < n for s in shapes))

    def slices(self, mode: int) -> Array:
        return np.arange(self.shape[mode])

    def project(self, factors: Factors) -> Array:
        matrices = dict(compressed(factors))
        if self._reuses_products():
            return self._partials.product(matrices, -1, self._facts().statistics.first_shape)
        return self._multiply(matrices)

    def contract(self, factors: Factors, core: Array, mode: int) -> Array:
        others, dtype = other_factors(factors, mode), precision_of(factors)
        if others and self._reuses_products() and self._partials.fits(others):
            chain = self._partials.product(others, mode, self._facts().statistics.first_shape)
            return unfolded(chain, mode) @ fibres(core, mode).astype(dtype, copy=False)

        def apply(piece: Piece) -> Array:
            return piece.contract(_rows(piece, factors), _core_part(piece, factors, core), mode)

        return self.answer([Term({0: mode}, apply)])[0].astype(dtype, copy=False)

    def sample_fibres(self, mode: int, sample: Sample) -> Unfolding:
        others = [other for other in range(len(self.shape)) if other != mode]
        require_memory(
            8 * self.shape[mode] * len(sample.weights), "the sample", "lower oversampling"
        )

        def apply(piece: Piece) -> Unfolding:
            pairs = zip(others, sample.rows, strict=True)
            ids = np.array([ids_among(rows, piece.slices(other)) for other, rows in pairs])
            result = np.zeros((piece.extents[mode], len(sample.weights)))
            if (inside := np.flatnonzero((ids >= 0).all(axis=0))).size:
                found = piece.sample_fibres(mode, Sample(ids[:, inside], sample.weights[inside]))
                result[:, inside] = found.to_dense()
            return StoredUnfolding(result)

        return self.answer([Term({0: mode}, apply)])[0]

    def mttkrp(self, factors: Sequence[Array], mode: int) -> Array:
        others = other_factors(factors, mode)
        if self._reuses_products():
            shared = self._partials.khatri_rao(others, mode, self._facts().statistics.first_shape)
            if shared is not None:
                return shared

        def apply(piece: Piece) -> Array:
            return piece.khatri_rao_times({m: f[piece.slices(m)] for m, f in others.items()}, mode)

        return self.answer([Term({0: mode}, apply)])[0].astype(precision_of(factors), copy=False)

    def environment(self, tree: Tree, cores: Sequence[Array], node: int) -> Array:
        def apply(piece: Piece) -> Array:
            pairs = zip(tree.nodes, cores, strict=True)
            rows = [core if mode is None else core[piece.slices(mode)] for (mode, _), core in pairs]
            return piece.environment(tree, rows, node)

        mode = tree.nodes[node].mode
        (total,) = self.answer([Term({} if mode is None else {0: mode}, apply)])
        return total.astype(cores[0].dtype, copy=False)

    def slice_energies(self, mode: int) -> Array:
        scale = self.scale

        def apply(piece: Piece) -> Array:
            return piece.slice_energies(mode) * (scale / piece.scale if piece.energy else 0) ** 2

        (energies,) = self.answer([Term({0: mode}, apply, is_linear=False)])
        if not math.isclose(energies.sum(), self.energy, rel_tol=1e-9):
            raise ValueError("the norms of the faces need blocks that share no entry")
        return energies

    def residual(self, model: ModelBlocks) -> float | None:
        if not (self.can_reread and self._facts().tiles_the_tensor):
            return None
        scale = self.scale

        def apply(piece: Piece) -> Array:
            assert isinstance(piece, DenseSource)
            is_stand_in = isinstance(piece, StandIn)
            return np.array([0.0 if is_stand_in else piece.residual(_moved(model, piece), scale)])

        return float(self.answer([Term({}, apply, is_linear=False)])[0][0])

    def fingerprint(self) -> str:
        return self._passes.fingerprint

    def forget(self) -> None:
        self._partials.forget()

    def _reuses_products(self) -> bool:
        """A dense partial product pays only for dense blocks that will be read again, here."""
        return (
            self.can_reread
            and not self.cost.sends_answers
            and self._known is not None
            and 2 * self._known.statistics.dense_cells >= self.cost.numbers
        )

    def _multiply(self, matrices: Matrices) -> Array:
        factors = [matrices.get(mode) for mode in range(len(self.shape))]
        placed = {mode: mode for mode, factor in enumerate(factors) if factor is None}
        (product,) = self.answer([Term(placed, lambda piece: piece.project(_rows(piece, factors)))])
        return product.astype(precision_of(factors), copy=False)

    def _facts(self) -> _Facts:
        if self._known is None:
            self.answer([])
        assert self._known is not None
        return self._known

    def answer(self, sketches: Sequence[LinearSketch]) -> list[Any]:
        """One pass. The first learns the facts, and the others are checked against them."""
        known = self._known
        if known is not None and not self.can_reread:
            raise ValueError("this stream can be read only once, and has been")
        extra = [whole_sketch(self._error_hash)] if known is None and not self.can_reread else []
        totals = self._passes.run([*sketches, *extra])
        statistics = totals.statistics
        if known is None:
            exact = not statistics.blocks_may_overlap()
            tiles = exact and statistics.dense_cells == statistics.entries == self.cost.numbers
            self._known = _Facts(
                statistics, statistics.scale, statistics.block_energy, exact, tiles
            )
        elif not math.isclose(statistics.block_energy, known.statistics.block_energy, rel_tol=1e-9):
            raise ValueError("the stream gave other blocks when it was read again")
        arrays = [
            total * self.scale if self.scale != 1 and is_linear(sketch) else total
            for total, sketch in zip(totals.arrays, [*sketches, *extra], strict=True)
        ]
        if known is None:
            self._settle_energy(arrays.pop() if extra else None)
            self.dtype, self.is_known_zero = statistics.dtype, self.energy == 0
        pairs = zip(arrays, totals.are_unfoldings, strict=False)
        return [StoredUnfolding(total) if is_unfolding else total for total, is_unfolding in pairs]

    def _settle_energy(self, sketch: Array | None) -> None:
        """Blocks that overlap must be summed before their norm is taken."""
        facts = self._facts()
        if self.can_reread and not facts.is_exact:
            merged = self._passes.merged_energy(facts.statistics)
            if merged is None:
                (sketch,) = self.answer([whole_sketch(self._error_hash)])
            else:
                self._known = facts._replace(energy=merged, is_exact=True)
        if sketch is not None:
            self._error_sketch = ErrorSketch(
                self._error_hash, sketch, unseen=(self._unseen * self.scale) ** 2
            )
            if not facts.is_exact:
                self._known = facts._replace(energy=energy(sketch))


def _rows(piece: Piece, factors: Factors) -> list[Array | None]:
    return [None if f is None else f[piece.slices(mode)] for mode, f in enumerate(factors)]


def _core_part(piece: Piece, factors: Factors, core: Array) -> Array:
    kept = {mode: mode for mode, factor in enumerate(factors) if factor is None}
    return core[place_of(piece, kept, core.shape)]


def _moved(model: ModelBlocks, piece: Piece) -> ModelBlocks:
    """The model, with boxes counted from a dense piece's corner."""
    corner = [int(piece.slices(mode)[0]) for mode in range(len(piece.shape))]
    return lambda box: model(
        tuple(slice(run.start + at, run.stop + at) for run, at in zip(box, corner, strict=True))
    )
