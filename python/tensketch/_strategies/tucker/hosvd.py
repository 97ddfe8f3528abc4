"""The higher-order SVD and its sequentially truncated form. See `methods.HOSVD` and `STHOSVD`."""

import math

import numpy as np

from ..._base.ranks import core_shape, given_ranks
from ..._base.types import Array, Ranks
from ..._models.tucker.algebra import TuckerFactors, leading, ordered_ranks_within
from ..._numerics.linalg import GOOD_SUMS, compressed, energy
from ..._problem.call import Fit
from ..._problem.tucker import Job, TuckerFit
from ..._solvers.sthosvd import (
    error_budget,
    factors_at,
    factors_within,
    leading_vectors,
    step_priority,
    vectors_within,
)
from ..._solvers.tucker_squares import projected
from ..._sources.protocol import SupportsGram, SupportsSketchedGram
from ..tuning import HOSVD
from .singular_vectors import (
    by_gram,
    by_iteration,
    by_random_rounds,
    has_short_modes,
    short_grams,
)


class _Tuning:
    # The default `tol` of the subspace iteration that finds a long mode's factor.
    tol = 1e-6
    # A core is trimmed to the error if the data is so many times as large.
    trimmed_below = 2
    # Ranks are high if the data has at most so many times the core's cells, and is not small.
    high_ranks, least_high_cells = 256, 1 << 20
    # Up to this error, sweeps take under 1% off that of ST-HOSVD at high ranks (images, fields).
    most_unswept_error = 0.25


def hosvd(job: Job, options: object) -> TuckerFit:
    return _decompose(job, is_sequential=False)


def sthosvd(job: Job, options: object = None) -> TuckerFit:
    found = sthosvd_to_error(job) if can_choose_ranks(job) else None
    return found or _decompose(job, is_sequential=True)


def can_choose_ranks(job: Job) -> bool:
    """Whether Gram matrices may give the ranks for `rel_error` in one go."""
    source, has_goal = job.source, job.rel_error is not None and job.init is None
    return has_goal and source.cost.visits_every_cell and has_short_modes(source, job.modes)


def sthosvd_to_error(job: Job) -> TuckerFit | None:
    """None if the data turns out to have no Gram matrices."""
    source = job.source
    if (grams := short_grams(source, job.modes, job.random)) is None:
        return None
    if source.energy == 0:  # which a stream shows only now
        return _decompose(job, is_sequential=True)
    budget = error_budget(job.rel_error or 0, source.energy, source.dtype)
    for is_quick in (True, False):
        factors, lost = factors_within(grams, job.modes, budget, job.random, is_quick)
        core = _core(job, grams, factors)
        if budget > GOOD_SUMS * source.energy:  # else rounding spoils this difference
            lost = source.energy - energy(core)
        if lost <= budget:
            break
    if lost < budget and _Tuning.trimmed_below * core.size <= source.cost.numbers + (1 << 18):
        lengths = {mode: len(factor) for mode, factor in compressed(factors)}
        ranks = ordered_ranks_within(core, lengths, budget - lost)
        core, factors = leading(TuckerFactors(core, factors), ranks)
    return _with_whole_modes(job, core, factors)._replace(is_trimmed=lost <= budget)


def has_high_ranks(job: Job) -> bool:
    """Whether a wider start and sweeps would take several times as long as one ST-HOSVD."""
    source, core = job.source, math.prod(core_shape(job.ranks, job.source.extents))
    is_high = _Tuning.high_ranks * core >= source.cost.numbers >= _Tuning.least_high_cells
    is_plain = job.init is None and job.rel_error is None and isinstance(source, SupportsGram)
    return is_high and is_plain and has_short_modes(source, job.modes)


def sthosvd_at_high_ranks(job: Job) -> TuckerFit | None:
    """None if the error is large, since sweeps may then gain much."""
    source = job.source
    assert isinstance(source, SupportsGram)
    core = _core(job, source, factors := factors_at(source, job.rank_of))
    is_close = energy(core) >= (1 - _Tuning.most_unswept_error**2) * source.energy
    return _with_whole_modes(job, core, factors) if is_close else None


def _core(job: Job, grams: SupportsGram, factors: list[Array | None]) -> Array:
    if all(factor is None for factor in factors):  # a projection needs one
        factors[job.modes[0]] = np.eye(grams.extents[job.modes[0]])
    return grams.project(factors)


def _with_whole_modes(job: Job, core: Array, factors: list[Array | None]) -> TuckerFit:
    for mode in job.modes:
        if factors[mode] is None:
            factors[mode] = np.eye(core.shape[mode])
    job.source.forget()  # it may remember the core, which is yet to be permuted in place
    return Fit(TuckerFactors(core, factors), [], True, is_from_svd=True)


def _decompose(job: Job, is_sequential: bool) -> TuckerFit:
    source, converged = job.source, True
    factors: list[Array | None] = [None] * len(job.ranks)
    short = [mode for mode in job.modes if has_short_modes(source, [mode])]
    grams = short_grams(source, short, job.random)
    modes = cheapest_first(job.ranks, source.extents)
    modes.sort(key=lambda mode: grams is not None and mode in grams.cut_modes)
    for done, mode in enumerate(modes):
        given, rank = factors if is_sequential else [None] * len(factors), job.rank_of[mode]
        # U_n = the leading left singular vectors of X_(n), or for ST-HOSVD of
        # (X ×_m U_mᵀ for the modes m that are done)_(n).
        # A `tol` asks for the true vectors, which a sketched Gram matrix does not give.
        if (
            not grams
            or mode not in short
            or (job.tol is not None and grams.gram_doubt(given, mode) > 1)
        ):
            tol = _Tuning.tol if job.tol is None else job.tol
            factors[mode], settled = by_iteration(
                source, given, mode, rank, tol, job.random.child(mode)
            )
            converged &= settled
        elif can_choose_ranks(job):
            budget = error_budget(job.rel_error or 0, source.energy, source.dtype)
            factors[mode] = vectors_within(grams, given, mode, budget / len(modes)).vectors
        else:
            factors[mode] = leading_vectors(grams, given, mode, rank)
        job.monitor.sweep_done("mode", math.nan, len(modes) - done - 1)
    parts = TuckerFactors((grams or source).project(factors), factors)
    source.forget()
    return Fit(parts, [], converged, is_from_svd=is_sequential)


def quick_sthosvd(job: Job, grams: SupportsSketchedGram, widths: Ranks) -> TuckerFactors:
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
    return sorted(given, key=lambda mode: step_priority(given[mode], extents[mode]))
