"""All the cells of a small tensor, for a fit that runs whole in the core."""

import numpy as np

from ..._base.types import Array
from ..._runtime.steps import one_pass
from ..protocol import Chains
from .dense import DenseSource
from .sparse import SparseSource
from .tuning import Dense


def has_small_shape(source: Chains) -> bool:
    return len(source.extents) <= Dense.small_modes and max(source.extents) <= Dense.small_side


@one_pass
def all_cells(source: Chains) -> Array:
    """The non-empty slices at the source's scale, as a C-ordered float64 array, from one pass."""
    if isinstance(source, DenseSource):
        return np.multiply(source.array, source.scale, dtype=np.float64, order="C")
    if isinstance(source, SparseSource):
        cells, entries = np.zeros(source.extents), source.entry_list()
        cells[tuple(entries.ids)] = entries.values.astype(np.float64) * source.scale
        return cells
    identities = [source.rows(m).mine(np.eye(side)) for m, side in enumerate(source.extents)]
    return np.ascontiguousarray(source.project(identities))
