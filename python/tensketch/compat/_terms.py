"""Sums of rank-one terms, between tensketch's form and TensorLy's."""

from collections.abc import Collection, Sequence
from typing import Any

import numpy as np

from .._analysis.compare import best_match, pair_scores
from .._base.types import Array
from .._models.cp.algebra import Kruskal
from ._calls import Call

# An error e falls by tol when its square falls by 2·e·tol, and CP expects at least four times
# its last gain to come. So with this factor it stops no sooner than TensorLy's rule would.
TOL_FACTOR = 8.0


def unit_columns(factors: Sequence[Array]) -> Kruskal:
    """In the order and with the signs that they have."""
    lengths = [np.linalg.norm(factor, axis=0) for factor in factors]
    units = [f / np.where(n > 0, n, 1) for f, n in zip(factors, lengths, strict=True)]
    return Kruskal(np.prod(lengths, axis=0), units)


def weights_shared(model: Any, modes: Collection[int]) -> list[Array]:
    """The factors in float64, with an even share of the weights in each of `modes`."""
    weights, factors = model
    shares = weights.astype(np.float64) ** (1 / len(modes))
    return [f * (shares if m in modes else np.ones_like(shares)) for m, f in enumerate(factors)]


def order_like(start: Sequence[Array], factors: Sequence[Array]) -> Array:
    """For each column of the start, the one that continues it."""
    scores = [pair_scores([pair]) for pair in zip(start, factors, strict=True)]
    return best_match(np.sum(scores, axis=0)).permutation


def like_start(
    factors: list[Array], start: Sequence[Array], signed: Collection[int], reorders: bool = True
) -> list[Array]:
    """The same model, with the start's order of terms, and its signs in the `signed` modes."""
    order = order_like(start, factors) if reorders else slice(None)
    factors = [factor[:, order] for factor in factors]
    if signed:
        mine, given = unit_columns(factors).factors, unit_columns(start).factors
        cosines = np.array([np.einsum("ir,ir->r", mine[m], given[m]) for m in signed])
        # A term is the same if an even number of its columns are negated.
        is_negated = cosines < 0
        odd = np.flatnonzero(is_negated.sum(axis=0) % 2)
        is_negated[np.abs(cosines[:, odd]).argmin(axis=0), odd] ^= True
        for mode, flags in zip(signed, is_negated, strict=True):
            factors[mode] = np.where(flags, -factors[mode], factors[mode])
    return factors


def in_their_form(call: Call, factors: list[Array]) -> tuple[Any, list[Any]]:
    """Weights and factors. The weights are ones, unless the call asks for unit columns."""
    ones = np.ones(factors[0].shape[1])
    weights, factors = unit_columns(factors) if call.normalize_factors else (ones, factors)
    return call.tensors(weights), call.tensors(factors)
