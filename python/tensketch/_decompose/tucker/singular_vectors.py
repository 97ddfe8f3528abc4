"""The leading singular vectors of an unfolding of the data times some factors."""

import math
from collections.abc import Sequence

import numpy as np

from ..._base.types import Array, Factors
from ..._fitting.convergence import Convergence
from ..._fitting.objective import Score
from ..._numerics.linalg import cross, qr, times
from ..._runtime.random import Random
from ..._sources.protocol import Chains, Data, Grams

# Longer modes are found by iteration: an eigendecomposition of this size takes seconds.
_LONGEST_GRAM = 3000

# A Gram matrix gives good vectors down to this share of its largest eigenvalue, and good sums of
# eigenvalues down to the second. Below the third lie the rounding errors of the data.
_GOOD_VECTORS, _GOOD_SUMS, _NOISE = 1e-6, 1e-10, 1e-30
_MAX_ROUNDS = 100
# Ratios of eigenvalues. Images and video fall between them.
_GAP, _FLAT = 20, 1.1


def with_factor(factors: Factors, mode: int, factor: Array | None) -> list[Array | None]:
    return [factor if other == mode else given for other, given in enumerate(factors)]


def short_grams(source: Data, modes: Sequence[int]) -> Grams | None:
    """The source, if Gram matrices are the way to these modes' singular vectors."""
    is_short = all(source.extents[mode] <= _LONGEST_GRAM for mode in modes)
    return source if is_short and isinstance(source, Grams) else None


def falling_eigh(gram: Array) -> tuple[Array, Array]:
    values, vectors = np.linalg.eigh(gram)
    return np.maximum(values[::-1], 0), vectors[:, ::-1]


def by_gram(source: Grams, factors: Factors, mode: int, rank: int, width: int) -> Array:
    """A float32 basis, which is blind to directions weaker than the root of that precision.

    It has `width` columns where the other modes may change which `rank` of them are best. They do
    not if the spectrum has a wide gap there, and it hardly matters if the spectrum is flat.
    """
    values, vectors = falling_eigh(source.gram(factors, mode, np.float32))
    has_gap = width > rank and values[rank - 1] > _GAP * values[rank]
    is_flat = values[rank - 1] < _FLAT * values[width - 1]
    return np.ascontiguousarray(vectors[:, : rank if has_gap or is_flat else width], np.float32)


def by_deflated_grams(
    source: Grams, factors: Factors, mode: int, rank: int, allowed_loss: float | None = None
) -> Array:
    """As accurate as an SVD. With `allowed_loss`, the rank is the lowest that loses no more.

    A Gram matrix squares the spread of the singular values. So the directions that it cannot
    resolve get a Gram matrix of their own, without the strong ones, as often as needed.
    """
    values, vectors = falling_eigh(source.gram(factors, mode, np.float64))
    first = 0
    while values[first] > _NOISE * values[0]:
        if allowed_loss is None:
            is_resolved = values[rank - 1] >= _GOOD_VECTORS * values[first]
        else:
            is_resolved = allowed_loss >= _GOOD_SUMS * values[first]
        first += int(np.count_nonzero(values[first:] >= _GOOD_VECTORS * values[first]))
        if is_resolved or first == len(values):
            break
        weak = np.ascontiguousarray(vectors[:, first:])
        gram = source.gram(with_factor(factors, mode, weak), mode, np.float64)
        values[first:], rotation = falling_eigh(gram)
        vectors[:, first:] = weak @ rotation
    if allowed_loss is not None:
        rank = max(int(np.count_nonzero(np.cumsum(values[::-1]) > allowed_loss)), 1)
    return np.ascontiguousarray(vectors[:, :rank])


def _next_basis(product: Array) -> Array:
    """Columns of very different lengths would hide each other's rounding errors."""
    lengths = np.sqrt(cross(product, product).diagonal())
    return qr(product / np.where(lengths > 0, lengths, 1))[0]


def by_random_rounds(
    source: Chains, factors: Factors, mode: int, width: int, rounds: int, random: Random
) -> Array:
    """A float32 basis from a few rounds of subspace iteration, each one fused pass."""
    basis = random.normal(source.slices(mode), width).astype(np.float32)
    for _ in range(rounds):
        product = source.gram_times(with_factor(factors, mode, basis), mode)
        basis = _next_basis(product.astype(np.float64, copy=False)).astype(np.float32)
    return basis


def by_iteration(
    source: Chains, factors: Factors, mode: int, rank: int, tol: float, random: Random
) -> tuple[Array, bool]:
    """Subspace iteration until the energy in the leading vectors settles, and whether it did."""
    width = min(rank + max(10, rank // 2), source.extents[mode])
    basis = qr(random.normal(source.slices(mode), width))[0]
    progress = Convergence(Score(0.0), tol)
    for number in range(_MAX_ROUNDS):
        product = source.gram_times(with_factor(factors, mode, basis), mode)
        values, rotation = falling_eigh(cross(basis, product))
        explained = math.fsum(values[:rank])
        progress.record(Score.of_energy(explained, source.energy))
        is_settled = progress.is_settled or progress.gain <= 1e-14 * explained
        basis = _next_basis(times(product, rotation))
        if is_settled and number >= 2:
            break
    return np.ascontiguousarray(basis[:, :rank]), is_settled
