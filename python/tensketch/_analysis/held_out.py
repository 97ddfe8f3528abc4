"""Cells that a study keeps from its fits, and how well a model predicts them.

Zeros are held out as often as other cells, since a model must predict those too. Where the cells
are few enough to list, the fit has gaps there. A sparser tensor only loses some of its non-zeros.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from .._base.types import Array
from .._data.observed import Observed, weights_of
from .._data.sparse_tensor import SparseTensor
from .._models.cp.model import CP
from .._numerics.linalg import energy
from .._numerics.row_kronecker import Sample
from .._runtime.random import Random
from .._sources.memory.cells import KnownCells
from .._sources.memory.held_out import Cells, like_the_gaps
from .._sources.protocol import Fibres
from ..losses import Loss, Poisson, Squares
from ..losses._loss import deviances

# A loss is summed in this many groups of entries, whose scatter gives its standard error.
GROUPS = 50


class _Tuning:
    # More folds are scored until this many entries, or whole fibres, have been held out.
    wanted_entries, wanted_fibres, most_folds = 5000, 300, 5
    # A rate is at least this share of the mean, or one event thought impossible would decide all.
    least_rate = 1e-3


# Of a larger dense tensor, only a sample of fibres is listed.
_MOST_CELLS = 1 << 22
# A sparse tensor's cells are listed if they are this few, or this few for each non-zero.
_FEW_CELLS, _CELLS_PER_ENTRY = 1 << 16, 4


class Losses(NamedTuple):
    """Sums over each group of held-out cells, for data divided by its largest magnitude."""

    squares: Array
    deviance: Array  # zeros if the loss is squares


class Fold(NamedTuple):
    train: Observed | SparseTensor
    test: Observed
    unit: float  # the largest magnitude in the data
    zero_share: float = 0.0  # of a sparse tensor's zeros, the share that counts as held out
    cells: float = 0.0  # in such a tensor's non-empty slices
    fibres: Array | None = None  # of each test entry, if whole fibres were held out

    @property
    def energy(self) -> float:
        return (self.test.norm() / self.unit) ** 2

    def training_loss(self, model: CP) -> float:
        """The squared relative error on the observations that the fold's own fits see."""
        x = np.divide(self.train.values, self.unit, dtype=np.float64)
        left = x - np.divide(model.at(self.train.coords), self.unit, dtype=np.float64)
        roots = 1.0 if (weights := weights_of(self.train)) is None else np.sqrt(weights)
        return energy(left * roots) / (energy(x * roots) or 1.0)

    def losses_of(self, model: CP, loss: Loss) -> Losses:
        # A sparse fit took the held-out non-zeros for zeros, and so came out smaller.
        factor = 1 / (1 - self.zero_share) / self.unit
        predicted = model.at(self.test.coords).astype(np.float64) * factor
        if not self.zero_share:
            return self._losses(predicted, 0.0, 0.0, loss)
        # A sum over the zeros is the sum over all cells less that over the non-zeros.
        stored = np.concatenate([predicted, model.at(self.train.coords) * np.float64(factor)])
        sums = [f.sum(axis=0, dtype=np.float64) for f in model.factors]
        total = float(model.weights.astype(np.float64) * factor @ math.prod(sums))
        squares = (model.norm() * factor) ** 2 - stored @ stored
        return self._losses(predicted, squares, total - stored.sum(), loss)

    def losses_of_mean(self, loss: Loss) -> Losses:
        mean, zeros = self._mean(), max(self.cells - self.train.nnz - self.test.nnz, 0.0)
        return self._losses(np.full(self.test.nnz, mean), zeros * mean**2, zeros * mean, loss)

    def _mean(self) -> float:
        x = np.divide(self.train.values, self.unit, dtype=np.float64)
        if self.cells:
            return float(x.sum()) / (self.cells * (1 - self.zero_share))
        return float(np.average(x, weights=weights_of(self.train)))

    def _losses(self, m: Array, zero_squares: float, zero_sum: float, loss: Loss) -> Losses:
        from scipy.special import kl_div

        x = np.divide(self.test.values, self.unit, dtype=np.float64)
        units = np.arange(len(x)) if self.fibres is None else self.fibres
        groups, share = units % GROUPS, self.zero_share / GROUPS
        weights = 1.0 if self.test.weights is None else self.test.weights
        squares = np.bincount(groups, weights * (x - m) ** 2, GROUPS) + share * max(zero_squares, 0)
        if type(loss) is Squares:
            return Losses(squares, np.zeros(GROUPS))
        if loss.lower == 0:
            m = np.maximum(m, _Tuning.least_rate * self._mean())
        if type(loss) is Poisson:  # 2 (x log(x / m) − x + m), which at a zero is 2 m
            terms = 2 * kl_div(x, m)
        else:
            terms = deviances(loss, x * self.unit, loss.link(m * self.unit))
        return Losses(squares, np.bincount(groups, weights * terms, GROUPS) + 2 * share * zero_sum)


