"""A start for observations so few that random columns find nothing.

The Gram matrix of an unfolding with zeros in its gaps is swamped by its diagonal. Without that, its
leading eigenvectors approach the factor's span once enough pairs of observations share a fibre.
"""

from collections.abc import Sequence

import numpy as np

from ..._base.types import Array
from ..._runtime.random import Random
from ..._sources.observed import Observations

_ROUNDS = 20
# An odd multiplier that folds the other modes' ids into one key, with next to no collisions.
_MIX = np.uint64(0x9E3779B97F4A7C15)


def spectral_factors(source: Observations, rank: int, random: Random) -> list[Array]:
    """Unit columns. Those of each mode are random mixtures of its leading eigenvectors."""
    source.release()  # or the sorted lists and the work below would be held together
    entries = source.entry_list()
    ids, values = entries.ids, entries.values
    return [
        _leading_mixtures(ids, values, source, mode, rank, random.child(mode))
        for mode in range(len(ids))
    ]


def _leading_mixtures(
    ids: Sequence[Array], values: Array, source: Observations, mode: int, rank: int, random: Random
) -> Array:
    from scipy.sparse import csr_array

    keys = np.zeros(len(values), np.uint64)
    for other, column in enumerate(ids):
        if other != mode:
            keys += column
            keys *= _MIX
            keys ^= keys >> np.uint64(32)
    order = np.argsort(keys).astype(np.int32)
    keys.sort()
    # An entry that is alone in its fibre adds only to the diagonal.
    is_first = np.r_[True, keys[1:] != keys[:-1], True]
    del keys
    is_shared = ~(is_first[:-1] & is_first[1:])
    order, extent = order[is_shared], source.extents[mode]
    starts = np.flatnonzero(np.r_[is_first[:-1][is_shared], True]).astype(np.int32)
    scaled = np.multiply(values[order], source.scale, dtype=float).astype(np.float32)
    fibres = csr_array((scaled, ids[mode][order].view(np.int32), starts), (len(starts) - 1, extent))
    del order
    diagonal = np.bincount(fibres.indices, fibres.data**2, extent)[:, None]

    def gram_times(basis: Array) -> Array:
        columns = [fibres.T @ (fibres @ column) for column in basis.T.astype(np.float32)]
        product: Array = np.stack(columns, axis=1) - diagonal * basis
        return product

    basis = random.normal(extent, 2 * rank)
    for _ in range(_ROUNDS):
        basis = np.linalg.qr(gram_times(basis))[0]
    strengths, vectors = np.linalg.eigh(basis.T @ gram_times(basis))
    leading = basis @ (vectors * np.maximum(strengths, 1e-9 * abs(strengths).max() + 1e-100))
    mixed = leading @ random.child(0).normal(len(strengths), rank)
    unit: Array = mixed / np.linalg.norm(mixed, axis=0)
    return unit
