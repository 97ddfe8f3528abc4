"""The source for a dense array in memory, which is read where it lies."""

import functools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from ..._base.checks import as_plain, model_dtype
from ..._base.memory import require_memory
from ..._base.types import Array, Factors, Shape
from ..._numerics.blocks import Box, Cells, corner, largest_of, largest_places, row_major_boxes
from ..._numerics.dense_chain import (
    dense_chain,
    dense_gram,
    khatri_rao_dense,
    sampled_gram,
    sketched_gram,
    spare_bytes,
)
from ..._numerics.entries import Entries
from ..._numerics.hashing import Hash, TensorHash, combine_cells, sketch_dense, split_cells
from ..._numerics.linalg import (
    compressed,
    energy,
    fibres,
    khatri_rao,
    memory_order,
    precision_of,
    unfolded,
)
from ..._numerics.row_kronecker import Sample
from ..._numerics.tree import Tree
from ..._runtime.checkpoint import digest
from ..._runtime.random import Random
from ..._runtime.steps import count_work, one_pass
from ..._runtime.threads import run_parallel
from ..linear_sketches import StoredUnfolding, Unfolding
from ..protocol import (
    BLOCK_CELLS,
    FibreRows,
    ModelBlocks,
    PassCost,
    Piece,
    SupportsLargest,
    SupportsSketchedGram,
    other_factors,
)
from .partials import Magnitude, Matrices, PartialProducts, finish_khatri_rao, product_cells
from .tuning import Dense

# A mode's spectrum is estimated from so many fibres for each of its slices.
_SAMPLED_FIBRES = 6


class _Chains:
    """Passes over the array. It holds no source, or a block would wait for a garbage collection."""

    def __init__(self, array: Array, magnitude: Magnitude) -> None:
        self._array, self._magnitude = array, magnitude
        self._float32: Array | None = None
        self._float32_passes = 0

    def __call__(self, matrices: Matrices) -> Array:
        array, chain = self._array, functools.partial(dense_chain, self._array, matrices)
        if precision_of(list(matrices.values())) != np.float32 or array.dtype == np.float32:
            return self._magnitude.scaled_pass(chain)
        self._float32_passes += 1
        if (
            self._float32_passes == Dense.passes_before_copy
            and 4 * array.size <= Dense.largest_copy
        ):
            self._float32 = np.empty_like(array, np.float32, subok=False)
            scale = self._magnitude.scale
            np.multiply(array, scale, out=self._float32, dtype=np.float64, casting="same_kind")
        if self._float32 is None:
            return self._magnitude.scaled_pass(chain)
        count_work(passes=1)
        return dense_chain(self._float32, matrices)


