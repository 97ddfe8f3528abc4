"""The leading singular vectors of an unfolding of the data times some factors."""

import math
from collections.abc import Sequence

import numpy as np

from ..._base.types import Array, Factors
from ..._numerics.linalg import cross, falling_eigh, qr, times
from ..._runtime.random import Random
from ..._solvers.convergence import Convergence, Score
from ..._solvers.sthosvd import LONGEST_GRAM, with_factor
from ..._sources.protocol import Chains, Data, Input, SupportsGram


class _Tuning:
    # Subspace iteration gives up after so many rounds.
    max_rounds = 100
    # A spectrum has a gap above the first ratio of eigenvalues, and is flat below the second.
    # Images and video fall between them.
    gap, flat = 20, 1.1
    # A Gram matrix of up to this side is factored in a few milliseconds.
    always_short = 200


def has_short_modes(source: Data, modes: Sequence[int]) -> bool:
    return all(source.extents[m] <= LONGEST_GRAM and not is_tall(source, m) for m in modes)


def is_tall(source: Data, mode: int) -> bool:
    """Whether the mode's Gram matrix would take far longer to factor than an array's passes do."""
    side = source.extents[mode]
    is_long = side > max(_Tuning.always_short, 2 * math.prod(source.extents) // max(side, 1))
    return is_long and isinstance(source, SupportsGram)


def short_grams(source: Input, modes: Sequence[int], random: Random) -> SupportsGram | None:
    """What gives Gram matrices, if those are the way to these modes' singular vectors.

    For blocks, finding that out takes a pass.
    """
    if not modes or not has_short_modes(source, modes):
        return None
    if isinstance(source, SupportsGram):
        return source
    if not source.cost.visits_every_cell:
        return None
    from ..._sources.streaming.blocks import BlockSource
    from ..._sources.streaming.grams import block_grams

    if isinstance(source, BlockSource) and source.can_reread:
        return block_grams(source, modes, random.named("grams"))
    return None


def by_gram(gram: Array, rank: int, width: int) -> Array:
    """A float32 basis, which is blind to directions weaker than the root of that precision.

    It has `width` columns where the other modes may change which `rank` of them are best. They do
    not if the spectrum has a wide gap there, and it hardly matters if the spectrum is flat.
    """
    values, vectors = falling_eigh(gram)
    has_gap = width > rank and values[rank - 1] > _Tuning.gap * values[rank]
    is_flat = values[rank - 1] < _Tuning.flat * values[width - 1]
    return np.ascontiguousarray(vectors[:, : rank if has_gap or is_flat else width], np.float32)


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
    for number in range(_Tuning.max_rounds):
        product = source.gram_times(with_factor(factors, mode, basis), mode)
        values, rotation = falling_eigh(cross(basis, product))
        explained = math.fsum(values[:rank])
        progress.record(Score.of_energy(explained, source.energy))
        is_settled = progress.is_settled or progress.gain <= 1e-14 * explained
        basis = _next_basis(times(product, rotation))
        if is_settled and number >= 2:
            break
    return np.ascontiguousarray(basis[:, :rank]), is_settled
