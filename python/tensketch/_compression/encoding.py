"""The smallest code of one block that meets a bound. Every code is decoded and measured."""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from .. import _core
from .._base.checks import as_plain
from .._base.types import Array, Shape
from .._numerics.integer_code import encoded
from .._numerics.linalg import compressed, energy, unit_scale
from .._runtime.threads import thread_count
from .._solvers.sthosvd import allows_float32
from .block import Block, deflated, in_units, stored_mask, stored_spikes
from .cleaning import fill_gaps, fill_value, remove_spikes, without_repeats
from .transform import (
    Basis,
    Rounded,
    Rounding,
    cosine_basis,
    dequantized,
    learned_basis,
    rebuilt,
    rounded_core,
    solved,
    step_within,
)

# Truncation may lose this fraction of the root mean square error, or of the bound on a cell.
# Rounding spends error better, so truncation is only there to save time.
_TRUNCATED, _TRUNCATED_OF_BOUND = 0.2, 0.04
# Truncation and the rounding of the factors may together take this fraction of the squared error.
_MOST_LOST = 0.85
# Another machine's sums may rebuild a cell otherwise by this fraction of the block's largest value.
_SUMS_DIFFER = 2.0**-40
# Under a bound on every cell, the core's step is sought from so many bounds, by this ratio.
_FIRST_STEP, _STEP_RATIO, _MOST_STEPS = 3.6, 1.2, 6
# A bit less in the core's code adds about this much energy to its error, in squared steps.
_ENERGY_PER_BIT = 0.13
_SAMPLED_CELLS = 1 << 16
_FAR_LARGER = 8  # a code is given up if a small sample makes it so many times as large as the best
# Cosines are tried too if the learned factors take more than this fraction of the bytes.
_COSTLY_FACTORS = 0.3
# A block has peaks if corrections of under 1 in 64 cells take more than a fifth of its bytes.
_PEAK_CELLS, _COSTLY_PEAKS = 1 / 64, 0.2


class Bound(NamedTuple):
    """In the data's units: on every cell's error, or on their root mean square."""

    size: float
    is_on_every_cell: bool


class Encoded(NamedTuple):
    block: Block
    rms_error: float  # over the cells that are not gaps
    max_error: float
    has_peaks: bool = False  # whether corrections of a few places take many of the bytes


def encoded_block(values: Array, gaps: Array | None, bound: Bound) -> Encoded:
    """`values` is contiguous, and finite even in the gaps."""
    gaps = None if gaps is None else without_repeats(gaps)
    found: Encoded | None
    if gaps is not None and gaps.all():
        found = Encoded(Block({"offset": 0, "range": (0, 0), "scale": 1}, {}), 0.0, 0.0)
    elif (fill := fill_value(values, gaps, bound.size)) is not None:
        found = _around_fill(values, gaps, bound, fill)
    else:
        found = min(_Encoder(values, gaps, bound).codes(), key=_size, default=None)
    if found is None or _size(found) > 0.7 * _sampled_size(values, deflated, _size(found)):
        exact = Encoded(Block({}, {"exact": deflated(values)}), 0.0, 0.0)
        found = exact if found is None or _size(exact) <= _size(found) else found
    return found._replace(block=found.block.joined(stored_mask("gaps", gaps)))


def _around_fill(values: Array, gaps: Array | None, bound: Bound, fill: Array) -> Encoded | None:
    """The cells with the fill value are gaps to the model, and come back exactly."""
    known = np.broadcast_to(True if gaps is None else ~gaps, values.shape)
    filled = (values == fill) & known
    left_out = filled | ~known
    share = math.sqrt(1 - np.count_nonzero(filled) / np.count_nonzero(known))
    own = bound if bound.is_on_every_cell else Bound(bound.size / share, False)
    rest = np.where(left_out, values.dtype.type(0), values)
    found = min(_Encoder(rest, without_repeats(left_out), own).codes(), key=_size, default=None)
    if found is None:
        return None
    parts = stored_mask("filled", without_repeats(filled)).joined(
        Block({}, {"fill": deflated(fill)})
    )
    return found._replace(block=found.block.joined(parts), rms_error=found.rms_error * share)


def _size(code: Encoded) -> int:
    return code.block.nbytes


