"""The sequentially truncated HOSVD, from Gram matrices.

For each mode in turn, U_n holds the leading eigenvectors of Y Yᵀ, where Y is the unfolding of the
data times the factors found so far. The squared error is the sum of all the eigenvalues that were
left out (Vannieuwenhoven, Vandebril and Meerbergen, "A New Truncation Strategy for the
Higher-Order Singular Value Decomposition").
"""

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._base.types import Array, Factors
from .._numerics.linalg import GOOD_SUMS, GOOD_VECTORS, deflated_eigh, falling_eigh, peak_signs
from .._runtime.random import Random
from .._sources.protocol import SupportsGram

# A longer mode is left to subspace iteration: an eigendecomposition of this size takes seconds.
LONGEST_GRAM = 3000


class _Tuning:
    # A sum of a float32 Gram matrix's eigenvalues may be off by this fraction of the energy.
    float32_noise = 2e-7
    # Gram matrices are made in float32 if the budget is so many times that noise.
    float32_budgets = 40
    # A float64 Gram matrix gives vectors that lose 1% too much if the loss is this fraction of it.
    good_tails = 1e-13
    # A mode is worth its time if it takes this much off the logarithm of the core's size.
    least_gain = 0.03
    # From this rank to half a mode's length, a factor is made wider by this ratio.
    least_widened, widening = 4, 1.1
    budget_units = 96  # the budget is shared out in so many equal parts


def with_factor(factors: Factors, mode: int, factor: Array | None) -> list[Array | None]:
    return [factor if other == mode else given for other, given in enumerate(factors)]


def leading_vectors(source: SupportsGram, factors: Factors, mode: int, rank: int) -> Array:
    """The left singular vectors of the data times the other factors, as accurate as an SVD's."""
    vectors = _eigenpairs(source, factors, mode, lambda values: values[rank - 1] / GOOD_VECTORS)[1]
    return _first_columns(vectors, rank)


def factors_at(source: SupportsGram, ranks: Mapping[int, int]) -> list[Array | None]:
    """Factors of the given ranks, from Gram matrices just accurate enough for what they lose.

    A mode that stays whole gets no factor.
    """
    factors: list[Array | None] = [None] * len(source.extents)
    is_rough, lost = True, 0.0
    for mode in sorted(ranks, key=lambda mode: step_priority(ranks[mode], source.extents[mode])):
        if (rank := ranks[mode]) == source.extents[mode]:
            continue
        if is_rough:
            values, vectors = falling_eigh(source.gram(factors, mode, np.float32))
            is_rough = allows_float32(lost + values[rank:].sum(), source.energy)
        if not is_rough:
            harmless = functools.partial(_harmless_beside_tail, rank)
            values, vectors = _eigenpairs(source, factors, mode, harmless)
        factors[mode], lost = _first_columns(vectors, rank), lost + values[rank:].sum()
    return factors


def _harmless_beside_tail(rank: int, values: Array) -> float:
    return values[rank:].sum() / _Tuning.good_tails


class Truncation(NamedTuple):
    vectors: Array
    lost: float | None  # a bound on the energy that they leave out, if they were chosen by that
    spare: float = 0.0  # what dropping the columns that were added would lose too


def vectors_within(
    source: SupportsGram, factors: Factors, mode: int, loss: float, widens: bool = False
) -> Truncation:
    """The fewest singular vectors that lose at most so much energy, or a few more."""
    values, vectors = spectrum_within(source, factors, mode, loss, is_rough=False)
    tails = tail_sums(values) * source.gram_doubt(factors, mode)
    rank = int(least_rank(tails, loss))
    width = _widened(rank, len(tails)) if widens else rank
    lost = float(tails[width - 1])
    return Truncation(_first_columns(vectors, width), lost, tails[rank - 1] - lost)


def _widened(rank: int, side: int) -> int:
    """A low rank gets a few more columns, since the whole model shows best which to drop."""
    return (
        math.ceil(_Tuning.widening * rank) + 1
        if _Tuning.least_widened <= rank <= side // 2
        else rank
    )


