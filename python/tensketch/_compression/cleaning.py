"""Taking a block's gaps and spikes out of the way, so that its model spends nothing on them."""

import math

import numpy as np

from .._base.types import Array
from .._numerics.linalg import energy, multi_product, transposed
from .transform import Basis, learned_basis, projected, rebuilt


class _Tuning:
    sampled_cells = 1 << 14
    # A spike lies so many times as far from the median as nearly all cells, and as all its
    # neighbours.
    spike_ratio = 8
    # A fill value takes more than this fraction of the cells.
    least_filled = 1 / 512
    # The gaps are refilled from a model in rounds, between which the noise falls by this ratio.
    noise_ratio, most_rounds, steps_per_round = 1.45, 24, 4
    # A block that shrinks gets up to so many times the rounds. A step costs as much as so many
    # cells.
    most_effort, step_cells = 5, 1 << 14


def without_repeats(gaps: Array) -> Array:
    """With length 1 in each mode along which the mask does not change, as land does not in time."""
    for mode in range(gaps.ndim):
        first = gaps[(slice(None),) * mode + (slice(1),)]
        if (gaps == first).all():
            gaps = first
    return gaps


def fill_value(values: Array, gaps: Array | None, tolerance: float) -> Array | None:
    """A value that many cells share, further from all others than those are from each other.

    Land is often written as 0, -9999 or 1e20, with nothing to declare it.
    """
    stride = values.size // _Tuning.sampled_cells | 1
    sample = values.ravel()[::stride]
    if gaps is not None:
        sample = sample[~np.broadcast_to(gaps, values.shape).flat[::stride]]
    found, counts = np.unique(sample, return_counts=True)
    if len(found) < 3 or found.dtype.itemsize > 8:
        return None
    halves = found.astype(np.float64) / 2  # whose differences cannot overflow
    for end, near, far in ((0, 1, -1), (-1, -2, 0)):
        jump, spread = abs(halves[end] - halves[near]), abs(halves[near] - halves[far])
        is_common = counts[end] > max(_Tuning.least_filled * len(sample), _Tuning.spike_ratio)
        if is_common and jump > max(spread, _Tuning.spike_ratio * tolerance):
            return found[[end]]
    return None


def remove_spikes(
    block: Array, gaps: Array | None, known: Array, ends: tuple[float, float], tolerance: float
) -> Array:
    """Gives lone cells far from all others their neighbours' mean; returns their places.

    `known` has the cells that are not gaps, and `ends` the least and the largest of those.
    """
    sample = np.sort(known.ravel()[:: known.size // _Tuning.sampled_cells | 1])
    low, middle, high = (float(sample[round(q * (len(sample) - 1))]) for q in (0.01, 0.5, 0.99))
    reach = _Tuning.spike_ratio * max(high - middle, middle - low, tolerance)
    if middle - reach <= ends[0] and ends[1] <= middle + reach:
        return np.zeros(0, np.intp)
    places = np.flatnonzero((block > middle + reach) | (block < middle - reach))
    if gaps is not None:
        places = places[~np.broadcast_to(gaps, block.shape).flat[places]]
    coords = np.unravel_index(places, block.shape)
    farthest, sums, counts = np.zeros((3, len(places)))
    for mode, side in enumerate(block.shape):
        for move in (-1, 1):
            at = (*coords[:mode], np.clip(coords[mode] + move, 0, side - 1), *coords[mode + 1 :])
            is_other = at[mode] != coords[mode]
            if gaps is not None:
                is_other &= ~np.broadcast_to(gaps, block.shape)[at]
            nearby = np.where(is_other, block[at] - middle, 0)
            farthest = np.maximum(farthest, np.abs(nearby))
            sums, counts = sums + nearby, counts + is_other
    is_lone = np.abs(block[coords] - middle) / _Tuning.spike_ratio > farthest
    block.ravel()[places[is_lone]] = middle + sums[is_lone] / np.maximum(counts[is_lone], 1)
    return places[is_lone]


def _halved(array: Array, axes: list[int]) -> Array:
    for axis in axes:
        array = np.add.reduceat(array, np.arange(0, array.shape[axis], 2), axis)
    return array


def _doubled(array: Array, axis: int, side: int) -> Array:
    """Linear interpolation, from the centres of pairs of cells to the cells."""
    places = np.arange(side)
    others = np.clip(places // 2 + 2 * (places % 2) - 1, 0, array.shape[axis] - 1)
    return 0.75 * array.take(places // 2, axis) + 0.25 * array.take(others, axis)


def _interpolated(sums: Array, counts: Array) -> Array:
    """sums / counts, and where a count is 0 the same from a grid half as fine.

    It mixes cells only along the modes in which the counts change, so the other modes keep their
    ranks.
    """
    means = sums / np.maximum(counts, 1)
    axes = [axis for axis, side in enumerate(counts.shape) if side > 1]
    if counts.all():
        return means
    coarse = _interpolated(_halved(sums, axes), _halved(counts, axes))
    for axis in axes:
        coarse = _doubled(coarse, axis, sums.shape[axis])
    return np.where(counts > 0, means, coarse)


def _with_neighbours(array: Array) -> Array:
    """Each cell, plus three quarters of each neighbour along every axis."""
    for axis in range(array.ndim):
        lines, array = np.swapaxes(array * np.float32(0.75), 0, axis), array.copy()
        np.swapaxes(array, 0, axis)[1:] += lines[:-1]
        np.swapaxes(array, 0, axis)[:-1] += lines[1:]
    return array


def fill_gaps(block: Array, gaps: Array, tolerance: float) -> None:
    """Writes values into the gaps that make the core cheap to code, for a block that is centred.

    After a smooth first guess, it takes the noise that the gaps cause out of the core with a Wiener
    filter, and copies the result into the gaps, with momentum. The level of that noise falls from
    the block's own spread to the tolerance of a cell.
    """
    np.copyto(block, 0, where=gaps)
    spread = math.sqrt(energy(block) / block.size)
    if spread <= tolerance / 4:
        return
    work: Array = (block / spread).astype(np.float32 if tolerance > 1e-5 * spread else np.float64)
    last = min(tolerance / spread, 1)
    # A mode along which the gaps do not change is compressed once, which pays for more steps.
    steady: list[Array | None] = [None] * block.ndim
    if 1 in gaps.shape:
        found = learned_basis(work, (0.03 * last) ** 2 * block.size).factors
        steady = [f if side == 1 else None for f, side in zip(found, gaps.shape, strict=True)]
        work = multi_product(work, transposed(steady)).astype(work.dtype)
    effort = min(
        max(math.isqrt(block.size // (work.size + _Tuning.step_cells)), 1), _Tuning.most_effort
    )
    work = _interpolated(work, (~gaps).astype(work.dtype))
    rounds = min(max(math.ceil(-math.log(last, _Tuning.noise_ratio)), 2), _Tuning.most_rounds)
    before, number = work, 0
    for noise in np.geomspace(1, last, rounds * effort).tolist():
        factors = learned_basis(work, (0.1 * noise) ** 2 * block.size).factors
        for _ in range(_Tuning.steps_per_round + 2 * (effort - 1)):
            core = projected(work, factors)
            variances = _with_neighbours(np.square(core))
            core *= variances / (variances + 2.5**core.ndim * noise**2)
            fitted = rebuilt(Basis(factors, core), work.shape)
            moved = fitted + number / (number + 3) * (fitted - before)
            work, before, number = np.where(gaps, moved, work), fitted, number + 1
    np.copyto(block, multi_product(work, steady) * np.float64(spread), where=gaps)
