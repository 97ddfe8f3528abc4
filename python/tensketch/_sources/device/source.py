"""The source for an array on a device. Products are made there, and only their results return."""

import functools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from ..._base.checks import check_finite
from ..._base.types import Array, Factors
from ..._data.foreign import is_a
from ..._numerics.blocks import row_major_boxes
from ..._numerics.linalg import compressed, fibres, precision_of, unit_scale
from ..._numerics.row_kronecker import Sample
from ..._numerics.tree import Tree
from ..._runtime.checkpoint import digest
from ..._runtime.random import Random
from ..._runtime.steps import count_work, one_pass
from ..linear_sketches import RangeSketch, StoredUnfolding, Unfolding
from ..memory.dense import DenseSource
from ..memory.environment import dense_environment
from ..protocol import (
    BLOCK_CELLS,
    LinearSketch,
    ModelBlocks,
    PassCost,
    Source,
    SupportsSketchedGram,
    other_factors,
)
from .arrays import beside, chain, namespace, slabs, to_host, unfolding


class DeviceSource(Source, SupportsSketchedGram):
    def __init__(self, array: Any) -> None:
        self.array = array = array.detach() if is_a(array, "torch", "Tensor") else array
        self._xp = xp = namespace(array)
        self.shape = self.extents = tuple(map(int, array.shape))
        if xp.isdtype(array.dtype, "complex floating"):
            raise TypeError("the tensor has complex values; only real values are supported")
        if "float64" not in xp.__array_namespace_info__().dtypes(device=array.device):
            raise TypeError(
                f"the device {array.device} has no float64, which a true error needs; "
                "move the tensor to the CPU"
            )
        is_narrow = xp.isdtype(array.dtype, "real floating") and xp.finfo(array.dtype).bits <= 32
        self.dtype = np.dtype(np.float32 if is_narrow else np.float64)
        self.cost = PassCost(math.prod(self.shape), visits_every_cell=True)
        self.scale = self._found_scale()
        self.is_known_zero = self.energy == 0
        self._kept: tuple[Mapping[int, Array], Any] | None = None

    @functools.cached_property
    def energy(self) -> float:  # type: ignore[override]
        return math.fsum(float(self._xp.sum(slab * slab)) for _, slab in self._slabs())

    def slices(self, mode: int) -> Array:
        return np.arange(self.shape[mode])

    def product(self, factors: Factors) -> Any:
        """X times the factors' transposes, left on the device. It may go on from the last one."""
        matrices = dict(compressed(factors))
        used, partial = self._kept or ({}, None)
        if partial is None or not all(_is_same(matrices.get(m), used[m]) for m in used):
            count_work(passes=1)
            self._kept = None
            return chain(self.array, matrices, self.scale)
        rest = {mode: matrix for mode, matrix in matrices.items() if mode not in used}
        return chain(partial, rest) if rest else partial

    def project(self, factors: Factors) -> Array:
        return to_host(self.product(factors))

    def contract(self, factors: Factors, core: Array, mode: int) -> Array:
        dtype = precision_of(factors)
        right = beside(self.array, fibres(core, mode).astype(dtype, copy=False))
        parts = self._unfoldings(other_factors(factors, mode), mode, mode, dtype)
        return np.vstack([to_host(rows @ right) for rows in parts])

    def gram(self, factors: Factors, mode: int, dtype: type) -> Array:
        return self._gram(factors, mode, dtype, is_symmetric=True)

    def gram_times(self, factors: Factors, mode: int) -> Array:
        return self._gram(factors, mode, precision_of(factors), is_symmetric=False)

    def estimated_grams(self, modes: Sequence[int], random: Random) -> dict[int, Array]:
        return {mode: self.gram([None] * len(self.shape), mode, np.float64) for mode in modes}

    def sketched_gram(self, mode: int, merged: int, random: Random) -> Array:
        return self.gram([None] * len(self.shape), mode, np.float32)

    def mttkrp(self, factors: Sequence[Array], mode: int) -> Array:
        """The longest other mode takes the one true product, and its columns' axis stays."""
        xp, others = self._xp, other_factors(factors, mode)
        first = max(others, key=lambda other: self.shape[other])
        product = xp.moveaxis(self.product(self._listed({first: others.pop(first)})), first, -1)
        modes = [other for other in range(len(self.shape)) if other != first]
        for other in sorted(others, reverse=True):
            weights = beside(product, others[other])
            product = xp.sum(xp.moveaxis(product, modes.index(other), -2) * weights, axis=-2)
        return to_host(product)

    def environment(self, tree: Tree, cores: Sequence[Array], node: int) -> Array:
        return dense_environment(self, tree, cores, node, self.product)

    def sample_fibres(self, mode: int, sample: Sample) -> Unfolding:
        coords: list[Array] = [ids.astype(np.int64)[:, None] for ids in sample.rows]
        coords.insert(mode, np.arange(self.shape[mode])[None])
        taken = self.array[tuple(beside(self.array, ids) for ids in coords)]
        taken = to_host(self._xp.astype(taken, self._xp.float64)) * self.scale
        return StoredUnfolding((taken * sample.weights[:, None]).T)

    @one_pass
    def slice_energies(self, mode: int) -> Array:
        parts = (unfolding(slab, mode) for _, slab in self._slabs(mode))
        return np.concatenate([to_host(self._xp.sum(rows * rows, axis=1)) for rows in parts])

    @one_pass
    def residual(self, model: ModelBlocks) -> float:
        xp, sums = self._xp, []
        for box in row_major_boxes(self.shape, BLOCK_CELLS):
            misses = xp.astype(self.array[box], xp.float64) * self.scale
            misses = misses - beside(self.array, model(box))
            sums.append(float(xp.sum(misses * misses)))
        return math.fsum(sums)

    def answer(self, sketches: Sequence[LinearSketch]) -> list[Any]:
        ranges = [sketch for sketch in sketches if isinstance(sketch, RangeSketch)]
        if len(ranges) < len(sketches):
            return self._answer_on_host(sketches)
        return list(map(self._range, ranges))

    def _range(self, sketch: RangeSketch) -> Array:
        """Any random map finds the range, and a Khatri-Rao product of Gaussians is a dense one."""
        random, sides = sketch.random, enumerate(self.shape)
        return self.mttkrp([random.child(m).normal(n, sketch.width) for m, n in sides], sketch.mode)

    @one_pass
    def _answer_on_host(self, sketches: Sequence[LinearSketch]) -> list[Any]:
        """Hashing is no dense product, so the sketching methods get each slab on the host."""
        from ..streaming.passes import Totals

        totals = Totals()
        for run, slab in self._slabs():
            piece = DenseSource(to_host(slab), (run.start, *[0] * (len(self.shape) - 1)))
            totals.add(piece, sketches, self.shape)
        pairs = zip(totals.arrays, totals.are_unfoldings, strict=True)
        return [StoredUnfolding(total) if is_unfolding else total for total, is_unfolding in pairs]

    def fingerprint(self) -> str:
        """A product with random vectors, in few enough digits that a device's sums agree."""
        vectors = [Random(0).child(mode).normal(side, 1) for mode, side in enumerate(self.shape)]
        value = self.project(vectors).item()
        return f"{self.dtype} #{digest([np.array(self.shape)]):08x} {self.energy:.8g} {value:.6g}"

    def forget(self) -> None:
        self._kept = None

    def _listed(self, matrices: Mapping[int, Array]) -> Factors:
        return [matrices.get(mode) for mode in range(len(self.shape))]

    def _slabs(self, axis: int = 0, dtype: Any = np.float64) -> Iterator[tuple[slice, Any]]:
        return slabs(self.array, axis, dtype, self.scale)

    def _found_scale(self) -> float:
        xp, largest = self._xp, 0.0
        for run, slab in slabs(self.array, 0, self.dtype):
            if not bool(xp.all(xp.isfinite(slab))):
                check_finite(to_host(slab), "the tensor", [run.start])
            largest = max(largest, float(xp.max(xp.abs(slab))))
        return 1.0 if largest == 0 or 2.0**-20 < largest < 2.0**20 else unit_scale(largest)

    def _unfoldings(
        self, others: Mapping[int, Array], mode: int, along: int, dtype: Any
    ) -> Iterator[Any]:
        """The unfolding of X times the other factors, in parts that are cut along some mode."""
        if others:
            partial = self.product(self._listed(others))
            self._kept = {m: f.copy() for m, f in others.items()}, partial
            parts = slabs(partial, along, dtype)
        else:
            count_work(passes=1)
            parts = self._slabs(along, dtype)
        return (unfolding(slab, mode) for _, slab in parts)

    def _gram(self, factors: Factors, mode: int, dtype: Any, is_symmetric: bool) -> Array:
        basis, total = factors[mode], None
        turn = None if basis is None else beside(self.array, basis.T.astype(dtype))
        for rows in self._unfoldings(other_factors(factors, mode), mode, int(mode == 0), dtype):
            turned = rows if turn is None else turn @ rows
            term = self._xp.astype((turned if is_symmetric else rows) @ turned.mT, self._xp.float64)
            total = term if total is None else total + term
        return to_host(total)


def _is_same(matrix: Array | None, used: Array) -> bool:
    return matrix is not None and matrix.dtype == used.dtype and np.array_equal(matrix, used)