def _first_columns(vectors: Array, rank: int) -> Array:
    """With the signs that a model's factors have, which later saves a pass over the core."""
    columns = np.ascontiguousarray(vectors[:, :rank])
    return columns * peak_signs(columns)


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
    units = np.arange(_Tuning.budget_units + 1)
    shares, choices = units * (budget / _Tuning.budget_units), []
    # The least cost of the earlier modes, from the most units down to none, and then to debts.
    best = np.repeat([0, np.inf], len(units))
    # The same at row - column units, which they get if this mode takes the column.
    rests = np.ndarray((len(units),) * 2, float, best, 8 * _Tuning.budget_units, (-8, 8))
    for mode, losses in tails.items():
        ranks = least_rank(losses, shares)
        totals = rests + (np.log(ranks) + _Tuning.least_gain * (ranks < len(losses)))
        choices.append((mode, ranks, taken := totals.argmin(axis=1)))
        rests[:, 0] = totals[units, taken]
    plan, left = {}, _Tuning.budget_units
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
    return budget >= _Tuning.float32_budgets * _Tuning.float32_noise * energy


def error_budget(rel_error: float, energy: float, dtype: np.dtype[Any]) -> float:
    """The energy that a fit may lose. A little is held back for rounding the model."""
    rounding = 2e-7 if dtype.itemsize == 4 else 1e-15
    return max(rel_error * (1 - 1e-4) - rounding, rel_error / 2) ** 2 * energy


def estimated_tails(source: SupportsGram, modes: Sequence[int], random: Random) -> dict[int, Array]:
    grams = source.estimated_grams(modes, random)
    return {m: tail_sums(np.maximum(np.linalg.eigvalsh(g)[::-1], 0)) for m, g in grams.items()}


def tails_after(tails: Mapping[int, Array], first: int, rank: int) -> dict[int, Array]:
    """A guess at the other modes' tails, once one mode is truncated.

    Noise lies in the tails of all the modes, but is lost only once. So what was lost is taken to
    have been noise, spread evenly over each other mode's directions.
    """
    lost, kept = tails[first][rank - 1], rank / len(tails[first])
    return {
        mode: np.maximum(kept * own, own - lost * np.linspace(1, 0, len(own) + 1)[1:])
        for mode, own in tails.items()
        if mode != first
    }


def factors_within(
    source: SupportsGram, modes: Sequence[int], budget: float, random: Random, is_quick: bool = True
) -> tuple[list[Array | None], float]:
    """Factors that lose at most `budget` of energy, spent where it shrinks the core most.

    A mode that would hardly shrink gets no factor, and one that shrinks much gets a few columns
    more than it needs. If `is_quick`, or if a Gram matrix is sketched, the loss is only very likely
    to be within the budget, so the caller must check it.
    Also returns the sum of the eigenvalues that were left out.
    """
    tails, sides = estimated_tails(source, modes, random), source.extents
    is_rough = is_quick and allows_float32(budget, source.energy)
    budget -= is_rough * _Tuning.float32_noise * source.energy
    factors: list[Array | None] = [None] * len(sides)
    left, lost, was_sketched, tried = budget, 0.0, False, set[int]()
    spectra: dict[int, tuple[Array, Array]] = {}  # those found since the last truncation
    while tails:
        plan = planned_ranks(tails, left)
        shrinking = [m for m in plan if plan[m] < sides[m]]
        if not shrinking and tried:
            break
        mode = min(
            shrinking or plan,
            key=lambda m: (m in source.cut_modes, step_priority(plan[m], sides[m])),
        )
        if mode not in spectra:
            spectra[mode] = spectrum_within(source, factors, mode, budget, is_rough)
        values, vectors = spectra[mode]
        doubt = source.gram_doubt(factors, mode)
        if was_sketched and doubt == 1 and budget > GOOD_SUMS * source.energy:
            left = budget - (source.energy - math.fsum(values))  # the trace shows the true loss
        tails[mode], was_sketched = tail_sums(values) * doubt, doubt > 1
        rank = planned_ranks(tails, left)[mode]
        may_wait = mode not in tried and not source.cut_modes  # on blocks that would cost a pass
        tried.add(mode)
        if rank == sides[mode] and may_wait:
            continue
        others = tails_after(tails, mode, rank)
        if planned_ranks(others, left - tails[mode][rank - 1]) == {m: sides[m] for m in others}:
            rank = int(least_rank(tails[mode], left))
        if rank < sides[mode]:
            width = _widened(rank, sides[mode])
            factors[mode] = _first_columns(vectors, width)
            lost, spectra = lost + tails[mode][width - 1], {}
        left, tails = left - tails[mode][rank - 1], tails_after(tails, mode, rank)
    return factors, lost