def folds_of(
    tensor: Any, source: Any, share: float, random: Random, loss: Loss, along: int | None = None
) -> list[Fold]:
    """Each holds out another part, shaped like any gaps. `source` is that of `tensor`.

    With `along`, the parts are whole fibres along that mode.
    """
    cells = math.prod(source.extents)
    is_sparse = isinstance(tensor, SparseTensor)
    if is_sparse and cells > max(_FEW_CELLS, min(_CELLS_PER_ENTRY * tensor.nnz, _MOST_CELLS)):
        listed = tensor
        if type(loss) not in (Squares, Poisson):  # which need some zeros listed
            known = KnownCells.of(source).with_zeros(random.child(0))
            listed = known.tensor(known.values) if known.has_gaps else _listed_cells(source, random)
            is_sparse = False
    else:
        is_sparse = False
        listed = tensor if isinstance(tensor, Observed) else _listed_cells(source, random.child(0))
    coords, values = listed.coords, listed.values
    names = source.labelling.mode_names  # constraints may go by them
    order = np.argsort(random.child(1).uniform(len(values)), kind="stable")
    size = min(max(round(share * len(values)), 1), len(values) - 1)
    count = min(math.ceil(_Tuning.wanted_entries / size), _Tuning.most_folds, len(values) // size)
    if along is not None:
        others = tuple(np.delete(coords, along, axis=0)), np.delete(listed.shape, along)
        distinct, fibres = np.unique(np.ravel_multi_index(*others), return_inverse=True)
        fibres = np.argsort(random.child(1).uniform(len(distinct)), kind="stable")[fibres]
        size = max(round(share * len(distinct)), 1)
        count = min(
            math.ceil(_Tuning.wanted_fibres / size), _Tuning.most_folds, len(distinct) // size
        )
    unit, folds = float(np.abs(values).max()) or 1.0, []
    for number in range(count):
        held = order[number * size : (number + 1) * size]
        if along is not None:
            held = np.flatnonzero(fibres // size == number)
        elif isinstance(tensor, Observed):
            shaped = _like_the_gaps(tensor, size / len(values), random.child(2, number))
            held = shaped if len(shaped) else held  # where every entry is the last of a slice
        is_kept = np.ones(len(values), bool)
        is_kept[held] = False
        weights = weights_of(listed)
        kept: dict[str, Any] = {} if weights is None else {"weights": weights[is_kept]}
        tested = None if weights is None else weights[held]
        entries = coords[:, is_kept], values[is_kept], listed.shape
        train = type(listed)(*entries, mode_names=names, **kept)
        test = Observed(coords[:, held], values[held], listed.shape, weights=tested)
        zeros = (size / len(values), float(cells)) if is_sparse else (0.0, 0.0)
        folds.append(Fold(train, test, unit, *zeros, None if along is None else fibres[held]))
    return folds


def _like_the_gaps(x: Observed, share: float, random: Random) -> Array:
    slices, ids = zip(*(np.unique(column, return_inverse=True) for column in x.coords), strict=True)
    return np.flatnonzero(like_the_gaps(Cells(ids, slices), random, share))


def _listed_cells(source: Fibres, random: Random) -> Observed:
    """Every cell of the non-empty slices, or those of random fibres along the shortest mode."""
    mode = int(np.argmin(source.extents))
    side, others = source.extents[mode], np.delete(source.extents, mode)
    wanted = max(_MOST_CELLS // side, 1)
    if math.prod(others.tolist()) <= wanted:
        rows = np.indices(tuple(others)).reshape(len(others), -1)
    else:
        drawn = random.uniform(len(others) * wanted).reshape(len(others), wanted)
        rows = np.unique((drawn * others[:, None]).astype(np.int64), axis=1)
    fibres = source.sample_fibres(mode, Sample(rows, np.ones(rows.shape[1]))).to_dense()
    ids = [np.tile(row, side) for row in rows]
    ids.insert(mode, np.repeat(np.arange(side), rows.shape[1]))
    coords = [source.slices(m)[column] for m, column in enumerate(ids)]
    return Observed(coords, (fibres / source.scale).ravel().astype(source.dtype), source.shape)
