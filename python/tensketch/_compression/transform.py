"""A block in orthonormal bases, with its core and its factors rounded to integers.

The bases are the block's own singular vectors, or cosines, which cost nothing to store. Since they
are orthonormal, the block's squared error is what the truncation lost plus what rounding the core
adds. Rounding a factor adds next to none, because the core is found after it.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from .. import _core
from .._base.types import Array, Shape
from .._numerics.dense_chain import dense_chain
from .._numerics.integer_code import decoded, encoded
from .._numerics.linalg import compressed, energy, multi_product, qr
from .._runtime.threads import run_parallel, thread_count
from .._solvers.sthosvd import allows_float32, least_rank, spectrum_within, tail_sums
from .._sources.memory.dense import DenseSource

LONGEST_LEARNED = 1024  # a longer mode takes cosines
# A core's entry is rounded up from this fraction of a step. Zeros are cheap, so it is above a half.
_ROUNDS_UP_FROM = 0.67
# A column's rounding error adds to the block's only where it leaves the factor's span. The rest
# blurs the core, which costs bits, and counts with this weight.
_BLURRING = 0.1
# A column is kept if its slice has this much energy for each of its entries, in squared steps.
_COLUMN_PRICE = 0.2
# A column of n entries has steps of at most 1 / (this × √n), which keeps the columns independent.
_COARSEST = 1.0
_SAMPLED_CELLS = 1 << 16
_LONGEST_COSINES = 256  # cosines of a longer mode are found by the FFT, and not by a product
_SLAB_CELLS = 1 << 17  # a block is rebuilt in slabs of about so many cells, which stay in the cache

Rows = Sequence[slice | Array]


class Basis(NamedTuple):
    """A factor for each mode, or None for cosines; and the block's coordinates in them."""

    factors: list[Array | None]
    core: Array


class Rounded(NamedTuple):
    """What is stored of a block's model."""

    shape: Shape
    factors: list[Array | None]  # integers, whose orthonormalised columns are the basis
    core: Array  # integers
    step: float
    shift: float  # a core's entry is step * (its integer + shift * its sign)

    def settings(self) -> dict[str, Any]:
        learned = [mode for mode, _ in compressed(self.factors)]
        return {"core": self.core.shape, "learned": learned, "step": self.step, "shift": self.shift}

    def codes(self) -> dict[str, bytes]:
        factors = {
            f"factor_{m}": encoded(f, may_be_smooth=True) for m, f in compressed(self.factors)
        }
        return {"core": encoded(self.core), **factors}

    @classmethod
    def read(
        cls, shape: Shape, settings: Mapping[str, Any], codes: Mapping[str, bytes]
    ) -> "Rounded":
        sides = tuple(settings["core"])
        factors = [
            decoded(codes[f"factor_{m}"], (shape[m], rank)) if m in settings["learned"] else None
            for m, rank in enumerate(sides)
        ]
        return cls(
            shape, factors, decoded(codes["core"], sides), settings["step"], settings["shift"]
        )

    def basis(self) -> Basis:
        return Basis(orthonormal(self.factors), dequantized(self.core, self.step, self.shift))


def dequantized(integers: Array, step: float, shift: float, dtype: DTypeLike = np.float64) -> Array:
    core = integers.astype(dtype)
    signs = np.clip(core, -abs(shift), abs(shift))
    (np.add if shift > 0 else np.subtract)(core, signs, out=core)
    core *= step
    return core


def orthonormal(integers: Sequence[Array | None]) -> list[Array | None]:
    return [None if f is None else qr(f / np.linalg.norm(f, axis=0))[0] for f in integers]


def _cosine_factor(side: int, rank: int) -> Array:
    factor = np.cos(np.outer(np.arange(side) + 0.5, np.arange(rank) * (math.pi / side)))
    return factor * np.sqrt(np.minimum(np.arange(rank) + 1, 2) / side)


