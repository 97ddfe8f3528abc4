"""A start for observations so few that random columns find nothing.

The Gram matrix of an unfolding with zeros in its gaps is swamped by its diagonal. Without that, its
leading eigenvectors approach the factor's span once enough pairs of observations share a fibre.
"""

import math

import numpy as np

from ..._base.types import Array
from ..._numerics.hashing import cell_keys
from ..._numerics.linalg import peak_signs, qr
from ..._runtime.random import Random
from ..._sources.memory.observed import Observations

_ROUNDS = 20
_CELLS_PER_OBSERVATION = 50  # with fewer, random columns do
_CLIPPED = 2.0  # times the root mean square
# The fibres are sorted in parts, and the basis is multiplied in groups of columns, to save memory.
_PARTS, _COLUMNS = 16, 8
_ENOUGH_PER_SLICE = 200  # entries that share a fibre


def suits_spectral_start(source: Observations) -> bool:
    is_sparse = math.prod(source.extents) > _CELLS_PER_OBSERVATION * source.count
    return is_sparse and source.count < 2**31 and not source.processes.is_mpi


def spectral_factors(source: Observations, rank: int, random: Random) -> list[Array]:
    """Unit columns. Those of each mode are random mixtures of its leading eigenvectors."""
    source.release()  # sorting again later costs little, and the peak of memory would be here
    modes = range(len(source.shape))
    return [_leading_mixtures(source, mode, rank, random.child(mode)) for mode in modes]


def _shared_fibres(source: Observations, mode: int, part: int) -> tuple[Array, Array, Array]:
    """The values and ids of one part's fibres, in turn, and a flag on the first of each.

    An entry that is alone in its fibre is left out, since it adds only to the diagonal.
    """
    found = []
    for ids, values in source.blocks():
        keys = cell_keys(ids[:mode] + ids[mode + 1 :])
        mine = np.flatnonzero(keys % np.uint64(_PARTS) == part)
        found.append((keys[mine], values[mine].astype(np.float32), ids[mode][mine]))
    keys, values, own = map(np.concatenate, zip(*found, strict=True))
    del found
    order = np.argsort(keys)
    keys.sort()
    is_first = np.r_[True, keys[1:] != keys[:-1], True][: len(keys) + 1]
    is_shared = ~(is_first[:-1] & is_first[1:])
    return values[order[is_shared]], own[order[is_shared]], is_first[:-1][is_shared]


def _leading_mixtures(source: Observations, mode: int, rank: int, random: Random) -> Array:
    from scipy.sparse import csr_array

    extent, parts = source.extents[mode], []
    # A few large products would otherwise outweigh all the rest.
    largest = _CLIPPED * (source.energy / source.mass) ** 0.5
    diagonal = np.zeros((extent, 1))
    for part in range(_PARTS):
        values, own, is_first = _shared_fibres(source, mode, part)
        values = values.clip(-largest, largest)
        starts = np.flatnonzero(np.r_[is_first, True]).astype(np.int32)
        parts.append(csr_array((values, own.view(np.int32), starts), (len(starts) - 1, extent)))
        diagonal[:, 0] += np.bincount(own, values**2, extent)
        if sum(fibres.nnz for fibres in parts) > _ENOUGH_PER_SLICE * extent:
            break

    def gram_times(basis: Array) -> Array:
        product: Array = -diagonal * basis
        for first in range(0, basis.shape[1], _COLUMNS):
            some = basis[:, first : first + _COLUMNS].astype(np.float32, order="C")
            sums: Array = np.zeros(some.shape)
            for fibres in parts:
                sums += np.asarray(fibres.T @ (fibres @ some))
            product[:, first : first + _COLUMNS] += sums
        return product

    basis = random.normal(extent, 2 * rank)
    for _ in range(_ROUNDS):
        basis = qr(gram_times(basis))[0]
    strengths, vectors = np.linalg.eigh(basis.T @ gram_times(basis))
    leading = basis @ (vectors * np.maximum(strengths, 1e-9 * abs(strengths).max() + 1e-100))
    leading *= peak_signs(leading)  # which rounding would otherwise choose
    mixed = leading @ random.child(0).normal(len(strengths), rank)
    return mixed / np.linalg.norm(mixed, axis=0)
