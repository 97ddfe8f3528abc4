"""The scores of `model.surprise`, whose docstring has their formulas."""

import math
from collections.abc import Callable

import numpy as np

from ..._base.memory import require_memory
from ..._base.types import Array
from ..._sources.stored import Batch
from ..tuning import Scores
from .later import Batches, Later


def of_entries(later: Later, batches: Batches, score: Callable[[Batch], Array]) -> Array:
    require_memory(8 * math.prod(later.stored.shape), "the scores", "score slices, with mode=")
    scores = np.empty(later.stored.shape)
    for batch in batches():
        scores[batch.key] = score(batch)
    return scores


def of_slices(later: Later, batches: Batches, mode: int, energies: Array, scale: float) -> Array:
    """`energies` has the squared norm of each of the model's slices, times `scale` squared."""
    distance, modelled, stored = sums = np.zeros((3, later.shape[mode]))
    for batch in batches():
        # Data far above the model's scale is past the cap on the score either way.
        with np.errstate(over="ignore"):
            x, m = np.clip(batch.values * scale, -1e140, 1e140), batch.modelled * scale
        add_by_slice(sums, batch, mode, (x - m) ** 2, m**2, x**2)
    if later.stored.has_absent_zeros:
        whole = energies[later.in_model(mode, np.arange(len(distance)))]
        distance, modelled = distance + np.maximum(whole - modelled, 0), whole
    return np.sqrt(ratios(distance, np.maximum(modelled, Scores.least_size**2 * stored)))


def add_by_slice(sums: Array, batch: Batch, mode: int, *columns: Array) -> None:
    slices = np.broadcast_to(batch.indices[mode], batch.values.shape).ravel()
    first = slices.min()
    for total, column in zip(sums, columns, strict=True):
        found = np.bincount(slices - first, column.ravel())
        total[first : first + len(found)] += found


def ratios(tops: Array, bottoms: Array) -> Array:
    return np.divide(tops, bottoms, out=np.zeros_like(tops), where=bottoms > 0)