def _cosines(array: Array, factors: Sequence[Array | None]) -> Array:
    sides = {mode: array.shape[mode] for mode, factor in enumerate(factors) if factor is None}
    if long := [mode for mode, side in sides.items() if side > _LONGEST_COSINES]:
        import scipy.fft

        array = scipy.fft.dctn(array, axes=long, norm="ortho")
    short = {m: _cosine_factor(n, n).astype(array.dtype) for m, n in sides.items() if m not in long}
    return dense_chain(array, short)


def projected(block: Array, factors: Sequence[Array | None]) -> Array:
    matrices = {m: np.ascontiguousarray(f, block.dtype) for m, f in compressed(factors)}
    return _cosines(dense_chain(block, matrices), factors)


def rebuilt(
    basis: Basis | None,
    shape: Shape,
    rows: Rows | None = None,
    finish: Callable[[Array, slice], Array] = lambda slab, _: slab,
    dtype: DTypeLike | None = None,
) -> Array:
    """Some slices of each mode, as a new array. No basis gives zeros.

    `finish` gets each slab, which it may spoil, and its place. It returns values of the `dtype`.
    """
    rows = rows or [slice(None)] * len(shape)
    basis = basis or Basis([np.zeros((side, 1)) for side in shape], np.zeros([1] * len(shape)))
    array, matrices = basis.core, list(basis.factors)
    for mode, (factor, chosen) in enumerate(zip(basis.factors, rows, strict=True)):
        if factor is None and shape[mode] > _LONGEST_COSINES:
            import scipy.fft

            array = scipy.fft.idct(array, n=shape[mode], axis=mode, norm="ortho")
            array = array[(slice(None),) * mode + (chosen,)]
        else:
            factor = _cosine_factor(shape[mode], array.shape[mode]) if factor is None else factor
            matrices[mode] = factor[chosen].astype(array.dtype, copy=False)
    sides = [n if f is None else len(f) for n, f in zip(array.shape, matrices, strict=True)]
    if math.prod(sides) <= _SLAB_CELLS:
        return finish(multi_product(array, matrices), slice(None))
    # The products that lengthen a later mode are left to the slabs.
    early = {m: f.T.copy() for m, f in compressed(matrices) if m == 0 or len(f) < f.shape[1]}
    late = [None if mode in early else matrix for mode, matrix in enumerate(matrices)]
    array, result = dense_chain(array, early), np.empty(sides, dtype or array.dtype)
    step = max(_SLAB_CELLS // math.prod(sides[1:]), 1)

    def fill(number: int) -> None:
        at = slice(number * step, (number + 1) * step)
        result[at] = finish(multi_product(array[at], late), at)

    run_parallel(fill, -(-sides[0] // step))
    return result


def learned_basis(block: Array, loss: float) -> Basis:
    """ST-HOSVD that loses at most about so much energy. It turns even the modes that stay whole."""
    source = DenseSource(block)
    modes = [mode for mode, side in enumerate(block.shape) if side <= LONGEST_LEARNED]
    loss *= source.scale**2
    # Rounding errors only make the basis a little worse here, so float32 serves longer.
    is_rough = allows_float32(100 * loss, source.energy)
    factors: list[Array | None] = [None] * block.ndim
    for done, mode in enumerate(modes):
        values, vectors = spectrum_within(source, factors, mode, loss, is_rough)
        tails = tail_sums(values)
        rank = int(least_rank(tails, loss / (len(modes) - done)))
        factors[mode] = np.ascontiguousarray(vectors[:, :rank], np.float32 if is_rough else float)
        loss -= tails[rank - 1]
    core = source.project(factors) / source.scale if modes else block
    return Basis(factors, _cosines(core, factors))


def cosine_basis(block: Array) -> Basis:
    factors: list[Array | None] = [None] * block.ndim
    return Basis(factors, _cosines(block, factors))


def slice_sums(array: Array) -> list[Array]:
    axes = list(range(array.ndim))
    return [np.einsum(array, axes, [axis]) for axis in axes]


def rounded_factors(basis: Basis, step: float) -> tuple[list[Array | None], Shape]:
    """The factors as integers, for a core that is rounded to `step`; and that core's shape."""
    squares = np.square(basis.core / step)
    norms = list(map(np.sqrt, slice_sums(squares)))
    # An entry under one step saves about as much error as its bits cost.
    gains = slice_sums(np.maximum(squares - _ROUNDS_UP_FROM**2, 0, out=squares))
    factors: list[Array | None] = []
    sides = []
    for factor, norm, gain in zip(basis.factors, norms, gains, strict=True):
        price = 0 if factor is None else _COLUMN_PRICE * len(factor)
        sides.append(rank := int(np.argmax(np.cumsum(gain - price))) + 1)
        if factor is not None:
            weight = math.sqrt(1 - (1 - _BLURRING) * rank / len(factor))
            scales = np.clip(weight * norm[:rank], _COARSEST * math.sqrt(len(factor)), 2.0**50)
            factor = np.rint(factor[:, :rank] * scales).astype(np.int64)
        factors.append(factor)
    return factors, tuple(sides)


def rounded_core(core: Array, step: float, is_wanted: bool = True) -> tuple[Array, float, float]:
    """The integers if they are wanted, their best shift, and the energy that the rounding adds."""
    integers, live, excess, squares = _core.round_to_steps(
        core.ravel(), step, _ROUNDS_UP_FROM, is_wanted, thread_count()
    )
    shift = round(excess / max(live, 1), 4)
    return (
        integers.reshape(core.shape if is_wanted else 0),
        shift,
        (squares - live * shift**2) * step**2,
    )


def step_within(core: Array, allowed: float, others: float = 0.0) -> float:
    """About the largest step at which rounding it and so many other numbers adds `allowed`."""
    stride = core.size // _SAMPLED_CELLS
    sample = core.ravel()
    if stride > 1:  # multiples of the golden ratio fall in step with no axis
        places = np.arange(_SAMPLED_CELLS)
        turns = places * 0.6180339887
        sample = sample[places * stride + ((turns - np.floor(turns)) * stride).astype(np.int64)]

    def ratio(step: float) -> float:
        added = rounded_core(sample, step, False)[2] * core.size / sample.size
        return (added + others * step**2 / 12) / allowed

    return solved(ratio, math.sqrt(12 * allowed / core.size), 0.002, 12)


def solved(ratio_at: Callable[[float], float], step: float, tolerance: float, tries: int) -> float:
    """A step at which a rising ratio is just under 1, by secants of the logarithms.

    It is the last that was tried with a ratio of at most 1, or else a smaller one than any tried.
    """
    low, high, slope, last = 0.0, math.inf, 1.5, None
    for _ in range(tries):
        ratio = max(ratio_at(step), 1e-6)
        low, high = (step, high) if ratio <= 1 else (low, step)
        if 1 - tolerance <= ratio <= 1 or high < low * (1 + tolerance / 4):
            break
        if last is not None:
            slope = min(max(math.log(ratio / last[1]) / math.log(step / last[0]), 0.3), 4)
        last = step, ratio
        step *= min(max(((1 - tolerance / 2) / ratio) ** (1 / slope), 1 / 16), 16)
        if not low < step < high:
            step = math.sqrt(low * high)
    return low or step


class Rounding:
    """A block's factors, rounded to suit about one step, and its core in their basis."""

    def __init__(self, block: Array, basis: Basis, step: float) -> None:
        self._shape = block.shape
        self._factors, sides = rounded_factors(basis, step)
        has_factors = any(factor is not None for factor in self._factors)
        core = projected(block, orthonormal(self._factors)) if has_factors else basis.core
        self.core = np.ascontiguousarray(core[tuple(map(slice, sides))])
        self.lost = max(energy(block) - energy(self.core), 0.0)

    def at(self, step: float) -> Rounded:
        integers, shift, _ = rounded_core(self.core, step)
        return Rounded(self._shape, self._factors, integers, step, shift)
