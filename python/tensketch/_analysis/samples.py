"""Tensors of some of the slices of one mode, for halves and for draws with replacement."""

from typing import Any, NamedTuple

import numpy as np

from .._base.types import Array
from .._data.labels.labelling import Labelling
from .._data.observed import Observed, weights_of
from .._data.sparse_tensor import SparseTensor
from .._runtime.random import Random
from .._sources.adapt import Prepared, as_listed

# Fits of data with more numbers run one after another, each on all the threads.
SMALL_NUMBERS = 1 << 21

# How often the samples are split in two, and the fewest that a half may have.
_SPLITS, _LEAST_HALF = 5, 4


class Halves(NamedTuple):
    """Random splits of the samples. The halves 2n and 2n + 1 are those of one split."""

    x: Any
    mode: int
    samples: Array  # the slices that are not empty
    names: tuple[str, ...] | None
    random: Random

    def number(self, rank: int) -> int:
        """Halves that have no more samples than the rank may well lack a true component."""
        return 2 * _SPLITS * (len(self.samples) // 2 >= max(rank + 1, _LEAST_HALF))

    def tensor(self, number: int) -> Prepared:
        order = np.argsort(self.random.child(number // 2).uniform(len(self.samples)))
        picks = np.sort(self.samples[order[number % 2 :: 2]])
        return resampled(self.x, self.mode, picks, self.names)


def in_memory(data: Prepared) -> Any:
    """An array, a SparseTensor or an Observed. A stream is read once more."""
    return data.tensor if data.is_in_memory else as_listed(data.tensor)


def resampled(x: Any, mode: int, picks: Array, names: tuple[str, ...] | None) -> Prepared:
    """Its slice n is slice `picks[n]` of `x`. Constraints may go by the `names` of the modes."""
    if isinstance(x, np.ndarray):
        taken = Prepared(x.take(picks, mode), is_shared=True)
        taken.source().labelling = Labelling(names)
        return taken
    coords, order = np.array(x.coords), np.argsort(picks, kind="stable")
    times = np.bincount(picks, minlength=x.shape[mode])
    copies = times[coords[mode]]
    entries = np.repeat(np.arange(x.nnz), copies)
    turns = np.arange(len(entries)) - (np.cumsum(copies) - copies)[entries]
    coords = coords[:, entries]
    coords[mode] = order[(np.cumsum(times) - times)[coords[mode]] + turns]
    shape = (*x.shape[:mode], len(picks), *x.shape[mode + 1 :])
    if isinstance(x, SparseTensor):
        return Prepared(SparseTensor(coords, x.values[entries], shape, mode_names=names))
    weights = None if (own := weights_of(x)) is None else own[entries]
    return Prepared(Observed(coords, x.values[entries], shape, weights=weights, mode_names=names))
