"""The sequentially truncated HOSVD, from Gram matrices.

For each mode in turn, U_n holds the leading eigenvectors of Y Yᵀ, where Y is the unfolding of the
data times the factors found so far. The squared error is the sum of all the eigenvalues that were
left out (Vannieuwenhoven, Vandebril and Meerbergen, "A New Truncation Strategy for the
Higher-Order Singular Value Decomposition").
"""

import math
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from .._base.types import Array, Factors
from .._numerics.spectra import GOOD_SUMS, GOOD_VECTORS, deflated_eigh, falling_eigh
from .._runtime.random import Random
from .._sources.protocol import SupportsGram

# A longer mode is left to subspace iteration: an eigendecomposition of this size takes seconds.
LONGEST_GRAM = 3000
# A sum of a float32 Gram matrix's eigenvalues may be off by this fraction of the energy.
_FLOAT32_NOISE = 2e-7
# Gram matrices are made in float32 if the budget is so many times that noise.
_FLOAT32_BUDGETS = 40
# A mode is worth its time if it takes this much off the logarithm of the core's size.
_LEAST_GAIN = 0.03
_BUDGET_UNITS = 96  # the budget is shared out in so many equal parts


def with_factor(factors: Factors, mode: int, factor: Array | None) -> list[Array | None]:
    return [factor if other == mode else given for other, given in enumerate(factors)]


def leading_vectors(source: SupportsGram, factors: Factors, mode: int, rank: int) -> Array:
    """The left singular vectors of the data times the other factors, as accurate as an SVD's."""
    vectors = _eigenpairs(source, factors, mode, lambda values: values[rank - 1] / GOOD_VECTORS)[1]
    return np.ascontiguousarray(vectors[:, :rank])


def _eigenpairs(
    source: SupportsGram, factors: Factors, mode: int, harmless: Callable[[Array], float]
) -> tuple[Array, Array]:
    return deflated_eigh(
        lambda weak: source.gram(with_factor(factors, mode, weak), mode, np.float64), harmless
    )


def tail_sums(values: Array) -> Array:
    """The energy that is lost at each rank from 1 on, for eigenvalues in falling order."""
    return np.append(np.cumsum(values[:0:-1])[::-1], 0.0)


def least_rank(tails: Array, loss: float | Array) -> Array:
    return np.searchsorted(-tails, -np.maximum(loss, 0.0)) + 1


def planned_ranks(tails: Mapping[int, Array], budget: float) -> dict[int, int]:
    """The ranks with the least product whose losses sum to at most the budget.

    It is a knapsack problem, and the losses are not convex, so dynamic programming solves it.
    """
    units = np.arange(_BUDGET_UNITS + 1)
    rests = units[:, None] - units  # what the earlier modes get, if this one gets the column
    best, choices = np.zeros(len(units)), []
    for mode, losses in tails.items():
        ranks = least_rank(losses, units * (budget / _BUDGET_UNITS))
        costs = np.log(ranks) + _LEAST_GAIN * (ranks < len(losses))
        totals = np.where(rests >= 0, best[rests] + costs, np.inf)
        best = totals.min(axis=1)
        choices.append((mode, ranks, totals.argmin(axis=1)))
    plan, left = {}, _BUDGET_UNITS
    for mode, ranks, taken in reversed(choices):
        plan[mode], left = int(ranks[taken[left]]), left - taken[left]
    return plan


def step_priority(rank: int, side: int) -> float:
    """Lowest for the mode that shrinks the tensor most for its cost."""
    return (min(side / 2, 2 * rank) + rank) / (1 - rank / side) if rank < side else math.inf


def spectrum_within(
    source: SupportsGram, factors: Factors, mode: int, budget: float, is_rough: bool
) -> tuple[Array, Array]:
    """A mode's eigenvalues and vectors, accurate enough to spend a budget of energy by."""
    if is_rough:
        return falling_eigh(source.gram(factors, mode, np.float32))
    return _eigenpairs(source, factors, mode, lambda _: budget / GOOD_SUMS)


def allows_float32(budget: float, energy: float) -> bool:
    return budget >= _FLOAT32_BUDGETS * _FLOAT32_NOISE * energy


def factors_within(
    source: SupportsGram, modes: Sequence[int], budget: float, random: Random, is_quick: bool = True
) -> list[Array | None]:
    """Factors that lose at most `budget` of energy, spent where it shrinks the core most.

    A mode that would hardly shrink gets no factor. If `is_quick`, the loss is only very likely to
    be within the budget, so the caller must check it.
    """
    is_rough = is_quick and allows_float32(budget, source.energy)
    budget -= is_rough * _FLOAT32_NOISE * source.energy
    tails = {
        mode: tail_sums(np.maximum(np.linalg.eigvalsh(gram)[::-1], 0))
        for mode, gram in source.estimated_grams(modes, random).items()
    }
    factors: list[Array | None] = [None] * len(source.extents)
    left = budget
    while tails:
        plan = planned_ranks(tails, left)
        mode = min(plan, key=lambda m: step_priority(plan[m], source.extents[m]))
        if plan[mode] == source.extents[mode] and len(tails) < len(modes):
            break
        values, vectors = spectrum_within(source, factors, mode, budget, is_rough)
        tails[mode] = tail_sums(values)
        plan = planned_ranks(tails, left)
        rank, losses = plan.pop(mode), tails.pop(mode)
        if all(plan[m] == source.extents[m] for m in plan):
            rank = int(least_rank(losses, left))
        factors[mode] = np.ascontiguousarray(vectors[:, :rank])
        left -= losses[rank - 1]
    return factors
