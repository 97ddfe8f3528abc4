"""A CP model of counts: the rows that make new slices most likely, and the scores of later ones."""

import functools
import math
from collections.abc import Sequence
from typing import cast

import numpy as np

from ... import _core
from ..._base.types import Array
from ..._numerics.entries import grouped
from ..._numerics.linalg import khatri_rao
from ..._numerics.medians import robust_spread
from ..._runtime.random import Random
from ..._runtime.threads import run_parallel, thread_count
from ..._sources.memory.counts import SupportsEntries, checked_counts
from ..._sources.memory.observed import cp_values
from ..._sources.stored import Batch
from ..._sources.targets import Target
from ..likelihood import CpDesign, Design, Factored, Likelihood
from ..scoring.surprise import Batches, Later, add_by_slice, ratios
from ..tuning import Scores
from .algebra import Kruskal


class PoissonLikelihood(Likelihood):
    def rows(self, design: Design, target: Target) -> tuple[Array, Array]:
        if target.source.is_known_zero:
            return np.zeros(0, int), np.zeros((0, len(design.penalty.l1)))
        return target.source.slices(design.mode), _likeliest_rows(cast(CpDesign, design), target)

    def entry_scores(self, batch: Batch) -> Array:
        return deviances(_checked(batch).values, batch.modelled)

    def slice_scores(
        self, later: Later, batches: Batches, mode: int, form: Factored, scale: float
    ) -> Array:
        """Where rates are small, no cell shows that events are missing. The slice's totals do."""
        terms = cast(Kruskal, form).scaled(1 / scale)
        counted, expected, cells = sums = np.zeros((3, later.shape[mode]))
        for batch in map(_checked, batches()):
            add_by_slice(
                sums, batch, mode, batch.values, batch.modelled, np.ones_like(batch.values)
            )
        columns = (factor.sum(axis=0) for m, factor in enumerate(terms.factors) if m != mode)
        masses = math.prod(columns, start=terms.weights)
        whole = terms.factors[mode][later.in_model(mode, np.arange(len(counted)))] @ masses
        seen = np.ones(len(counted))  # the share of a slice's events that its gaps leave
        if not later.is_complete:
            seen = np.where(whole > 0, ratios(expected, whole), cells / _cells(terms, mode))
        usual = self.usual.get(mode, terms.factors[mode]) @ masses
        scores = _excess(later, batches, mode, terms, counted)
        for other, totals in _totals(later, batches, mode).items() if len(later.shape) > 2 else ():
            summed = [
                factor if m in (mode, other) else factor.sum(axis=0, keepdims=True)
                for m, factor in enumerate(terms.factors)
            ]
            table = Kruskal(terms.weights, summed)
            if later.stored.has_absent_zeros:
                coords = np.zeros((len(summed), len(totals.values)), np.uint32)
                for m in (mode, other):
                    coords[m] = later.in_model(m, totals.indices[m])
                totals = totals._replace(modelled=cp_values(*table)(list(coords)))
            listed = [totals] if len(totals.values) else []
            scores = np.maximum(scores, _excess(later, listed.__iter__, mode, table, counted))
        return scores + unusual_totals(counted, seen, usual)


def _likeliest_rows(design: CpDesign, target: Target) -> Array:
    """Each row is the a ≥ 0 that maximises Σ x log(h · a) − Σ h · a.

    The second sum is over every cell of the slice that is not a gap.
    """
    source, terms, mode, prior = target.source, design.terms, design.mode, design.prior
    entries, is_live = checked_counts(cast(SupportsEntries, source)), terms.weights > 0
    others = [other for other in range(len(terms.factors)) if other != mode]
    exposure = math.prod((terms.factors[m].sum(axis=0) for m in others), start=1.0 * is_live)
    own, ids = entries.ids[mode], [entries.ids[m] for m in others]
    factors = [terms.factors[m][source.slices(m)] * is_live for m in others]
    values = np.multiply(entries.values, source.scale, dtype=np.float64)
    if (weights := target.weights()) is not None:
        # w (x log m − m) differs by a constant from the same for the count w x at the rate w m.
        distinct, places = np.unique(weights, return_inverse=True)
        ids.append(places.astype(np.uint32))
        factors.append(np.outer(distinct, is_live))
        values *= weights
    if prior is not None:
        # Each slice gets an entry for each term, at a cell of its own where only that term acts.
        slices, rank = np.unique(own), len(is_live)
        own, numbers = np.append(own, slices.repeat(rank)), np.tile(np.arange(rank), len(slices))
        ids = [
            np.append(i, numbers + len(f)).astype(np.uint32)
            for i, f in zip(ids, factors, strict=True)
        ]
        added = [np.diag(prior.exposure * exposure), *[np.eye(rank)] * (len(factors) - 1)]
        factors = [np.vstack(pair) for pair in zip(factors, added, strict=True)]
        values = np.append(values, np.full(len(numbers), prior.events[mode] * source.scale))
        exposure = exposure * (1 + prior.exposure)
    weighted = _core.solve_count_rows(
        grouped(own, len(own), entries.extents[mode]),
        ids,
        factors,
        values,
        target.exposure(exposure),
        thread_count(),
    )
    return weighted * (design.scale / source.scale)


