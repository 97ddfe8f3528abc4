"""The scores of `model.surprise`, whose docstring has their formulas."""

import math
from collections.abc import Iterator

import numpy as np

from ..._base.memory import require_memory
from ..._base.types import Array
from ..._sources.memory.observed import cp_values
from ..cp.algebra import Kruskal
from .deviance import deviances, expected_by_slice, expected_deviances
from .later import Batch, Batches, Later

# A slice's size in the model is taken to be at least this share of its size in the data.
_LEAST_SIZE = 1e-12
# Data that is more regular than chance is still ranked, by what is left of its deviance.
_MOST_BY_CHANCE = 0.99


def of_entries(later: Later, batches: Batches, is_poisson: bool) -> Array:
    require_memory(8 * math.prod(later.stored_shape), "the scores", "score slices, with mode=")
    scores = np.empty(later.stored_shape)
    for batch in _of_counts(batches) if is_poisson else batches():
        x, m = batch.values, batch.modelled
        scores[batch.key] = deviances(x, m) if is_poisson else np.abs(x - m)
    return scores


def of_slices(later: Later, batches: Batches, mode: int, energies: Array, scale: float) -> Array:
    """`energies` has the squared norm of each of the model's slices, times `scale` squared."""
    distance, modelled, stored = sums = np.zeros((3, later.shape[mode]))
    for batch in batches():
        # Data far above the model's scale is past the cap on the score either way.
        with np.errstate(over="ignore"):
            x, m = np.clip(batch.values * scale, -1e140, 1e140), batch.modelled * scale
        _add_by_slice(sums, batch, mode, (x - m) ** 2, m**2, x**2)
    if later.has_absent_zeros:
        whole = energies[later.in_model(mode, np.arange(len(distance)))]
        distance, modelled = distance + np.maximum(whole - modelled, 0), whole
    return np.sqrt(_ratios(distance, np.maximum(modelled, _LEAST_SIZE**2 * stored)))


def of_counted_slices(later: Later, batches: Batches, mode: int, terms: Kruskal) -> Array:
    """Where rates are small, no cell shows that events are missing. The slice's totals do."""
    scores = _excess(later, batches, mode, terms)
    for other, totals in _totals(later, batches, mode).items() if len(later.shape) > 2 else ():
        summed = [
            factor if m in (mode, other) else factor.sum(axis=0, keepdims=True)
            for m, factor in enumerate(terms.factors)
        ]
        table = Kruskal(terms.weights, summed)
        if later.has_absent_zeros:
            coords = np.zeros((len(summed), len(totals.values)), np.uint32)
            for m in (mode, other):
                coords[m] = later.in_model(m, totals.indices[m])
            totals = totals._replace(modelled=cp_values(*table)(list(coords)))
        listed = [totals] if len(totals.values) else []
        scores = np.maximum(scores, _excess(later, listed.__iter__, mode, table))
    return scores


def _totals(later: Later, batches: Batches, mode: int) -> dict[int, Batch]:
    """For each other mode, the stored entries summed over all modes but that one and `mode`."""
    from scipy.sparse import csr_array

    others = [other for other in range(len(later.shape)) if other != mode]
    tables = {m: csr_array((later.shape[mode], later.shape[m]), dtype=complex) for m in others}
    for batch in batches():
        both = batch.values + 1j * batch.modelled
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


def _excess(later: Later, batches: Batches, mode: int, terms: Kruskal) -> Array:
    """Each slice's deviance beyond chance, for each expected event."""
    deviance, expected, counted = sums = np.zeros((3, later.shape[mode]))
    for batch in _of_counts(batches):
        x, m = batch.values, batch.modelled
        _add_by_slice(sums, batch, mode, deviances(x, m), m, x)
    weights, factors = terms
    rows = factors[mode][later.in_model(mode, np.arange(len(counted)))]
    if later.has_absent_zeros:
        columns = (factor.sum(axis=0) for other, factor in enumerate(factors) if other != mode)
        whole = rows @ math.prod(columns, start=weights)
        deviance, expected = deviance + 2 * np.maximum(whole - expected, 0), whole

    # Chance is reckoned at the slice's own count, so that it does not excuse a wrong total.
    size = np.maximum(expected, _LEAST_SIZE * counted)
    rescaling, chance = _ratios(counted, size), np.zeros((1, len(counted)))
    if later.is_complete:
        busy = np.flatnonzero(counted)
        rescaled = [*factors[:mode], rows[busy] * rescaling[busy, None], *factors[mode + 1 :]]
        chance[0, busy] = expected_by_slice(Kruskal(weights, rescaled), mode)
    else:
        for batch in batches():
            rates = batch.modelled * rescaling[batch.indices[mode]]
            _add_by_slice(chance, batch, mode, expected_deviances(rates))
    # As a χ² variable's is, the deviance's variance is about twice its mean.
    excused = chance[0] + 2 * np.sqrt(2 * chance[0])
    return _ratios(deviance - np.minimum(excused, _MOST_BY_CHANCE * deviance), size)


def _of_counts(batches: Batches) -> Iterator[Batch]:
    for batch in batches():
        if (least := batch.values.min()) < 0:
            entry, shape = batch.values.argmin(), batch.values.shape
            place = tuple(int(np.broadcast_to(ids, shape).flat[entry]) for ids in batch.indices)
            raise ValueError(
                "the model is of counts, which cannot be negative, "
                f"but the value at {place} is {least:g}"
            )
        yield batch


def _add_by_slice(sums: Array, batch: Batch, mode: int, *columns: Array) -> None:
    slices = np.broadcast_to(batch.indices[mode], batch.values.shape).ravel()
    first = slices.min()
    for total, column in zip(sums, columns, strict=True):
        found = np.bincount(slices - first, column.ravel())
        total[first : first + len(found)] += found


def _ratios(tops: Array, bottoms: Array) -> Array:
    ratios: Array = np.divide(tops, bottoms, out=np.zeros_like(tops), where=bottoms > 0)
    return ratios
