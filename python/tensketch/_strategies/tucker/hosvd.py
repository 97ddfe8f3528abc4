"""The higher-order SVD and its sequentially truncated form. See `methods.HOSVD` and `STHOSVD`."""

import math

import numpy as np

from ..._base.ranks import given_ranks
from ..._base.types import Array, Ranks
from ..._models.tucker.algebra import TuckerFactors
from ..._problem.call import Fit
from ..._problem.tucker import Job, TuckerFit
from ..._solvers.tucker_squares import projected
from ..._sources.protocol import SupportsGram
from ..tuning import HOSVD
from .singular_vectors import (
    by_deflated_grams,
    by_gram,
    by_iteration,
    by_random_rounds,
    short_grams,
)

# The default `tol` of the subspace iteration that finds a long mode's factor.
_TOL = 1e-6


def hosvd(job: Job, options: object) -> TuckerFit:
    return _decompose(job, is_sequential=False)


def sthosvd(job: Job, options: object = None) -> TuckerFit:
    return _decompose(job, is_sequential=True)


def can_choose_ranks(job: Job) -> bool:
    """Whether Gram matrices can give the ranks for `rel_error` in one go."""
    has_goal = job.rel_error is not None and job.init is None
    return has_goal and short_grams(job.source, job.modes) is not None


def _decompose(job: Job, is_sequential: bool) -> TuckerFit:
    source, converged = job.source, True
    factors: list[Array | None] = [None] * len(job.ranks)
    chooses_ranks = can_choose_ranks(job)
    # A little is held back for rounding.
    budget = (0.99 * (job.rel_error or 0)) ** 2 * source.energy if chooses_ranks else 0.0
    modes = cheapest_first(job.ranks, source.extents)
    for done, mode in enumerate(modes):
        given, rank = factors if is_sequential else [None] * len(factors), job.rank_of[mode]
        # U_n = the leading left singular vectors of X_(n), or for ST-HOSVD of
        # (X ×_m U_mᵀ for the modes m that are done)_(n).
        if grams := short_grams(source, [mode]):
            loss = budget / len(modes) if chooses_ranks else None
            factors[mode] = by_deflated_grams(grams, given, mode, rank, loss)
        else:
            tol = _TOL if job.tol is None else job.tol
            factors[mode], settled = by_iteration(
                source, given, mode, rank, tol, job.random.child(mode)
            )
            converged &= settled
        job.monitor.sweep_done("mode", math.nan, len(modes) - done - 1)
    return Fit(projected(source, factors), [], converged)


def quick_sthosvd(job: Job, grams: SupportsGram, widths: Ranks) -> TuckerFactors:
    """A float32 start of up to these widths. Each mode takes the cheaper of two kinds of step."""
    source = job.source
    factors: list[Array | None] = [None] * len(job.ranks)
    sides = list(source.extents)
    for done, mode in enumerate(cheapest_first(widths, source.extents)):
        side, rank, cells = sides[mode], given_ranks(widths)[mode], math.prod(sides)
        # A Gram matrix is worth two rounds. After the first step, the second costs little.
        rounds = 2 if done else 1
        merged = 1 if done else max(cells // (side * HOSVD.sums_per_column * job.rank_of[mode]), 1)
        per_cell = min(side / 2, side / 2 / merged + HOSVD.merge_cost)
        if rank == side:
            factors[mode] = np.eye(side, dtype=np.float32)
        elif cells * per_cell + HOSVD.eigh_cost * side**3 <= 2 * (
            cells * 2 * rank + HOSVD.round_cost
        ):
            if per_cell < side / 2:
                gram = grams.sketched_gram(mode, merged, job.random.child(mode))
            else:
                gram = grams.gram(factors, mode, np.float32)
            factors[mode] = basis = by_gram(gram, job.rank_of[mode], rank)
            rank = basis.shape[1]
        else:
            factors[mode] = by_random_rounds(
                source, factors, mode, rank, rounds, job.random.child(mode)
            )
        sides[mode] = rank
    return projected(source, factors)


def cheapest_first(ranks: Ranks, extents: tuple[int, ...]) -> list[int]:
    """The modes that shrink the tensor most for their cost come first."""
    given = given_ranks(ranks)

    def priority(mode: int) -> float:
        rank, side = given[mode], extents[mode]
        return (min(side / 2, 2 * rank) + rank) / (1 - rank / side) if rank < side else math.inf

    return sorted(given, key=priority)
