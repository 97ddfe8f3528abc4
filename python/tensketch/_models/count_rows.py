"""The factor rows that make new slices of counts most likely."""

import math

import numpy as np

from .. import _core
from .._base.types import Array
from .._runtime.threads import thread_count
from .._sources.counts import Listing, checked_counts
from .._sources.observed import Observations
from .cp_algebra import Terms


def likeliest_rows(source: Listing, terms: Terms, mode: int, scale: float) -> Array:
    """For a model with unit columns, whose weights were multiplied by `scale`.

    Each row is the a ≥ 0 that maximises Σ x log(h · a) − Σ h · a, where h is the product of the
    other factors' rows. The second sum is over every cell of the slice that is not a gap.
    """
    entries, is_live = checked_counts(source), terms.weights > 0
    others = [other for other in range(len(terms.factors)) if other != mode]
    exposure = math.prod((terms.factors[m].sum(axis=0) for m in others), start=1.0 * is_live)
    weighted = _core.solve_count_rows(
        entries.groups(mode),
        [entries.ids[m] for m in others],
        [terms.factors[m][source.slices(m)] * is_live for m in others],
        np.multiply(entries.values, source.scale, dtype=np.float64),
        np.zeros(0) if isinstance(source, Observations) else exposure,
        thread_count(),
    )
    rows: Array = weighted / np.where(is_live, terms.weights, np.inf) * (scale / source.scale)
    return rows
