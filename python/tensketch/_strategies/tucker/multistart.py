"""A start for sparse data of high order, by a multistart search on its heaviest entries.

There a Tucker model can hold only a few of many separate patterns, and sweeps keep whichever they
start with. So the patterns are first listed, as the terms of a CP model. On those terms, many
Tucker models are tried at little cost. The best few are fitted to the entries, and then crossed.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._base.types import Array, Factors, Ranks
from ..._models.cp.algebra import Kruskal
from ..._models.tucker.algebra import attainable, truncated
from ..._numerics.linalg import cast, compressed, energy, times
from ..._problem.regularizers import Regularizers
from ..._problem.terms import CompleteSquares, CpState
from ..._problem.tucker import Job
from ..._runtime.random import Random
from ..._runtime.steps import count_work, step
from ..._solvers.als import Als
from ..._solvers.convergence import Rough
from ..._solvers.loop import Schedule, run_sweeps
from ..._solvers.tucker_squares import projected, swept
from ..._sources.protocol import SupportsLargest, entry_count
from ..initializers import heavy_start
from ..tuning import MULTISTART


class _Found(NamedTuple):
    energy: float
    factors: list[Array]


def multistart(job: Job, wide: Ranks) -> Factors | None:
    """Float32 factors of the job's ranks, if the search suits it. It stays within `wide` ranks."""
    source = job.source
    if not (
        len(job.modes) == len(source.shape) >= MULTISTART.least_order
        and max(job.rank_of.values()) <= MULTISTART.terms // 3
        and entry_count(source) < MULTISTART.densest * math.prod(map(float, source.extents))
    ):
        return None
    with step("multistart"):
        part = heavy_start(job, lambda few: _search(few, wide), count=MULTISTART.entries)
    return part and part.on_all_rows(part.model, source)


def _search(job: Job, wide: Ranks) -> Factors | None:
    if attainable(wide, job.source.extents) != wide or (terms := _terms(job)) is None:
        return None
    ranks, random = list(job.rank_of.values()), job.random.named("mixtures")
    finalists = [
        _swept(job, _bases(job, list(map(times, terms.factors, mixtures))), 1)
        for mixtures in _best_mixtures(terms.weights, terms.grams, ranks, random)[
            : MULTISTART.finalists
        ]
    ]
    best, *others = sorted(finalists, key=lambda found: -found.energy)
    for other in others if wide != job.ranks else []:
        best = max(best, _crossed(job, best, other, wide), key=lambda found: found.energy)
    return best.factors


def _terms(job: Job) -> CpState | None:
    """A rough CP model, which starts from the largest entries."""
    source = job.source
    if not isinstance(source, SupportsLargest) or entry_count(source) < MULTISTART.terms:
        return None
    factors = []
    for mode, ids in enumerate(_apart(source.largest(MULTISTART.candidates, False).ids)):
        slices = source.slices(mode)
        noise = MULTISTART.term_noise * job.random.named("blur").child(mode).normal(
            slices, MULTISTART.terms
        )
        factors.append(noise + (source.rows(mode).numbers(len(slices))[:, None] == ids))
    objective = Als(CompleteSquares(source), Regularizers.parse(source.shape))
    start = objective.term.start(Kruskal(np.zeros(MULTISTART.terms), factors), np.float32)
    return run_sweeps(objective, start, Schedule(MULTISTART.sweeps, 0, Rough(0)), job).model


def _apart(ids: Array) -> Array:
    """The first of these cells that share no fibre with one another, as far as there are any."""
    clashes, chosen = np.zeros(ids.shape[1], int), []
    for _ in range(MULTISTART.terms):
        chosen.append(cell := int(clashes.argmin()))
        clashes += (ids != ids[:, [cell]]).sum(axis=0) <= 1
        clashes[cell] += MULTISTART.terms
    return ids[:, chosen]


def _bases(job: Job, matrices: list[Array]) -> list[Array]:
    return [job.source.rows(mode).qr(matrix)[0] for mode, matrix in enumerate(matrices)]


def _swept(job: Job, factors: Factors, sweeps: int) -> _Found:
    core, found = swept(
        job, projected(job.source, factors), Schedule(sweeps, 0, Rough(0))
    ).model.parts
    return _Found(energy(core), [factor for _, factor in compressed(found)])


