"""The rank-constrained least-squares step of the sketched methods."""

import numpy as np

from ..._base.types import Array
from ..._numerics.linalg import principal_axes, qr, times
from ..._runtime.random import Random
from ..._sources.unfolding import Unfolding

# Each step starts from the last one's factor, so two rounds of subspace iteration are enough.
_EXTRA_COLUMNS = 10
_ROUNDS = 2


def leading_vectors(
    unfolding: Unfolding, right: Array, previous: Array, random: Random, inner: Array | None = None
) -> tuple[Array, Array]:
    """The best U @ C.T for Z = unfolding @ right @ inner, with U shaped like `previous`.

    Z has a column for each combination of the other ranks, so it is applied and not formed.
    """
    (extent, rank), columns = previous.shape, right.shape[1]

    def forward(matrix: Array) -> Array:
        return unfolding.times(right @ (matrix if inner is None else inner @ matrix))

    def backward(matrix: Array) -> Array:
        product = right.T @ unfolding.transposed_times(matrix)
        return product if inner is None else inner.T @ product

    width = min(rank + _EXTRA_COLUMNS, extent, columns)
    rows = np.hstack([backward(previous), random.named("subspace").normal(columns, width - rank)])
    for _ in range(1 if width == columns else _ROUNDS):
        basis = qr(forward(qr(rows)[0]))[0]
        rows = backward(basis)
    axes = principal_axes(rows)[0][:, :rank]
    return times(basis, axes), rows @ axes


def constrained_least_squares(
    unfolding: Unfolding, design: Array, previous: Array, random: Random
) -> tuple[Array, Array]:
    """Solve design @ Z = unfolding.T with no constraint; take Z's best low-rank part C @ U.T."""
    gram = design.T @ design
    try:
        inverse = np.linalg.inv(gram)
        is_regular = np.abs(inverse).max() * gram.diagonal().max() < 1e8
    except np.linalg.LinAlgError:
        is_regular = False
    if not is_regular:  # the sketch missed some directions
        inverse = np.linalg.pinv(gram, 1e-10, hermitian=True)
    return leading_vectors(unfolding, design, previous, random, inverse)