def _sampled_rows(shape: Shape, cells: int = _SAMPLED_CELLS) -> list[slice]:
    """Evenly spaced slices of each mode. The first stays whole, as differences run along it."""
    strides, first = [1] * len(shape), min(len(shape) - 1, 1)
    while math.prod(sides := [n // k for n, k in zip(shape, strides, strict=True)]) > cells:
        if (longest := max(sides[first:])) < 4:
            break
        mode = sides.index(longest, first)
        strides[mode] += 1 + strides[mode] // 4
    return [slice(stride // 2, None, stride) for stride in strides]


def _sampled_size(array: Array, code: Callable[[Array], bytes], rival: float = math.inf) -> float:
    """A small sample is enough to show that a code is far larger than its rival."""
    for cells in (_SAMPLED_CELLS // 16, _SAMPLED_CELLS)[rival == math.inf :]:
        sample = array[tuple(_sampled_rows(array.shape, cells))]
        size = len(code(sample)) * array.size / sample.size
        if size > _FAR_LARGER * rival or sample.size == array.size:
            break
    return size


class _Encoder:
    """Works on the block scaled to about 1 and centred, with no spikes and its gaps filled."""

    def __init__(self, values: Array, gaps: Array | None, bound: Bound) -> None:
        self._values, self._gaps, self._is_on_every_cell = values, gaps, bound.is_on_every_cell
        block = values.astype(np.float64)
        known = values if gaps is None else values[~np.broadcast_to(gaps, block.shape)]
        low, high = float(known.min()), float(known.max())
        with np.errstate(over="ignore"):
            self._spikes = remove_spikes(block, gaps, known, (low, high), bound.size)
        known = block if gaps is None else block[~np.broadcast_to(gaps, block.shape)]
        if len(self._spikes):
            low, high = float(known.min()), float(known.max())
        self._count, self._largest = known.size, max(-low, high)
        self._scale = scale = 1.0 if 1e-6 < self._largest < 1e9 else unit_scale(self._largest)
        if scale != 1:
            block *= scale
            known = known if gaps is None else known * scale
        offset = min(max(float(known.mean()), low * scale), high * scale)
        block -= offset
        self._bound, self._spread = min(bound.size * scale, 1e30), high * scale - low * scale
        self._settings = {"offset": offset, "range": (low * scale, high * scale), "scale": scale}
        self._tolerance = self._tolerance_before_casting()
        if gaps is not None and self._tolerance > 0:
            fill_gaps(block, gaps, self._tolerance)
        # Every code is measured in float64, so a wide bound may be sought in float32.
        allowed = (30 if bound.is_on_every_cell else 0.3) * max(self._tolerance, 0)
        self._energy = energy(block)
        is_rough = allows_float32(allowed**2 * self._count, self._energy)
        self._block, self._work = block, block.astype(np.float32) if is_rough else block

    def codes(self) -> Iterator[Encoded]:
        """Those that are worth a try, if they meet the bound."""
        if self._values.dtype.itemsize > 8 or (
            self._values.dtype.kind != "f" and self._largest >= 2**52
        ):
            return  # float64 does not hold these values
        if self._spread == 0 or self._is_near_its_mean():
            yield from self._with_model(None, 0.0)
            return
        if self._tolerance <= 0:
            return
        loss = _TRUNCATED_OF_BOUND if self._is_on_every_cell else _TRUNCATED
        best, factor_bytes = math.inf, math.inf
        if self._block.ndim > 1:
            basis = learned_basis(self._work, (loss * self._tolerance) ** 2 * self._count)
            for code in self._transformed(basis):
                best, codes = _size(code), code.block.codes
                factor_bytes = sum(len(codes[name]) for name in codes if "factor" in name)
                yield code
        if factor_bytes >= _COSTLY_FACTORS * best:
            for code in self._transformed(cosine_basis(self._work), best):
                best = min(best, _size(code))
                yield code
        yield from self._untransformed(best)

    def _is_near_its_mean(self) -> bool:
        if self._is_on_every_cell:
            return self._spread <= self._tolerance
        return self._energy <= max(self._tolerance, 0) ** 2 * self._count

    def _tolerance_before_casting(self) -> float:
        """The error that float64 values may have, if it is to be the bound in the data's type."""
        bound, dtype, largest = self._bound, self._values.dtype, self._largest * self._scale
        if dtype.kind == "f":
            half_ulp = float(np.finfo(dtype).eps) * largest / 2
            half_ulp = max(half_ulp, float(np.finfo(dtype).smallest_subnormal) * self._scale)
            # The data's own value is of that type too, so casting at most doubles an error.
            bound = max(bound - half_ulp, bound / 2) if self._is_on_every_cell else bound
        elif self._is_on_every_cell:
            bound = (math.floor(bound / self._scale) + 0.5) * self._scale
        else:
            bound = _deviation_before_rounding(bound / self._scale) * self._scale
        return bound - _SUMS_DIFFER * self._spread - 2.0**-51 * largest

    def _transformed(self, basis: Basis, rival: float = math.inf) -> Iterator[Encoded]:
        budget = self._tolerance**2 * self._count
        if self._is_on_every_cell:
            step = self._best_step(basis)
        else:
            entries = sum(f.size * (1 - f.shape[1] / len(f)) for _, f in compressed(basis.factors))
            left = max(budget - self._lost(basis.core), budget / 2)
            step = step_within(basis.core, left, entries / 2)
        if rival < math.inf and _core_size(basis.core, step) > 1.2 * rival:
            return
        rounding = Rounding(self._work, basis, step)
        if self._is_on_every_cell:
            yield from self._with_model(rounding.at(step), 2 * self._tolerance)
            return
        for _ in range(_MOST_STEPS):
            # At a low rank the factors outnumber the core, and their rounding may spend everything.
            if rounding.lost < _MOST_LOST * budget:
                break
            step *= _MOST_LOST * math.sqrt(budget / rounding.lost)
            rounding = Rounding(self._work, basis, step)
        step = step_within(rounding.core, max(budget - rounding.lost, budget / 8))
        if self._gaps is None and self._values.dtype.kind == "f" and rounding.lost < budget:
            # Here the core alone tells the error, which saves rebuilding the block again and again.
            left = budget - rounding.lost
            step = solved(lambda s: rounded_core(rounding.core, s, False)[2] / left, step, 0.004, 4)
        yield from self._tightest(lambda s: self._rebuilt(rounding.at(s), 0.0), step)

    def _untransformed(self, rival: float) -> Iterator[Encoded]:
        """Rounding each cell by itself suits noise, and data with few distinct values."""
        is_integer = self._values.dtype.kind != "f"
        step = self._tolerance * (2 if self._is_on_every_cell else math.sqrt(12))
        step = max(round(step / self._scale), 1) * self._scale if is_integer else step
        step = min(step, 2 * self._tolerance) if self._is_on_every_cell else step

        def code(sample: Array) -> bytes:
            return encoded(np.rint(sample / step).astype(np.int64), may_be_smooth=True)

        if _sampled_size(self._block, code, rival) > 1.05 * rival:
            return
        if self._is_on_every_cell:
            yield from self._with_model(None, step)
        else:
            yield from self._tightest(lambda s: self._rebuilt(None, s), step)

    def _lost(self, core: Array) -> float:
        return max(self._energy - energy(core), 0.0)

    def _best_step(self, basis: Basis) -> float:
        """The step at which the model and the residual together take the fewest bytes."""
        shape, rows = self._block.shape, _sampled_rows(self._block.shape)
        sample = self._block[tuple(rows)]
        gaps = None if self._gaps is None else np.broadcast_to(self._gaps, shape)[tuple(rows)]
        entries = sum(factor.size for _, factor in compressed(basis.factors))

        def trial(step: float) -> tuple[float, float]:
            """The energy that rounding adds to the core; the bits of the residual and factors."""
            integers, shift, added = rounded_core(basis.core, step)
            core = dequantized(integers, step, shift, basis.core.dtype)
            misses = sample - rebuilt(Basis(basis.factors, core), shape, rows)
            residual = len(encoded(self._residual(misses, gaps, 2 * self._tolerance)))
            bits = 8 * residual * self._block.size / sample.size
            return added, bits - entries / 2 * math.log2(step)

        step = first = _FIRST_STEP * self._tolerance
        added, bits = trial(step)
        for ratio in (_STEP_RATIO, 1 / _STEP_RATIO):
            for _ in range(_MOST_STEPS):
                new_added, new_bits = trial(step * ratio)
                saved = (new_added - added) / (_ENERGY_PER_BIT * step**2 * ratio)
                if new_bits - bits >= saved - 0.2 * abs(saved):
                    break
                step, added, bits = step * ratio, new_added, new_bits
            if step != first:
                break
        return step

    @staticmethod
    def _residual(misses: Array, gaps: Array | None, step: float) -> Array:
        misses /= step
        if gaps is not None:
            np.copyto(misses, 0, where=gaps)
        return np.rint(misses, out=misses).astype(np.int64)

    def _rebuilt(self, model: Rounded | None, residual_step: float) -> "_Trial":
        shape, dtype = self._block.shape, self._values.dtype
        residual = np.empty(shape, np.int64) if residual_step else None

        def finish(slab: Array, at: slice) -> Array:
            if residual is not None:
                gaps = None if self._gaps is None else np.broadcast_to(self._gaps, shape)[at]
                residual[at] = self._residual(self._block[at] - slab, gaps, residual_step)
                slab += residual[at] * residual_step
            return in_units(slab, self._settings, dtype)

        values = rebuilt(None if model is None else model.basis(), shape, None, finish, dtype)
        return _Trial(model, residual, residual_step, *self._errors(values))

    def _errors(self, values: Array) -> tuple[float, float]:
        """The root mean square and the largest error of what a reader would get, at the scale."""
        values.flat[self._spikes] = self._values.flat[self._spikes]
        if self._gaps is not None:
            np.copyto(values, self._values, where=self._gaps)
        found, given = as_plain(values).ravel(), as_plain(self._values).ravel()
        largest, squares = _core.measure_differences(found, given, self._scale, thread_count())
        return math.sqrt(squares / self._count), largest

    def _tightest(self, trial_at: Callable[[float], "_Trial"], step: float) -> Iterator[Encoded]:
        """The code at about the largest step whose measured error is within the bound."""
        within: list[_Trial] = []

        def ratio(step: float) -> float:
            trial = trial_at(step)
            if trial.rms_error <= self._bound:
                within[:] = [trial]
            return (trial.rms_error / self._bound) ** 2

        solved(ratio, step, 0.02, 4 if self._block.size > _SAMPLED_CELLS else 12)
        for trial in within:
            yield from self._written(trial)

    def _with_model(self, model: Rounded | None, residual_step: float) -> Iterator[Encoded]:
        return self._written(self._rebuilt(model, residual_step))

    def _written(self, trial: "_Trial") -> Iterator[Encoded]:
        if not (trial.max_error if self._is_on_every_cell else trial.rms_error) <= self._bound:
            return
        settings: dict[str, Any] = dict(self._settings)
        codes = {}
        if trial.model is not None:
            settings, codes = settings | trial.model.settings(), trial.model.codes()
        if trial.residual is not None and trial.residual.any():
            settings["residual_step"] = trial.residual_step
            codes["residual"] = encoded(trial.residual, may_be_smooth=trial.model is None)
        block = Block(settings, codes).joined(
            stored_spikes(self._spikes, self._values.flat[self._spikes])
        )
        has_peaks = (
            trial.model is not None
            and trial.residual is not None
            and len(codes.get("residual", b"")) > _COSTLY_PEAKS * block.nbytes
            and np.count_nonzero(trial.residual) < _PEAK_CELLS * trial.residual.size
        )
        errors = trial.rms_error / self._scale, trial.max_error / self._scale
        yield Encoded(block, *errors, bool(has_peaks))


class _Trial(NamedTuple):
    model: Rounded | None
    residual: Array | None
    residual_step: float
    rms_error: float
    max_error: float


def _core_size(core: Array, step: float) -> float:
    return _sampled_size(core, lambda sample: encoded(rounded_core(sample, step)[0]))


def _deviation_before_rounding(rms: float) -> float:
    """The deviation of normal errors that have this root mean square once rounded to integers."""
    if rms**2 > 0.3:
        return math.sqrt(rms**2 - 1 / 12)
    from statistics import NormalDist

    return -0.5 / NormalDist().inv_cdf(max(rms**2 / 2, 1e-12))
