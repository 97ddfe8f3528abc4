"""The default's starts by sweeps at a wider rank, on the data or on its heaviest entries."""

import dataclasses
from typing import NamedTuple

import numpy as np

from ..._base.ranks import larger_ranks, mapped_ranks
from ..._base.types import Array, Factors, Ranks
from ..._models.tucker.algebra import TuckerFactors, attainable, truncated
from ..._numerics.linalg import cast, compressed, energy, fibres, principal_axes, ranks_of
from ..._numerics.rows import with_empty_slices
from ..._problem.tucker import Job
from ..._solvers.loop import Schedule
from ..._solvers.tucker_squares import projected, swept
from ..._sources.protocol import Source, SupportsHeavyPart, entry_count
from ..initializers import heavy_start
from ..tuning import HEAVY, MULTISTART, SWEEPS, WIDE, WIDE_SWEEPS
from .multistart import multistart
from .start import Start, range_finder, wide_ranks

_AFTER_MULTISTART = WIDE_SWEEPS.but(max_sweeps=2)


class _PartFit(NamedTuple):
    factors: Factors
    converged: bool
    had_multistart: bool = False


def sketched_start(job: Job) -> Start:
    """Wide sweeps from the range finder, which extends an `init` of lower ranks."""
    source, wide = job.source, dataclasses.replace(job.as_start(), ranks=wide_ranks(job))
    start = projected(source, range_finder(wide, job.init)[0])
    if job.init is not None:
        return _swept_and_cut(job, wide, start, WIDE_SWEEPS)
    # With such a gap there is no poor optimum to avoid, and gains shrink by at least that ratio.
    if (ratio := _gap_ratio(job, start)) <= WIDE.clear_gap:
        factors = cast(truncated(start, job.ranks).factors, np.float32)
        return Start(projected(source, factors), SWEEPS.but(first_ratio=ratio))
    found = _swept_and_cut(job, wide, start, WIDE_SWEEPS)
    explained = energy(found.parts.core)
    if (
        explained > MULTISTART.most_explained * source.energy
        or (searched := multistart(job, wide.ranks)) is None
    ):
        return found
    rival = swept(job.as_start(), projected(source, searched), _AFTER_MULTISTART).model
    is_better = energy(rival.core) > explained
    return found._replace(parts=projected(source, rival.factors)) if is_better else found


def _swept_and_cut(job: Job, wide: Job, start: TuckerFactors, schedule: Schedule) -> Start:
    found = swept(wide, start, schedule)
    narrow = projected(job.source, truncated(found.model.parts, job.ranks).factors)
    return Start(narrow, SWEEPS.but(first_ratio=found.progress.ratio))


def _gap_ratio(job: Job, wide: TuckerFactors) -> float:
    """The largest ratio of the first eigenvalue beyond the rank to the last one within it."""
    ratios = []
    for mode, rank in job.rank_of.items():
        values = principal_axes(fibres(wide.core, mode))[1]
        if len(values) > rank and values[rank - 1] > 0:
            ratios.append(float(values[rank] / values[rank - 1]))
        elif rank < job.source.extents[mode]:
            return 1.0
    return max(ratios, default=1.0)


def may_be_skewed(job: Job) -> bool:
    return isinstance(job.source, SupportsHeavyPart) and job.init is None


def heavy_part_start(job: Job) -> Start | None:
    """None if the data is not skewed. Wide sweeps on all of it follow only where they must."""
    source, widths = job.source, wide_ranks(job)

    def fit_light(part: Job) -> _PartFit:
        return _part_fit(part, mapped_ranks(widths, _light_columns), HEAVY.sweeps.but(tol=1.0))

    parts = heavy_start(
        job, lambda part: _heavy_fit(part, widths), None if 1 in widths else fit_light
    )
    if not parts:
        return None
    converged, had_multistart = parts[0].model[1:]
    # Each block is freed as soon as it is joined.
    blocks = {
        mode: [(part.slices[mode], dict(compressed(part.model.factors))[mode]) for part in parts]
        for mode in job.modes
    }
    del parts
    known = [
        _joint_basis(blocks.pop(m), source, m) if m in blocks else None for m in range(len(widths))
    ]
    if had_multistart or (converged and ranks_of(known) == widths):
        core, factors = truncated(projected(source, known), job.ranks)
        # The first sweep fills in the light slices, which happens only once.
        schedule = SWEEPS.but(first_ratio=HEAVY.first_ratio)
        return Start(TuckerFactors(core.astype(np.float32), factors), schedule)
    wide = dataclasses.replace(job.as_start(), ranks=widths)
    start = projected(source, range_finder(wide, known)[0])
    return _swept_and_cut(job, wide, start, WIDE_SWEEPS.but(tol=HEAVY.unsettled_tol))


def _light_columns(rank: int) -> int:
    return max(min(HEAVY.light_columns, rank // 3), 1)


def _heavy_fit(job: Job, widths: Ranks) -> _PartFit:
    ranks = mapped_ranks(widths, lambda rank: max(rank - _light_columns(rank), 1))
    if (known := multistart(job, widths)) is None:
        return _part_fit(job, ranks, HEAVY.sweeps, _nested_start(job, ranks))
    found = _part_fit(job, larger_ranks(ranks, job.ranks), _AFTER_MULTISTART, known)
    return found._replace(had_multistart=True)


def _nested_start(job: Job, ranks: Ranks) -> Factors | None:
    """A heavy start for the heavy part, which saved a third of a call at order 4."""
    # Without extra columns here, twice as many seeds ended 0.7% short.
    entries, wider = entry_count(job.source), mapped_ranks(ranks, lambda r: r + max(r // 4, 1))

    def fit(part: Job) -> Factors | None:
        if attainable(wider, part.source.extents) != wider:
            return None
        found = projected(part.source, _part_fit(part, wider, HEAVY.sweeps).factors)
        return cast(truncated(found, ranks).factors, np.float32)

    if entries < HEAVY.nested_from:
        return None
    parts = heavy_start(job, fit, count=entries // HEAVY.nested_shrinking)
    return parts[0].on_all_rows(parts[0].model, job.source) if parts else None


def _part_fit(job: Job, ranks: Ranks, schedule: Schedule, known: Factors | None = None) -> _PartFit:
    own = attainable(ranks, job.source.extents)
    job = dataclasses.replace(job, ranks=own, random=job.random.named("part"))
    # A part that cannot fill the ranks is followed by wide sweeps over all the data anyway.
    schedule = schedule if own == ranks else schedule.but(max_sweeps=WIDE_SWEEPS.max_sweeps)
    found = swept(job, projected(job.source, range_finder(job, known)[0]), schedule)
    return _PartFit(found.model.factors, found.converged)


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