def _totals(later: Later, batches: Batches, mode: int) -> dict[int, Batch]:
    """For each other mode, the stored entries summed over all modes but that one and `mode`."""
    from scipy.sparse import csr_array

    others = [other for other in range(len(later.shape)) if other != mode]
    tables = {m: csr_array((later.shape[mode], later.shape[m]), dtype=complex) for m in others}
    for batch in batches():
        both = batch.values + 1j * batch.modelled
        both = both if batch.weights is None else both * batch.weights
        for other, table in tables.items():
            places = np.broadcast_arrays(batch.indices[mode], batch.indices[other])
            axes = tuple(axis for axis, side in enumerate(places[0].shape) if side == 1)
            rows, columns = map(np.ravel, places)
            sums: Array = both.sum(axes).ravel()
            tables[other] = table + csr_array((sums, (rows, columns)), shape=table.shape)
    found = {}
    for other, table in tables.items():
        listed = table.tocoo()
        indices = [listed.col if m == other else listed.row for m in range(len(later.shape))]
        found[other] = Batch(None, indices, listed.data.real, listed.data.imag)
    return found


def _cells(terms: Kruskal, mode: int) -> float:
    return math.prod(float(len(f)) for other, f in enumerate(terms.factors) if other != mode)


def unusual_totals(counted: Array, seen: Array, usual: Array) -> Array:
    """The negative binomial deviance between each total and one of the `usual` ones near it.

    Days may be of several kinds, such as weekdays and weekends, so no one mean would serve. The
    nearest two are passed over, or a few odd days in the fit would excuse themselves.
    """
    from scipy.special import xlogy

    busy = np.sort(usual[usual > Scores.least_size * usual.max()])
    if not len(busy):
        return np.zeros(len(counted))
    spread = np.clip(robust_spread(np.log(busy / np.median(busy))), *Scores.spread_of_totals)
    size = spread**-2
    known = np.quantile(
        busy, np.linspace(0, 1, min(len(busy), Scores.usual_totals)), method="nearest"
    )
    skipped = min(len(known) // 10, 2)
    near = np.searchsorted(known, ratios(counted, seen))[:, None] + np.arange(-3, 3)
    rates = known.take(near, mode="clip") * seen[:, None]
    low, high = np.minimum(counted[:, None], rates), np.maximum(counted[:, None], rates)
    halves = xlogy(low, ratios(low, high)) - (low + size) * np.log((low + size) / (high + size))
    halves[(near < 0) | (near >= len(known))] = np.inf
    scores = 2 * np.maximum(np.sort(halves)[:, skipped], 0)
    return scores * ((counted > 0) | (len(busy) >= (1 - Scores.mostly_empty) * len(usual)))


def _excess(later: Later, batches: Batches, mode: int, terms: Kruskal, counted: Array) -> Array:
    """About −2 log of the chance of so high a deviance in each slice, whose total is `counted`."""
    deviance, expected = sums = np.zeros((2, len(counted)))
    least = Scores.background * counted / _cells(terms, mode)
    for batch in batches():
        x, m = batch.values, batch.modelled
        lifted = np.maximum(m, least[batch.indices[mode]] * (x > 0))
        add_by_slice(sums, batch, mode, deviances(x, lifted), m)
    weights, factors = terms
    rows = factors[mode][later.in_model(mode, np.arange(len(counted)))]
    if later.stored.has_absent_zeros:
        columns = (factor.sum(axis=0) for other, factor in enumerate(factors) if other != mode)
        whole = rows @ math.prod(columns, start=weights)
        deviance, expected = deviance + 2 * np.maximum(whole - expected, 0), whole

    # Chance is reckoned at the slice's own count, so that it does not excuse a wrong total.
    size = np.maximum(expected, Scores.least_size * counted)
    rescaling, chance = ratios(counted, size), np.zeros((1, len(counted)))
    if later.is_complete:
        busy = np.flatnonzero(counted)
        rescaled = [*factors[:mode], rows[busy] * rescaling[busy, None], *factors[mode + 1 :]]
        chance[0, busy] = expected_by_slice(Kruskal(weights, rescaled), mode)
    else:
        for batch in batches():
            rates = batch.modelled * rescaling[batch.indices[mode]]
            add_by_slice(chance, batch, mode, expected_deviances(rates))
    # As a χ² variable's is, the deviance's variance is about twice its mean.
    excused = chance[0] + 2 * np.sqrt(2 * chance[0])
    excused = np.maximum(excused, 1.0)
    shares = deviance / excused
    if np.count_nonzero(counted) >= Scores.least_slices:
        shares /= max(np.median(shares[counted > 0]), 1.0)
    # Chernoff's bound on the tail of χ². Slices that chance explains score under 1, in their order.
    beyond = np.maximum(shares, 1.0)
    return np.minimum(shares, 1.0) + excused * (beyond - 1 - np.log(beyond))


def _checked(batch: Batch) -> Batch:
    if (least := batch.values.min()) < 0:
        entry, shape = batch.values.argmin(), batch.values.shape
        place = tuple(int(np.broadcast_to(ids, shape).flat[entry]) for ids in batch.indices)
        raise ValueError(
            "the model is of counts, which cannot be negative, "
            f"but the value at {place} is {least:g}"
        )
    return batch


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
    return values[below] + slopes[below] * (places - below)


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
