"""How far counts lie from their rates, and how far chance alone would put them."""

import functools
import math
from collections.abc import Sequence

import numpy as np

from ..._base.types import Array
from ..._numerics.linalg import khatri_rao
from ..._runtime.random import Random
from ..._runtime.threads import run_parallel
from ..tuning import Scores
from .algebra import Kruskal

# The expected deviance is tabulated between these rates. It is near 0 below, and near 1 above.
_LOGS = np.linspace(math.log(1e-40), math.log(400.0), 4096)


def deviances(counts: Array, rates: Array) -> Array:
    """2 (x log(x / m) − x + m): twice the log-likelihood that a rate loses to the best one."""
    with np.errstate(over="ignore"):
        ratios = np.divide(rates, counts, out=np.ones_like(rates), where=counts > 0)
    halves = rates - counts - counts * np.log(np.clip(ratios, Scores.least_rate, 1e300))
    return 2 * np.maximum(halves, 0)


def expected_deviances(rates: Array) -> Array:
    """The mean of `deviances` over Poisson counts at these rates."""
    places = (np.log(np.clip(rates, 1e-40, 399.0)) - _LOGS[0]) * (1 / (_LOGS[1] - _LOGS[0]))
    below, (values, slopes) = places.astype(np.intp), _table()
    expected: Array = values[below] + slopes[below] * (places - below)
    return expected


def expected_by_slice(terms: Kruskal, mode: int) -> Array:
    """The sum of `expected_deviances` over all the cells of each slice."""
    rows = terms.factors[mode] * terms.weights
    others = [factor for other, factor in enumerate(terms.factors) if other != mode]
    cells = math.prod(map(len, others))
    if cells <= Scores.sampled_cells or (
        cells <= Scores.most_exact_slice and cells * len(rows) <= Scores.most_exact_cells
    ):
        products, weights = khatri_rao(others), np.ones(cells)
    else:
        products, weights = _sampled_cells(others)
    step = max((1 << 15) // len(weights), 1)

    def sums(part: int) -> Array:
        return expected_deviances(rows[part * step :][:step] @ products.T) @ weights

    return np.concatenate(run_parallel(sums, max(math.ceil(len(rows) / step), 1)))


@functools.cache
def _table() -> tuple[Array, Array]:
    # E[x log(x / m)] = m E[log((x + 1) / m)] for a Poisson count x.
    counts, rates = np.arange(640), np.exp(_LOGS)
    chances, means = np.exp(-rates), np.zeros(len(rates))
    for count in counts:
        means += chances * math.log(count + 1)
        chances = chances * rates / (count + 1) * (chances > 1e-250)
    values = 2 * rates * (means - _LOGS)
    return values, np.diff(values)


def _sampled_cells(factors: Sequence[Array]) -> tuple[Array, Array]:
    """Cells that each term draws as it would its events, and the weights that make sums unbiased.

    A cell is given as the product of its rows. The draws are fixed, so a model's scores are too.
    """
    rank = factors[0].shape[1]
    count = max(Scores.sampled_cells // rank, 32)
    products, totals = np.ones((rank * count, rank)), np.ones(rank)
    for mode, factor in enumerate(factors):
        # One draw from each of `count` equal strata, in an order of the mode's own.
        order = Random(0).child(mode).uniform(rank * count).reshape(rank, count).argsort(axis=1)
        picks = []
        for column, strata in zip(factor.T, order, strict=True):
            ranked = column.argsort(kind="stable")
            ends = np.cumsum(column[ranked])
            picks.append(ranked[np.searchsorted(ends, (strata + 0.5) / count * ends[-1])])
        products *= factor[np.concatenate(picks)]
        totals *= factor.sum(axis=0)
    chances = count * products @ (1 / np.where(totals > 0, totals, np.inf))
    return products, 1 / np.where(chances > 0, chances, np.inf)