class DenseSource(Piece, SupportsLargest, SupportsSketchedGram):
    array: Array

    def __init__(self, array: Array, offset: Shape | None = None) -> None:
        self.array = as_plain(array)
        self._offset = offset or (0,) * array.ndim
        self.shape = self.extents = array.shape
        self.dtype = model_dtype(array.dtype)
        self.cost = PassCost(array.size, visits_every_cell=True)
        self.notes: dict[Any, Any] = {}
        self._magnitude = Magnitude(self.array, offset)
        self.is_known_zero = not self._magnitude.is_pending and self.energy == 0
        self._chains = _Chains(self.array, self._magnitude)
        self._partials = PartialProducts(self.shape, self._chains, spare_bytes(array.size))

    @property
    def scale(self) -> float:  # type: ignore[override]
        return self._magnitude.scale

    @property
    def energy(self) -> float:  # type: ignore[override]
        return self._magnitude.energy

    def slices(self, mode: int) -> Array:
        return np.arange(self.shape[mode]) + self._offset[mode]

    def project(self, factors: Factors) -> Array:
        return self._partials.product(dict(compressed(factors)), next_update=-1)

    def contract(self, factors: Factors, core: Array, mode: int) -> Array:
        others, dtype = other_factors(factors, mode), precision_of(factors)
        order = memory_order(self.array)
        view, place = self.array.transpose(order), order.index(mode)
        if not others and view.flags.c_contiguous and place in (0, view.ndim - 1):
            # The unfolding is a view, so the kernel reads it where it lies.
            count_work(passes=1)
            right = fibres(core.transpose(order), place).astype(dtype, copy=False)
            return dense_chain(unfolded(view, place), {1: right}, self.scale)
        right = fibres(core, mode).astype(dtype, copy=False)
        if others and self._partials.fits(others):
            return unfolded(self._partials.product(others, mode), mode) @ right

        # The chain is too large to hold, so it is made for a few slices at a time.
        count_work(passes=1)
        step = max(BLOCK_CELLS * self.shape[mode] // product_cells(self.shape, others), 1)

        def rows(number: int) -> Array:
            slab = self.array[(slice(None),) * mode + (slice(number * step, (number + 1) * step),)]
            chain = dense_chain(slab, others, self.scale) if others else self._scaled(slab, dtype)
            return unfolded(chain, mode) @ right

        return np.vstack(run_parallel(rows, math.ceil(self.shape[mode] / step)))

    def estimated_grams(self, modes: Sequence[int], random: Random) -> dict[int, Array]:
        grams = {}
        for mode in modes:
            side = self.shape[mode]
            count, wanted = self.array.size // side, _SAMPLED_FIBRES * side + 64
            if count <= 2 * wanted:
                grams[mode] = self.gram([None] * len(self.shape), mode, np.float64)
                continue
            # One fibre from each of so many equal runs.
            places = (np.arange(wanted) + random.child(mode).uniform(wanted)) * (count / wanted)
            places = np.minimum(places.astype(np.int64), count - 1)
            grams[mode] = sampled_gram(self.array, mode, places, self.scale) * (count / wanted)
        return grams

    def sketched_gram(self, mode: int, merged: int, random: Random) -> Array:
        return self._magnitude.scaled_pass(
            functools.partial(sketched_gram, self.array, mode, merged, random)
        )

    def gram_times(self, factors: Factors, mode: int) -> Array:
        if self.shape[mode] > Dense.longest_fused:
            return super().gram_times(factors, mode)
        return self.gram(factors, mode, precision_of(factors).type, False)

    def sample_fibres(self, mode: int, sample: Sample) -> Unfolding:
        taken = np.moveaxis(self.array, mode, -1)[tuple(sample.rows)]
        return StoredUnfolding((self._scaled(taken) * sample.weights[:, None]).T)

    def mttkrp(self, factors: Sequence[Array], mode: int) -> Array:
        others = other_factors(factors, mode)
        if self._is_small(others):
            count_work(passes=1)
            return self.khatri_rao_times(others, mode)
        if (shared := self._partials.khatri_rao(others, mode)) is not None:
            return shared
        count_work(passes=1)
        return khatri_rao_dense(self.array, others, self.scale).T

    def environment(self, tree: Tree, cores: Sequence[Array], node: int) -> Array:
        from .environment import dense_environment

        return dense_environment(self, tree, cores, node, self.project)

    @one_pass
    def entry_list(self) -> Entries:
        places = np.nonzero(self.array)
        values = self.array[places].astype(self.dtype)
        return Entries([ids.astype(np.uint32) for ids in places], self.shape, values)

    @one_pass
    def slice_energies(self, mode: int) -> Array:
        self._magnitude.require()  # here, or each thread would measure the array
        boxes, axes = list(self._boxes()), list(range(len(self.shape)))

        def part(number: int) -> Array:
            block = self._scaled(self.array[boxes[number]])
            return np.einsum(block, axes, block, axes, [mode])

        energies = np.zeros(self.shape[mode])
        for box, sums in zip(boxes, run_parallel(part, len(boxes)), strict=True):
            energies[box[mode]] += sums
        return energies

    @one_pass
    def residual(self, model: ModelBlocks, scale: float | None = None) -> float:
        """A block is given the `scale` of the whole tensor."""
        boxes, scale = list(self._boxes()), scale or self.scale

        def part(number: int) -> float:
            difference = model(boxes[number])
            difference -= np.multiply(self.array[boxes[number]], scale, dtype=np.float64)
            return energy(difference)

        return math.fsum(run_parallel(part, len(boxes)))

    def entries(self) -> tuple[Array, Array]:
        places = np.nonzero(self.array)
        return np.array(places) + np.array(self._offset)[:, None], self.array[places]

    @one_pass
    def largest(self, count: int, positive: bool) -> Cells:
        order, parts = memory_order(self.array), []
        for box in self._boxes():
            block = self.array[box].transpose(order)
            places = largest_places(flat := block.ravel(), count, positive)
            ids = np.array(np.unravel_index(places, block.shape))[np.argsort(order)]
            parts.append(Cells(ids + np.array(corner(box))[:, None], self._scaled(flat[places])))
        return largest_of(parts, count, positive)

    def fingerprint(self) -> str:
        self._magnitude.require()  # bad data must not claim a checkpoint
        order = memory_order(self.array)
        mark = digest(self.array[box].transpose(order) for box in self._boxes())
        place = np.array([self._offset, self.shape, order])  # a transpose has the same bytes
        return f"{self.array.dtype} #{digest([place], mark):08x}"

    def forget(self) -> None:
        self._partials.forget()

    def sketch_whole(self, hash: TensorHash) -> Array:
        return sketch_dense(self.array, hash.tables(self._other_slices(None)), self.scale)

    def sketch_unfolding(self, hash: Hash, mode: int) -> Unfolding:
        require_memory(8 * hash.size * self.extents[mode], "a sketch", "lower rank or oversampling")
        tables = hash.tables(self._other_slices(mode))
        return StoredUnfolding(sketch_dense(self.array, tables, self.scale).T)

    def sketch_times(self, hash: TensorHash, mode: int, matrix: Array) -> Array:
        def rows(indices: Sequence[Array]) -> Array:
            cells = hash.tables(dict(zip(self._other_slices(mode), indices, strict=True)))[1]
            buckets, signs = split_cells(combine_cells(cells, hash.size))
            return matrix[buckets] * signs[:, None]

        if self.array.size // self.shape[mode] > 8 * hash.size:
            product = self.sketch_unfolding(hash, mode).times(matrix)
        else:  # the sketch would be nearly as large as the data
            product = self.unfolding_times(mode, rows, matrix.shape[1])
        return product.astype(matrix.dtype, copy=False)

    def khatri_rao_times(self, matrices: Mapping[int, Array], mode: int) -> Array:
        if self._is_small(matrices):
            right = khatri_rao([matrices[other] for other in sorted(matrices)])
            return unfolded(self.array, mode).astype(right.dtype, copy=False) @ right
        longest = int(np.argmax(self.shape))
        if mode == longest or not self._partials.fits({longest: matrices[longest]}):
            return khatri_rao_dense(self.array, matrices, self.scale).T
        # Every other mode starts from the same product.
        shared = self._partials.remember({longest: matrices[longest]})
        return finish_khatri_rao(shared, matrices, longest)

    def unfolding_times(self, mode: int, rows: FibreRows, width: int) -> Array:
        result = np.zeros((self.shape[mode], width))
        moved, slices = np.moveaxis(self.array, mode, 0), list(self._other_slices(mode).values())
        for box in row_major_boxes(moved.shape[1:], max(BLOCK_CELLS // width, 1)):
            grid = np.meshgrid(
                *(s[part] for s, part in zip(slices, box, strict=True)), indexing="ij"
            )
            matrix = rows([indices.ravel() for indices in grid])
            for (chosen,) in row_major_boxes(moved.shape[:1], max(BLOCK_CELLS // len(matrix), 1)):
                block = self._scaled(moved[(chosen, *box)])
                result[chosen] += block.reshape(-1, len(matrix)) @ matrix
        return result

    def gram(self, factors: Factors, mode: int, dtype: type, symmetric: bool = True) -> Array:
        basis = factors[mode]
        if others := other_factors(factors, mode):
            size = product_cells(self.shape, others) * next(iter(others.values())).itemsize
            require_memory(
                size, "the partly compressed tensor", "lower rank, or use method='hosvd'"
            )
            return dense_gram(self._partials.remember(others), mode, basis, dtype, 1.0, symmetric)
        return self._magnitude.scaled_pass(
            lambda scale, seen: dense_gram(self.array, mode, basis, dtype, scale, symmetric, seen)
        )

    def _is_small(self, matrices: Matrices) -> bool:
        """Whether it is quickest to form the matrices' Khatri-Rao product."""
        work = self.array.size * next(iter(matrices.values())).shape[1]
        return 0 < work <= Dense.small_work and self.scale == 1

    def _boxes(self) -> Iterator[Box]:
        return row_major_boxes(self.shape, BLOCK_CELLS, memory_order(self.array))

    def _other_slices(self, mode: int | None) -> dict[int, Array]:
        return {other: self.slices(other) for other in range(len(self.shape)) if other != mode}

    def _scaled(self, block: Array, dtype: Any = np.float64) -> Array:
        return np.multiply(block, self.scale, out=np.empty_like(block, dtype), dtype=np.float64)
