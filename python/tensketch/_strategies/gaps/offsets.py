"""What the slices' means and spreads say: offsets, a large level, and variables' units."""

import math
from typing import NamedTuple

import numpy as np

from ..._base.types import Array
from ..._models.cp.algebra import Kruskal
from ..._sources.memory.observed import Block, Observations, Predict, cp_values


class _Tuning:
    rounds = 8
    # The shrinkage, as a number of imagined observations of zero in each slice.
    first_prior, most_prior = 1.0, 1e9
    # A mean is a large level if it leaves under this fraction of the energy. The means of one
    # mode's slices are, if they leave under the second fraction both of the energy and of what the
    # mean does.
    left_by_mean, left_by_slices = 0.2, 0.03
    # A mode's spreads are judged only if its slices have so many observations, in the mean.
    enough_for_spreads = 20


class Offsets(NamedTuple):
    """x ≈ mean + Σₙ offsets[n][iₙ], at the source's scale and on its slices."""

    mean: float
    offsets: list[Array]

    def predict(self, ids: list[Array]) -> Array:
        total = np.full(len(ids[0]), self.mean)
        for offsets, column in zip(self.offsets, ids, strict=True):
            total += offsets[column]
        return total

    def terms(self) -> Kruskal:
        """A term for each mode. The first holds the mean too."""
        factors = [np.ones((len(offsets), len(self.offsets))) for offsets in self.offsets]
        for mode, offsets in enumerate(self.offsets):
            factors[mode][:, mode] = offsets
        factors[0][:, 0] += self.mean
        return Kruskal(np.ones(len(factors)), factors)


def fit_offsets(source: Observations) -> Offsets:
    """Backfitting, with each mode's shrinkage found by empirical Bayes.

    Slice i has nᵢ observations, whose residuals without its offset sum to sᵢ, and the offset
    sᵢ / (nᵢ + k). Here k = σ² / τ², the variance of the noise over that of the offsets, and
    τ² = Σ offsetᵢ² / d with d = Σ nᵢ / (nᵢ + k), the number of offsets that the data determines.
    """
    unit = source.mass / source.count  # the mean weight
    fit = Offsets(source.mean, [np.zeros(extent) for extent in source.extents])
    priors, determined = (
        np.full(len(source.shape), _Tuning.first_prior * unit),
        np.zeros(len(source.shape)),
    )

    def residuals(block: Block) -> Array:
        return block.values - fit.predict(block.ids)

    for _ in range(_Tuning.rounds):
        squares = source.squares(fit.predict)
        noise = squares / max(source.count - 1 - determined.sum(), 1.0)
        for mode, old in enumerate(fit.offsets):
            counts = source.counts(mode)
            sums = source.slice_sums(mode, residuals) + counts * old
            for _ in range(_Tuning.rounds):
                shares = 1 / (counts + priors[mode])
                mean_move = (sums @ shares) / (counts @ shares)  # which centres the offsets
                offsets = (sums - counts * mean_move) * shares
                determined[mode], size = counts @ shares, offsets @ offsets
                wanted = noise * determined[mode] / size if size > 1e-200 else math.inf
                priors[mode] = unit * min(max(wanted / unit, 1e-12), _Tuning.most_prior)
            fit.offsets[mode] = offsets
            fit = Offsets(fit.mean + float(mean_move), fit.offsets)
    return fit


class Level(NamedTuple):
    """One term: a constant, or a number for each slice of `mode`."""

    term: Kruskal
    mode: int | None
    predict: Predict


def _level(source: Observations, values: Array | float, mode: int | None) -> Level:
    factors = [np.ones((len(source.slices(m)), 1)) for m in range(len(source.shape))]
    factors[mode or 0][:, 0] = values
    return Level(Kruskal(np.ones(1), factors), mode, cp_values(np.ones(1), source.local(factors)))


def _slice_means(source: Observations, mode: int) -> Array:
    sums, counts = source.slice_sums(mode, lambda block: block.values), source.counts(mode)
    return np.divide(sums, counts, out=np.full(len(sums), source.mean), where=counts > 0)


def level_of(source: Observations, mode: int | None) -> Level:
    return _level(source, source.mean if mode is None else _slice_means(source, mode), mode)


def large_level(source: Observations, is_signed: bool) -> Level | None:
    """Unless `is_signed`, it leaves no value negative."""
    left = 1 - source.mean**2 * source.mass / source.energy
    modes = [m for m, extent in enumerate(source.extents) if 1 < extent <= source.count / 5]
    if is_signed and modes:
        kept = [_slice_means(source, m) ** 2 @ source.counts(m) for m in modes]
        kept = [
            source.rows(m).total(np.array([own]))[0] for m, own in zip(modes, kept, strict=True)
        ]
        if 1 - max(kept) / source.energy < _Tuning.left_by_slices * left and left > 1e-13:
            return level_of(source, modes[int(np.argmax(kept))])
    if left > _Tuning.left_by_mean:
        return None
    if is_signed:
        return level_of(source, None)
    return _level(source, source.least, None) if source.least > 0 else None


def slice_spreads(source: Observations, mode: int) -> Array:
    """Standard deviations. A slice that shows none gets the median."""
    counts, means = source.counts(mode), _slice_means(source, mode)
    squares = source.slice_sums(mode, lambda block: (block.values - means[block.ids[mode]]) ** 2)
    spreads = np.sqrt(squares / np.where(counts > 0, counts, 1))
    is_shown = (counts >= 5 * source.mass / source.count) & (spreads > 1e-12 * np.abs(means))
    if source.count < _Tuning.enough_for_spreads * len(counts) or not is_shown.any():
        return np.ones(len(counts))
    return np.where(is_shown, spreads / np.median(spreads[is_shown]), 1.0)