def _crossed(job: Job, best: _Found, other: _Found, wide: Ranks) -> _Found:
    """Widen the best model by the other's least like columns, sweep, and cut it back."""
    joined = []
    for mode, width in enumerate(wide):
        mine, theirs = best.factors[mode], other.factors[mode]
        extra = min(MULTISTART.borrowed_columns, (width or 0) - mine.shape[1])
        unlike = np.linalg.svd(job.source.rows(mode).cross(mine, theirs))[2][::-1][:extra].T
        joined.append(np.hstack([mine, times(theirs, unlike)]) if extra else mine)
    wider = _swept(job, _bases(job, joined), 1).factors
    narrow = truncated(projected(job.source, wider), job.ranks).factors
    return _swept(job, cast(narrow, np.float32), 2)


def _best_mixtures(
    weights: Array, grams: Sequence[Array], ranks: Sequence[int], random: Random
) -> list[list[Array]]:
    """For each distinct result, best first, the mixtures C⁽ⁿ⁾ whose A⁽ⁿ⁾C⁽ⁿ⁾ span its factors.

    The terms have the factors A⁽ⁿ⁾, of which only the Gram matrices are needed. So a sweep costs
    nothing that grows with the data or with the core.
    """
    count, starts = len(weights), MULTISTART.starts
    weights = (weights / weights.max()).astype(np.float32)
    roots = [_root(gram) for gram in grams]
    # At first each start but one has its weights perturbed, or all would find the same terms.
    spread = np.linspace(0, 1, starts)[:, None]
    perturbed = (weights * np.exp(spread * random.normal(starts, count))).astype(np.float32)
    favourites = np.eye(count)[np.argsort(-perturbed, kind="stable")].mT
    mixtures = []
    for mode, rank in enumerate(ranks):
        noise = random.child(mode).normal(starts * count, rank).reshape(starts, count, rank)
        mixtures.append(
            (favourites[..., :rank] + MULTISTART.start_noise * noise).astype(np.float32)
        )
    projections = list(map(_projections, roots, mixtures))
    overlaps = [p @ p.mT for p in projections]
    for favoured in [perturbed, *[weights[None]] * (MULTISTART.sweeps - 1)]:
        pairs = favoured[:, :, None] * favoured[:, None, :]
        for mode, root in enumerate(roots):
            # Y₍ₙ₎Y₍ₙ₎ᵀU⁽ⁿ⁾ = A⁽ⁿ⁾ (w wᵀ ⊛ P⁽ᵐ⁾P⁽ᵐ⁾ᵀ) P⁽ⁿ⁾ over m ≠ n, where P⁽ⁿ⁾ = A⁽ⁿ⁾ᵀU⁽ⁿ⁾.
            others = math.prod(overlaps[:mode] + overlaps[mode + 1 :], start=pairs)
            mixture = others @ projections[mode]
            mixtures[mode] = mixture / (np.abs(mixture).max(axis=1, keepdims=True) + 1e-30)
            projections[mode] = _projections(root, mixtures[mode])
            overlaps[mode] = projections[mode] @ projections[mode].mT
    count_work(sweeps=starts * MULTISTART.sweeps)
    energies = np.prod(overlaps, axis=0) @ weights @ weights
    kept = _distinct(np.argsort(-energies, kind="stable"), overlaps)
    return [[each[start] for each in mixtures] for start in kept]


def _distinct(ranking: Array, overlaps: Sequence[Array]) -> list[int]:
    """The starts that hold other terms than any better one does."""
    held = np.mean([np.diagonal(each, axis1=1, axis2=2) for each in overlaps], axis=0) ** 4
    held /= np.linalg.norm(held, axis=1, keepdims=True) + 1e-30
    cosines, kept = held @ held.T, list[int]()
    for start in ranking.tolist():
        if (cosines[start, kept] < MULTISTART.alike).all():
            kept.append(start)
    return kept


def _root(gram: Array) -> Array:
    """L with L Lᵀ = AᵀA."""
    values, vectors = np.linalg.eigh(gram)
    return (vectors * np.sqrt(values.clip(0))).astype(np.float32)


def _projections(root: Array, mixtures: Array) -> Array:
    """AᵀU, for an orthonormal basis U of A C."""
    return root @ np.linalg.qr(root.T @ mixtures).Q
