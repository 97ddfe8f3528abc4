"""Sweeps at a wider rank, on the data or on its heaviest entries, as the default's start."""

import dataclasses

import numpy as np

from ..._base.ranks import larger_ranks, mapped_ranks
from ..._base.types import Array, Factors, Ranks
from ..._models.tucker.algebra import TuckerFactors, truncated
from ..._models.tucker.ranks import attainable
from ..._numerics.empty_slices import with_empty_slices
from ..._numerics.linalg import cast, compressed, energy, ranks_of
from ..._problem.tucker import Job
from ..._solvers.convergence import Rough
from ..._solvers.loop import Schedule
from ..._solvers.tucker_squares import projected
from ..._sources.protocol import Source, Split, entry_count, heavy_part, on_all_rows
from .rugged import searched_factors
from .start import range_finder
from .sweeps import wide_sweeps

WIDE = Schedule(max_sweeps=8, tol=3e-2, stopping=Rough(error=1e-2))
# At 1e-2, half of the runs on trigrams stopped on a plateau that is 1% short.
_HEAVY = WIDE.but(max_sweeps=24, tol=4e-3)
_LIGHT = _HEAVY.but(tol=1.0)
_AFTER_SEARCH = WIDE.but(max_sweeps=2)
_LIGHT_COLUMNS = 2
# A model that explains more than this share of the energy has missed no better one by much.
_MOSTLY = 0.9
# The heavy part itself starts on its heaviest sixth, which saved a third of a call at order 4.
_NESTED_SHARE, _NESTED_FROM = 6, 100_000

# For each mode, the slices that a part of the data has, and its factor on them.
_Placed = dict[int, tuple[Array, Array]]


def sketched_start(job: Job, known: Factors | None) -> TuckerFactors:
    return projected(job.source, range_finder(job, known)[0])


def _part_model(
    job: Job, part: Source, ranks: Ranks, schedule: Schedule, known: Factors | None = None
) -> tuple[Factors, bool]:
    """The factors of a part of the data, and whether their sweeps settled."""
    own = attainable(ranks, part.extents)
    small = dataclasses.replace(job, source=part, ranks=own, random=job.random.named("part"))
    # A part that cannot fill the ranks is followed by wide sweeps over all the data anyway.
    schedule = schedule if own == ranks else schedule.but(max_sweeps=WIDE.max_sweeps)
    swept = wide_sweeps(small, sketched_start(small, known), schedule)
    return swept.model.parts.factors, swept.converged


def or_searched(job: Job, found: TuckerFactors, wide: Ranks) -> TuckerFactors:
    """`found`, or the result of a search among the heaviest entries, if that is better."""
    explained = energy(found.core)
    if explained > _MOSTLY * job.source.energy or (factors := searched_factors(job, wide)) is None:
        return found
    rival = wide_sweeps(job, projected(job.source, factors), _AFTER_SEARCH).model.parts
    return projected(job.source, rival.factors) if energy(rival.core) > explained else found


def _nested_start(job: Job, part: Source, ranks: Ranks) -> Factors | None:
    """Without extra columns here, twice as many seeds ended 0.7% short."""
    entries, wider = entry_count(part), mapped_ranks(ranks, lambda rank: rank + max(rank // 4, 1))
    split = heavy_part(part, entries // _NESTED_SHARE) if entries >= _NESTED_FROM else None
    if split is None or attainable(wider, split.heavy.extents) != wider:
        return None
    found = projected(split.heavy, _part_model(job, split.heavy, wider, _HEAVY)[0])
    return on_all_rows(cast(truncated(found, ranks).factors, np.float32), split.heavy, part)


def _light_columns(rank: int) -> int:
    return max(min(_LIGHT_COLUMNS, rank // 3), 1)


def heavy_start(job: Job, wide: Ranks) -> tuple[Factors | None, bool]:
    """Wide factors, if the data is skewed, and whether they need no more wide sweeps."""
    if (split := heavy_part(job.source)) is None:
        return None, False
    models, was_searched, is_settled = _models_of_parts(job, split, wide)
    del split  # the parts and their trees would otherwise add to the peak of memory
    factors: list[Array | None] = [None] * len(job.ranks)
    for mode in job.modes:
        factors[mode] = _joint_basis([model.pop(mode) for model in models], job.source, mode)
    return factors, was_searched or (is_settled and ranks_of(factors) == wide)


def _models_of_parts(job: Job, split: Split, wide: Ranks) -> tuple[list[_Placed], bool, bool]:
    """Also says whether the heavy part began with a search, and whether its sweeps settled.

    A few columns come from a sample of the light entries, in case they hide some structure.
    """
    light = mapped_ranks(wide, _light_columns)
    heavy = mapped_ranks(wide, lambda rank: max(rank - _light_columns(rank), 1))
    known, schedule = searched_factors(dataclasses.replace(job, source=split.heavy), wide), _HEAVY
    if known is not None:
        heavy, schedule = larger_ranks(heavy, job.ranks), _AFTER_SEARCH
    start = known or _nested_start(job, split.heavy, heavy)
    found, is_settled = _part_model(job, split.heavy, heavy, schedule, start)
    models = [_placed(found, split.heavy)]
    if 1 not in wide and not (sample := split.light()).is_known_zero:
        models.append(_placed(_part_model(job, sample, light, _LIGHT)[0], sample))
    return models, known is not None, is_settled


def _placed(factors: Factors, part: Source) -> _Placed:
    return {mode: (part.slices(mode), factor) for mode, factor in compressed(factors)}


def _joint_basis(blocks: list[tuple[Array, Array]], source: Source, mode: int) -> Array:
    """An orthonormal basis of matrices that each have only some of the source's rows."""
    rows, side = source.rows(mode), len(source.slices(mode))
    blocks = [(rows.places(numbers), matrix) for numbers, matrix in blocks]
    is_used = np.zeros(side, bool)
    for some, _ in blocks:
        is_used[some] = True
    width = sum(matrix.shape[1] for _, matrix in blocks)
    is_used[:width] = True  # so that there are no fewer rows than columns
    places, used = np.cumsum(is_used) - 1, np.flatnonzero(is_used)
    joint = [with_empty_slices(matrix, places[some], len(used), 0) for some, matrix in blocks]
    return with_empty_slices(rows.qr(np.hstack(joint, dtype=np.float32))[0], used, side, 0)
