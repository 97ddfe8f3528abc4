"""A mean, and a shrunken offset for each slice: x ≈ mean + Σₙ offsets[n][iₙ]."""

from typing import NamedTuple

import numpy as np

from ..._base.types import Array
from ..._models.cp.algebra import Kruskal
from ..._sources.memory.observed import Block, Observations

_ROUNDS = 8
# The shrinkage, as a number of imagined observations of zero in each slice.
_FIRST_PRIOR, _MOST_PRIOR = 1.0, 1e9


class Offsets(NamedTuple):
    """At the source's scale, and on its slices."""

    mean: float
    offsets: list[Array]

    def predict(self, ids: list[Array]) -> Array:
        total = np.full(len(ids[0]), self.mean)
        for offsets, column in zip(self.offsets, ids, strict=True):
            total += offsets[column]
        return total

    def terms(self, source: Observations) -> Kruskal:
        """On all the slices, with a term for each mode. The first holds the mean too."""
        factors = [np.ones((side, len(source.shape))) for side in source.shape]
        for mode, offsets in enumerate(self.offsets):
            factors[mode][:, mode] = 0
            factors[mode][source.slices(mode), mode] = offsets
        factors[0][:, 0] += self.mean
        return Kruskal(np.ones(len(factors)), factors)


def fit_offsets(source: Observations) -> Offsets:
    """Backfitting, with each mode's shrinkage found by empirical Bayes.

    Slice i has nᵢ observations, whose residuals without its offset sum to sᵢ, and the offset
    sᵢ / (nᵢ + k). Here k = σ² / τ², the variance of the noise over that of the offsets, and
    τ² = Σ offsetᵢ² / d with d = Σ nᵢ / (nᵢ + k), the number of offsets that the data determines.
    """
    mean = source.total(lambda block: block.values.sum()) / source.count
    fit = Offsets(mean, [np.zeros(extent) for extent in source.extents])
    priors, determined = np.full(len(source.shape), _FIRST_PRIOR), np.zeros(len(source.shape))

    def residuals(block: Block) -> Array:
        return block.values - fit.predict(block.ids)

    for _ in range(_ROUNDS):
        squares = source.total(lambda block: np.square(residuals(block)).sum())
        noise = squares / max(source.count - 1 - determined.sum(), 1.0)
        for mode, old in enumerate(fit.offsets):
            counts = source.counts(mode)
            sums = source.slice_sums(mode, residuals) + counts * old
            for _ in range(_ROUNDS):
                shares = 1 / (counts + priors[mode])
                mean_move = (sums @ shares) / (counts @ shares)  # which centres the offsets
                offsets = (sums - counts * mean_move) * shares
                determined[mode], size = counts @ shares, offsets @ offsets
                wanted = noise * determined[mode] / size if size > 1e-200 else _MOST_PRIOR
                priors[mode] = min(max(wanted, 1e-12), _MOST_PRIOR)
            fit.offsets[mode] = offsets
            fit = Offsets(fit.mean + float(mean_move), fit.offsets)
    return fit
