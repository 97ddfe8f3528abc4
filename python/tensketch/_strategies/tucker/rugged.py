"""A start for sparse data of high order, by a search among its heaviest entries.

There a Tucker model can hold only a few of many separate patterns, and sweeps keep whichever they
start with. So the patterns are first listed, as the terms of a CP model. On those terms, many
Tucker models are tried at little cost. The best few are fitted to the entries, and then crossed.
"""

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from ..._base.types import Array, Factors, Ranks
from ..._models.cp.algebra import Kruskal
from ..._models.tucker.algebra import truncated
from ..._models.tucker.ranks import attainable
from ..._numerics.linalg import cast, compressed, energy, times
from ..._problem.regularizers import Constraints
from ..._problem.state import Iterate
from ..._problem.tucker import Job
from ..._solvers.als import ExactSquares
from ..._solvers.convergence import Rough
from ..._solvers.loop import Schedule, run_sweeps
from ..._solvers.tucker_squares import projected
from ..._sources.protocol import SupportsLargest, entry_count, heavy_part, on_all_rows
from .of_terms import best_mixtures
from .sweeps import wide_sweeps

# With these, five seeds end within 4% of each other on word sequences of orders 5 and 6. Without
# the crossings they were up to 9% lower.
_ENTRIES, _TERMS, _TERM_SWEEPS = 32_000, 48, 3
_CANDIDATES = 4096
_FINALISTS, _BORROWED_COLUMNS = 6, 2
# At order 4 the search ended up to 4% below wide sweeps, and on denser data it found nothing new.
_LEAST_ORDER, _DENSEST = 5, 1e-4
# So that no column of a start is orthogonal to all but one entry.
_BLUR = 3e-3


class _Found(NamedTuple):
    energy: float
    factors: list[Array]


def searched_factors(job: Job, wide: Ranks) -> Factors | None:
    """Float32 factors of the job's ranks, if the search suits it. It stays within `wide` ranks."""
    if not _suits(job) or (split := heavy_part(job.source, _ENTRIES)) is None:
        return None
    few = dataclasses.replace(job.as_start(), source=split.heavy)
    if attainable(wide, split.heavy.extents) != wide or (terms := _terms(few)) is None:
        return None
    ranks, random = list(job.rank_of.values()), job.random.named("mixtures")
    finalists = [
        _swept(few, _bases(few, list(map(times, terms.factors, mixtures))), 1)
        for mixtures in best_mixtures(terms.weights, terms.grams, ranks, random)[:_FINALISTS]
    ]
    best, *others = sorted(finalists, key=lambda found: -found.energy)
    for other in others if wide != job.ranks else []:
        best = max(best, _crossed(few, best, other, wide), key=lambda found: found.energy)
    return on_all_rows(best.factors, split.heavy, job.source)


def _suits(job: Job) -> bool:
    source = job.source
    return (
        len(job.modes) == len(source.shape) >= _LEAST_ORDER
        and max(job.rank_of.values()) <= _TERMS // 3
        and entry_count(source) < _DENSEST * math.prod(map(float, source.extents))
    )


def _terms(job: Job) -> Iterate | None:
    """A rough CP model, which starts from the largest entries."""
    source = job.source
    if not isinstance(source, SupportsLargest) or entry_count(source) < _TERMS:
        return None
    factors = []
    for mode, ids in enumerate(_apart(source.largest(_CANDIDATES, False).ids)):
        slices = source.slices(mode)
        blur = _BLUR * job.random.named("blur").child(mode).normal(slices, _TERMS)
        factors.append(blur + (source.rows(mode).numbers(len(slices))[:, None] == ids))
    objective = ExactSquares(source, Constraints.parse(source.shape), {})
    start = objective.start(Kruskal(np.zeros(_TERMS), factors), np.float32)
    return run_sweeps(objective, start, Schedule(_TERM_SWEEPS, 0, Rough(0)), job).model


def _apart(ids: Array) -> Array:
    """The first of these cells that share no fibre with one another, as far as there are any."""
    clashes, chosen = np.zeros(ids.shape[1], int), []
    for _ in range(_TERMS):
        chosen.append(cell := int(clashes.argmin()))
        clashes += (ids != ids[:, [cell]]).sum(axis=0) <= 1
        clashes[cell] += _TERMS
    return ids[:, chosen]


def _bases(job: Job, matrices: list[Array]) -> list[Array]:
    return [job.source.rows(mode).qr(matrix)[0] for mode, matrix in enumerate(matrices)]


def _swept(job: Job, factors: Factors, sweeps: int) -> _Found:
    swept = wide_sweeps(job, projected(job.source, factors), Schedule(sweeps, 0, Rough(0)))
    core, found = swept.model.parts
    return _Found(energy(core), [factor for _, factor in compressed(found)])


def _crossed(job: Job, best: _Found, other: _Found, wide: Ranks) -> _Found:
    """Widen the best model by the other's least like columns, sweep, and cut it back."""
    joined = []
    for mode, width in enumerate(wide):
        mine, theirs = best.factors[mode], other.factors[mode]
        extra = min(_BORROWED_COLUMNS, (width or 0) - mine.shape[1])
        unlike = np.linalg.svd(job.source.rows(mode).cross(mine, theirs))[2][::-1][:extra].T
        joined.append(np.hstack([mine, times(theirs, unlike)]) if extra else mine)
    wider = _swept(job, _bases(job, joined), 1).factors
    narrow = truncated(projected(job.source, wider), job.ranks).factors
    return _swept(job, cast(narrow, np.float32), 2)
