"""The leading singular vectors of an unfolding of the data times some factors."""

import math
from collections.abc import Sequence

import numpy as np

from ..._base.types import Array, Factors
from ..._numerics.linalg import cross, qr, times
from ..._numerics.spectra import GOOD_SUMS, GOOD_VECTORS, deflated_eigh, falling_eigh
from ..._runtime.random import Random
from ..._solvers.convergence import Convergence, Score
from ..._sources.protocol import Chains, Data, SupportsGram

# Longer modes are found by iteration: an eigendecomposition of this size takes seconds.
_LONGEST_GRAM = 3000
# Subspace iteration gives up after so many rounds.
_MAX_ROUNDS = 100
# A spectrum has a gap above the first ratio of eigenvalues, and is flat below the second. Images
# and video fall between them.
_GAP, _FLAT = 20, 1.1


def with_factor(factors: Factors, mode: int, factor: Array | None) -> list[Array | None]:
    return [factor if other == mode else given for other, given in enumerate(factors)]


def short_grams(source: Data, modes: Sequence[int]) -> SupportsGram | None:
    """The source, if Gram matrices are the way to these modes' singular vectors."""
    is_short = all(source.extents[mode] <= _LONGEST_GRAM for mode in modes)
    return source if is_short and isinstance(source, SupportsGram) else None


def by_gram(gram: Array, rank: int, width: int) -> Array:
    """A float32 basis, which is blind to directions weaker than the root of that precision.

    It has `width` columns where the other modes may change which `rank` of them are best. They do
    not if the spectrum has a wide gap there, and it hardly matters if the spectrum is flat.
    """
    values, vectors = falling_eigh(gram)
    has_gap = width > rank and values[rank - 1] > _GAP * values[rank]
    is_flat = values[rank - 1] < _FLAT * values[width - 1]
    return np.ascontiguousarray(vectors[:, : rank if has_gap or is_flat else width], np.float32)


def by_deflated_grams(
    source: SupportsGram, factors: Factors, mode: int, rank: int, allowed_loss: float | None = None
) -> Array:
    """As accurate as an SVD. With `allowed_loss`, the rank is the lowest that loses no more."""
    values, vectors = deflated_eigh(
        lambda weak: source.gram(with_factor(factors, mode, weak), mode, np.float64),
        lambda values: (
            values[rank - 1] / GOOD_VECTORS if allowed_loss is None else allowed_loss / GOOD_SUMS
        ),
    )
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
