"""The default's starts by sweeps at a wider rank, on the data or on its heaviest entries."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._base.ranks import larger_ranks, mapped_ranks
from ..._base.types import Array, Factors, Ranks
from ..._models.cp.algebra import Kruskal
from ..._models.tucker.algebra import TuckerFactors, attainable, truncated
from ..._numerics.dense_chain import khatri_rao_dense
from ..._numerics.linalg import cast, compressed, energy, fibres, principal_axes, ranks_of
from ..._problem.tucker import Job, TuckerFit, TuckerState
from ..._runtime.steps import step
from ..._solvers.loop import Schedule
from ..._solvers.tucker_squares import PowerSteps, projected, refine, swept
from ..._sources.protocol import SupportsHeavyPart, entry_count
from ..initializers import heavy_start
from ..probe import Multilinear, Probing, rival_terms, without_spikes
from ..tuning import HEAVY, MULTISTART, SWEEPS, WIDE, WIDE_SWEEPS
from .multistart import multistart
from .start import Start, range_finder, wide_ranks

_AFTER_MULTISTART = WIDE_SWEEPS.but(max_sweeps=2)


class _PartFit(NamedTuple):
    parts: TuckerFactors
    converged: bool
    had_multistart: bool = False


def sketched_start(job: Job) -> Start:
    """A sketch of very many large entries may show nothing else, so such a start is probed."""
    start = _from_range_finder(job)
    is_sparse = isinstance(job.source, SupportsHeavyPart)
    # With long modes that are not compressed, a core that terms had joined would dwarf the data.
    if job.init is not None or not is_sparse or start.parts.core.size > job.source.cost.numbers:
        return start
    known, weakest = _multilinear(start.parts), _weakest(start.parts.core, job)
    return start._replace(needs_probe=without_spikes(job.source, known, weakest) is not None)


def _from_range_finder(job: Job) -> Start:
    """Wide sweeps from the range finder, which extends an `init` of lower ranks."""
    source, wide = job.source, job.as_start().but(ranks=wide_ranks(job))
    start = projected(source, range_finder(wide, job.init)[0])
    if job.init is not None:
        return _swept_and_cut(job, wide, start, WIDE_SWEEPS)[0]
    # With such a gap there is no poor optimum to avoid, and gains shrink by at least that ratio.
    if (ratio := _gap_ratio(job, start)) <= WIDE.clear_gap:
        factors = cast(truncated(start, job.ranks).factors, np.float32)
        return Start(projected(source, factors), SWEEPS.but(first_ratio=ratio))
    found = _swept_and_cut(job, wide, start, WIDE_SWEEPS)[0]
    explained = energy(found.parts.core)
    if (
        explained > MULTISTART.most_explained * source.energy
        or (searched := multistart(job, wide.ranks)) is None
    ):
        return found
    rival = swept(job.as_start(), projected(source, searched), _AFTER_MULTISTART).model
    is_better = energy(rival.core) > explained
    return found._replace(parts=projected(source, rival.factors)) if is_better else found


def _swept_and_cut(
    job: Job, wide: Job, start: TuckerFactors, schedule: Schedule
) -> tuple[Start, TuckerFactors]:
    """With the wide model."""
    found = swept(wide, start, schedule)
    narrow = projected(job.source, truncated(found.model.parts, job.ranks).factors)
    return Start(narrow, SWEEPS.but(first_ratio=found.progress.ratio)), found.model.parts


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
    ranks = mapped_ranks(widths, lambda rank: max(rank - min(HEAVY.narrower, rank // 3), 1))
    ranks = larger_ranks(ranks, job.ranks)
    if (part := heavy_start(job, lambda heavy: _heavy_fit(heavy, ranks, widths))) is None:
        return None
    (core, factors), converged, had_multistart = part.model
    known = part.on_all_rows(factors, source)
    if had_multistart or (converged and ranks_of(known) == ranks):
        if source.chain_cost(ranks_of(known)) > HEAVY.costly_pass * source.chain_cost(job.ranks):
            wide = TuckerFactors(core, known)
            core, factors = projected(source, cast(truncated(wide, job.ranks).factors, np.float32))
        else:
            wide = projected(source, known)
            core, factors = truncated(wide, job.ranks)
        # The first sweep fills in the light slices, which happens only once.
        schedule = SWEEPS.but(first_ratio=HEAVY.first_ratio)
        start = Start(TuckerFactors(core.astype(np.float32), factors), schedule)
    else:
        wider = job.as_start().but(ranks=widths)
        wide = projected(source, range_finder(wider, known)[0])
        start, wide = _swept_and_cut(job, wider, wide, WIDE_SWEEPS.but(tol=HEAVY.unsettled_tol))
    # The wide model's residual lacks the terms that were seen and cut, which need no second trial.
    with step("probe"):
        weakest, random = _weakest(start.parts.core, job), job.random.named("rivals")
        rivals = rival_terms(source, _multilinear(wide), weakest, random)
    return start._replace(needs_probe=bool(rivals), seeds=rivals)


def _heavy_fit(job: Job, ranks: Ranks, widths: Ranks) -> _PartFit:
    if (known := multistart(job, widths)) is None:
        return _part_fit(job, ranks, HEAVY.sweeps, _nested_start(job, ranks))
    found = _part_fit(job, ranks, _AFTER_MULTISTART, known)
    return found._replace(had_multistart=True)


def _nested_start(job: Job, ranks: Ranks) -> Factors | None:
    """A heavy start for the heavy part, which saved a third of a call at order 4."""
    # Without extra columns here, twice as many seeds ended 0.7% short.
    entries, wider = entry_count(job.source), mapped_ranks(ranks, lambda r: r + max(r // 4, 1))

    def fit(part: Job) -> Factors | None:
        if attainable(wider, part.source.extents) != wider:
            return None
        found = projected(part.source, _part_fit(part, wider, HEAVY.sweeps).parts.factors)
        return cast(truncated(found, ranks).factors, np.float32)

    if entries < HEAVY.nested_from:
        return None
    part = heavy_start(job, fit, count=entries // HEAVY.nested_shrinking)
    return part and part.on_all_rows(part.model, job.source)


def _part_fit(job: Job, ranks: Ranks, schedule: Schedule, known: Factors | None = None) -> _PartFit:
    own = attainable(ranks, job.source.extents)
    job = job.but(ranks=own, random=job.random.named("part"))
    # A part that cannot fill the ranks is followed by wide sweeps over all the data anyway.
    schedule = schedule if own == ranks else schedule.but(max_sweeps=WIDE_SWEEPS.max_sweeps)
    found = swept(job, projected(job.source, range_finder(job, known)[0]), schedule)
    return _PartFit(found.model.parts, found.converged)


def _multilinear(model: TuckerFactors) -> Multilinear:
    core = model.core.astype(np.float64)

    def mixing(overlaps: list[Array], mode: int) -> Array:
        others = {m: each.astype(np.float64) for m, each in enumerate(overlaps) if m != mode}
        return khatri_rao_dense(core, others, 1.0).T

    return Multilinear(model.factors, mixing)


def _weakest(core: Array, job: Job) -> float:
    return max(float(principal_axes(fibres(core, mode))[1][-1]) for mode in job.modes)


class ProbingSteps(Probing[TuckerState], PowerSteps):
    def __init__(self, job: Job, seeds: Sequence[Array]) -> None:
        super().__init__(job)
        self.seeds = seeds

    def multilinear(self, model: TuckerState) -> Multilinear:
        return _multilinear(model.parts)

    def weakest(self, model: TuckerState) -> float:
        return _weakest(model.core, self.job)

    def joined(self, model: TuckerState, terms: Kruskal) -> TuckerState:
        source, wide = self.job.source, list(model.factors)
        for mode, factor in compressed(model.factors):
            columns = np.hstack([factor, terms.factors[mode]])[:, : source.extents[mode]]
            wide[mode] = source.rows(mode).qr(columns)[0]
        core, factors = truncated(projected(source, wide), model.parts.ranks)
        return TuckerState(core.astype(model.core.dtype), factors, is_projection=True)


def probing_sweeps(job: Job, start: Start, schedule: Schedule) -> TuckerFit:
    kind = functools.partial(ProbingSteps, seeds=start.seeds) if start.needs_probe else PowerSteps
    return refine(job, start.parts, start.schedule or schedule, kind)
