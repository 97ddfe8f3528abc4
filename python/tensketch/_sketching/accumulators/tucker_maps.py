"""The Tucker sketch's random maps, and recovery from it (Sun, Guo, Luo, Tropp and Udell).

Saved sketches depend on every number that these maps draw.
"""

import math
from bisect import bisect_left
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ... import _core
from ..._base.checks import MAX_SIDE, check_choice, check_int
from ..._base.memory import format_bytes, require_memory
from ..._base.types import Array, Shape
from ..._models.tucker.algebra import TuckerFactors, truncated
from ..._numerics.linalg import cross, energy, multi_product, qr
from ..._runtime.random import Random
from ..._sources.linear_sketches import ERROR_SKETCH_SIZE, Term
from ..._sources.protocol import LinearSketch, Piece
from ..operators.ssrft import SSRFT, Scramble, scramble_of
from ..tuning import TuckerSizes

# None is the length of a mode that grows.
OpenShape = tuple[int | None, ...]


class Sizes(NamedTuple):
    k: Shape
    s: Shape

    def numbers(self, shape: Sequence[int | None]) -> int:
        """What the sketch holds, but for the rows of a mode that grows."""
        factors = sum(k * n for k, n in zip(self.k, shape, strict=True) if n and k < n)
        return math.prod(self.s) + factors + ERROR_SKETCH_SIZE


def per_mode(value: Any, name: str, order: int) -> Shape:
    given = list(value) if np.iterable(value) and not isinstance(value, str) else [value] * order
    if len(given) != order:
        raise ValueError(f"{name} has {len(given)} entries, but the tensor has {order} modes")
    return tuple(check_int(number, name, least=1) for number in given)


def checked_sizes(shape: OpenShape, k: Any, s: Any = None) -> Sizes:
    """By default s is 2k + 1. Neither exceeds its mode's length, where it means no sketching."""

    def clipped(sizes: Shape) -> Shape:
        return tuple(min(size, side or size) for size, side in zip(sizes, shape, strict=True))

    ks = clipped(per_mode(k, "k", len(shape)))
    ss = clipped(tuple(2 * k + 1 for k in ks) if s is None else per_mode(s, "s", len(shape)))
    for mode, (k, s) in enumerate(zip(ks, ss, strict=True)):
        if s < k:
            raise ValueError(
                f"s={s} is too small for k={k} in mode {mode}; "
                f"the smallest size that works is {k}, and {2 * k + 1} is accurate"
            )
    return Sizes(ks, ss)


def sizes_for_memory(shape: OpenShape, memory: int, whole: Sequence[int] = ()) -> Sizes:
    """The largest k that fits. The modes in `whole` are not sketched."""

    def sizes(k: int) -> Sizes:
        ks = [side if side and (side < k or m in whole) else k for m, side in enumerate(shape)]
        ss = [min(2 * k + 1, side or 2 * k + 1) for k, side in zip(ks, shape, strict=True)]
        return Sizes(tuple(ks), tuple(ss))

    if (least := 8 * sizes(1).numbers(shape)) > check_int(memory, "memory", least=1):
        raise ValueError(
            f"memory={memory} is too small; the smallest sketch of this shape takes {least} bytes "
            f"({format_bytes(least)})"
        )
    ks = range(min(memory, max(side or MAX_SIDE for side in shape)), 0, -1)
    at = bisect_left(ks, True, hi=len(ks) - 1, key=lambda k: 8 * sizes(k).numbers(shape) <= memory)
    return sizes(ks[at])


MAP_KINDS = "khatri-rao", "sparse-khatri-rao", "gaussian", "ssrft"


