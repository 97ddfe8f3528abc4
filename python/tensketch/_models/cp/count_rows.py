"""The factor rows that make new slices of counts most likely."""

import math
from typing import NamedTuple

import numpy as np

from ... import _core
from ..._base.types import Array
from ..._numerics.entries import grouped
from ..._runtime.threads import thread_count
from ..._sources.memory.counts import Listing, checked_counts
from ..._sources.memory.observed import Observations
from .algebra import Kruskal


class RowPrior(NamedTuple):
    """What the ridge of a fit asks of a new row: see `_fitting/count_prior.py`."""

    exposure: float  # the weight of the imagined observation in each cell
    events: list[float]  # for each mode, the count that each term is imagined to have in a slice


def likeliest_rows(
    source: Listing, terms: Kruskal, mode: int, scale: float, prior: RowPrior | None
) -> Array:
    """For a model with unit columns, whose weights were multiplied by `scale`.

    Each row is the a ≥ 0 that maximises Σ x log(h · a) − Σ h · a, where h is the product of the
    other factors' rows. The second sum is over every cell of the slice that is not a gap.
    """
    entries, is_live = checked_counts(source), terms.weights > 0
    others = [other for other in range(len(terms.factors)) if other != mode]
    exposure = math.prod((terms.factors[m].sum(axis=0) for m in others), start=1.0 * is_live)
    own, ids = entries.ids[mode], [entries.ids[m] for m in others]
    factors = [terms.factors[m][source.slices(m)] * is_live for m in others]
    values = np.multiply(entries.values, source.scale, dtype=np.float64)
    if prior is not None:
        # Each slice gets an entry for each term, at a cell of its own where only that term acts.
        slices, rank = np.unique(own), len(is_live)
        own, numbers = np.append(own, slices.repeat(rank)), np.tile(np.arange(rank), len(slices))
        ids = [
            np.append(i, numbers + len(f)).astype(np.uint32)
            for i, f in zip(ids, factors, strict=True)
        ]
        added = [np.diag(prior.exposure * exposure), *[np.eye(rank)] * (len(others) - 1)]
        factors = [np.vstack(pair) for pair in zip(factors, added, strict=True)]
        values = np.append(values, np.full(len(numbers), prior.events[mode] * source.scale))
        exposure = exposure * (1 + prior.exposure)
    weighted = _core.solve_count_rows(
        grouped(own, len(own), entries.extents[mode]),
        ids,
        factors,
        values,
        np.zeros(0) if isinstance(source, Observations) else exposure,
        thread_count(),
    )
    rows: Array = weighted / np.where(is_live, terms.weights, np.inf) * (scale / source.scale)
    return rows