class TuckerMaps:
    """For each mode, a map of the fibres to k columns, and a map of the mode itself to s rows."""

    def __init__(self, shape: OpenShape, sizes: Sizes, kind: str, seed: int) -> None:
        self.shape, self.sizes, self.seed = shape, sizes, seed
        self.kind = check_choice(kind, "maps", MAP_KINDS)
        self._random = Random(seed).named("tucker sketch")
        self._kept: dict[tuple[str, int], Array] = {}
        # The modes whose factor is found from a sketch. The others keep their whole length.
        self.modes = [mode for mode, k in enumerate(sizes.k) if k != shape[mode]]
        self._scrambles: dict[int, Scramble] = {}
        if kind == "ssrft" and None in shape:
            raise ValueError("an SSRFT mixes a whole mode, so it cannot sketch one that grows")
        for mode in self.modes if kind == "ssrft" else ():
            require_memory(96 * self._fibre_count(mode), "maps='ssrft'", "use maps='khatri-rao'")

    def sketches(self, with_core: bool = True) -> list[LinearSketch]:
        """The factor sketches, and then the core sketch (Algorithm 4.1)."""
        factors = [Term({0: m}, partial(self._factor_sketch, mode=m)) for m in self.modes]
        whole = {m: m for m, s in enumerate(self.sizes.s) if s == self.shape[m]}
        return [*factors, *[Term(whole, self._core_sketch)] * with_core]

    def bases(self, sketches: Sequence[Array], lengths: Sequence[int]) -> list[Array | None]:
        """An orthonormal basis of each factor sketch, or None where that is the identity."""
        found = dict(zip(self.modes, sketches, strict=False))
        return [
            qr(found[mode])[0] if mode in found and length > self.sizes.k[mode] else None
            for mode, length in enumerate(lengths)
        ]

    def one_pass(self, sketches: Sequence[Array], slices: Sequence[Array]) -> TuckerFactors:
        """Algorithm 4.3, from the results of `sketches` on the given slices."""
        bases = self.bases(sketches, list(map(len, slices)))
        # W = H ×ₙ (Φₙᵀ Qₙ)⁺, for the core sketch H, its maps Φₙ, and bases Qₙ of the others.
        inverses = [_inverse(self.core_rows(m, slices[m]), basis) for m, basis in enumerate(bases)]
        return TuckerFactors(multi_product(sketches[-1], inverses), bases)

    def noise(
        self, sketches: Sequence[Array], slices: Sequence[Array], parts: TuckerFactors
    ) -> float:
        """About how much of the squared error of `parts`, recovered from here, is the sketch's.

        A part of the sketch is a smaller sketch. The more its model differs, the noisier both are.
        """

        def part(matrix: Array, least: int) -> Array:
            return matrix[:, : max(math.ceil(TuckerSizes.noise_fraction * matrix.shape[1]), least)]

        inverses: list[Array | None] = []
        core, bases = sketches[-1], self.bases(sketches, list(map(len, slices)))
        for mode, (basis, rank) in enumerate(zip(bases, parts.core.shape, strict=True)):
            if basis is not None:
                bases[mode] = basis = part(basis, rank)
            if (rows := self.core_rows(mode, slices[mode])) is not None:
                rows = part(rows, (len(rows) if basis is None else basis.shape[1]) + 1)
                core = core[(slice(None),) * mode + (slice(rows.shape[1]),)]
            inverses.append(_inverse(rows, basis))
        has_factor = [factor is not None for factor in parts.factors]
        wide = with_identities(TuckerFactors(multi_product(core, inverses), bases), has_factor)
        other = truncated(wide, parts.ranks)
        pairs = zip(parts.factors, other.factors, strict=True)
        turns = [None if a is None or b is None else cross(a, b) for a, b in pairs]
        inner = float((multi_product(other.core, turns) * parts.core).sum())
        return energy(parts.core) + energy(other.core) - 2 * inner

    def core_rows(self, mode: int, indices: Array) -> Array | None:
        """Rows of the mode's map for the core sketch, or None if that is the identity."""
        s, side = self.sizes.s[mode], self.shape[mode]
        if s == side:
            return None
        if self.kind == "ssrft":
            return self._ssrft("core", mode, side or 0, s)[indices]
        return self._rows("core", mode, indices, s)

    def _core_sketch(self, piece: Piece) -> Array:
        rows = [self.core_rows(mode, piece.slices(mode)) for mode in range(len(piece.shape))]
        if all(matrix is None for matrix in rows):
            rows[-1] = np.eye(piece.extents[-1])  # a projection needs one factor
        return piece.project(rows)  # H = X ×ₙ Φₙᵀ

    def _factor_sketch(self, piece: Piece, mode: int) -> Array:
        # Vₙ = X₍ₙ₎ Ωₙ
        k = self.sizes.k[mode]
        others = [other for other in range(len(self.shape)) if other != mode]
        if self.kind == "gaussian":
            return piece.unfolding_times(mode, self._gaussian_rows(mode), k)
        if self.kind == "ssrft":
            array, count = piece.array, self._fibre_count(mode)
            has_slices = array is not None and array.size == piece.extents[mode] * count
            if array is not None and has_slices and ("factor", mode) not in self._kept:
                return self._transformed(np.moveaxis(array, mode, 0), mode, piece.scale)
            matrix = self._ssrft("factor", mode, count, k)
            sides = [self.shape[other] or 0 for other in others]
            return piece.unfolding_times(
                mode, lambda at: matrix[np.ravel_multi_index(at, sides)], k
            )
        # One small matrix for each mode serves all the factor sketches (Remark 4.2).
        widest = max(self.sizes.k[other] for other in self.modes)
        drawn = piece.notes.setdefault(self, {})
        for other in set(others) - set(drawn):
            drawn[other] = self._rows("factor", other, piece.slices(other), widest)
        if mode == self.modes[-1]:
            del piece.notes[self]
        matrices = {other: drawn[other] for other in others}
        return piece.khatri_rao_times(matrices, mode)[:, :k]

    def _rows(self, role: str, mode: int, indices: Array, columns: int) -> Array:
        if (role, mode) not in self._kept:
            random, side = self._random.named(role).child(mode), self.shape[mode]
            draw = random.sparse_signs if self.kind == "sparse-khatri-rao" else random.normal
            if side is None or side * columns > TuckerSizes.kept_numbers:
                return draw(indices, columns)
            self._kept[role, mode] = draw(side, columns)
        return self._kept[role, mode].take(indices, axis=0)

    def _gaussian_rows(self, mode: int) -> Callable[[Sequence[Array]], Array]:
        random = self._random.named("fibres").child(mode)

        def rows(indices: Sequence[Array]) -> Array:
            # A fibre is named by a random 64-bit combination of its indices, not a linear index.
            key = np.zeros(len(indices[0]), np.uint64)
            for place, column in enumerate(indices):
                key += column.astype(np.uint64) * np.uint64(_core.philox(*random, place)[0] | 1)
            return random.child(0).normal(key.view(np.int64), self.sizes.k[mode])

        return rows

    def _transformed(self, slices: Array, mode: int, scale: float) -> Array:
        """The SSRFT of whole slices, in O(log n) for each entry and with no matrix."""
        length, k = self._fibre_count(mode), self.sizes.k[mode]
        if mode not in self._scrambles:
            self._scrambles[mode] = scramble_of(self._operator("factor", mode, length, k))
        sketch, step = np.zeros((len(slices), k)), max(TuckerSizes.kept_numbers // length, 1)
        for start in range(0, len(slices), step):
            rows = np.multiply(slices[start : start + step], scale, dtype=np.float64, order="C")
            found = self._scrambles[mode].of_rows(rows.reshape(-1, length))
            sketch[start : start + step, : found.shape[1]] = found
        return sketch

    def _operator(self, role: str, mode: int, length: int, size: int) -> SSRFT:
        return SSRFT(length, min(size, length), seed=self._random.named(role).child(mode).stream)

    def _ssrft(self, role: str, mode: int, length: int, size: int) -> Array:
        """The transposed matrix, whose rows a block can look up."""
        if (role, mode) not in self._kept:
            what = "maps='ssrft', for a block that is sparse or has only parts of slices,"
            require_memory(16 * length * size, what, "use maps='khatri-rao'")
            matrix = self._operator(role, mode, length, size).to_matrix().T
            self._kept[role, mode] = np.pad(matrix, ((0, 0), (0, size - matrix.shape[1])))
        return self._kept[role, mode]

    def _fibre_count(self, mode: int) -> int:
        return math.prod(side or 0 for other, side in enumerate(self.shape) if other != mode)


def _inverse(rows: Array | None, basis: Array | None) -> Array | None:
    """None stands for the identity."""
    if rows is None:
        return None if basis is None else basis.T
    return np.linalg.pinv(rows.T if basis is None else rows.T @ basis)


def with_identities(parts: TuckerFactors, compress: Sequence[bool]) -> TuckerFactors:
    """Give an identity factor to each mode that should have a factor, and lacks one."""
    sides = zip(parts.factors, parts.core.shape, compress, strict=True)
    return TuckerFactors(
        parts.core, [np.eye(n) if f is None and wanted else f for f, n, wanted in sides]
    )
