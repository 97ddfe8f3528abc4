"""Starting terms."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..._base.types import Array
from ..._models.cp.algebra import Kruskal
from ..._numerics.linalg import weighed
from ..._numerics.rows import Rows
from ..._problem.cp import Job
from ..._sources.protocol import LinearSketch
from ..tucker.start import range_finder

# A random factor's rows are picked from this many, which is far quicker than drawing each.
_DISTINCT_ROWS = 4096


def _unit_columns(factor: Array, rows: Rows) -> Array:
    lengths = rows.column_lengths(factor)
    return weighed(factor, 1 / np.where(lengths > 0, lengths, 1))


def random_factors(job: Job, rank: int) -> list[Array]:
    """Normal entries, since uniform ones make columns alike. A row depends only on its index."""
    factors = []
    for mode in range(len(job.source.shape)):
        random, slices = job.random.named("start").child(mode), job.source.slices(mode)
        if job.source.shape[mode] > _DISTINCT_ROWS:
            slices = random.child(0).signed_buckets(slices, _DISTINCT_ROWS) % _DISTINCT_ROWS
        rows = random.normal(min(job.source.shape[mode], _DISTINCT_ROWS), rank)
        rows = np.abs(rows) if job.regularizers.nonnegative[mode] else rows
        factors.append(_unit_columns(rows.astype(np.float32)[slices], job.source.rows(mode)))
    return factors


def fresh_beside_fixed(job: Job) -> Kruskal | None:
    """What a restart keeps of `init`: the fixed factors, if there are any, beside random ones."""
    if job.init is None or not job.regularizers.fixed_modes:
        return None
    factors = random_factors(job, job.rank)
    for mode in job.regularizers.fixed_modes:
        factors[mode] = job.init.factors[mode]
    return Kruskal(np.zeros(job.rank), factors)


def completed(job: Job, known: Sequence[Array], weights: Array | None = None) -> Kruskal:
    """Append random columns, with no weight, up to the job's rank."""
    missing = job.rank - min(factor.shape[1] for factor in known)
    spare = random_factors(job, missing) if missing else known
    factors = []
    for mode, (mine, extra) in enumerate(zip(known, spare, strict=True)):
        if job.regularizers.nonnegative[mode] and not job.regularizers.fixed[mode]:
            mine = np.abs(mine)
        factors.append(np.hstack([mine, extra[:, : job.rank - mine.shape[1]]]))
    return Kruskal(
        np.zeros(job.rank) if weights is None else np.pad(weights, (0, missing)), factors
    )


def starting_terms(
    job: Job, start: str, oversampling: float = 4, others: Sequence[LinearSketch] = ()
) -> tuple[Kruskal, list[Any]]:
    """The terms, and the answers to the `others`, from at most one pass."""
    if job.init is None and start == "range-finder":
        bases, answers = range_finder(
            job.as_tucker(job.rank), None, math.sqrt(max(oversampling, 1)), others
        )
        return completed(job, [basis for basis in bases if basis is not None]), answers
    answers = job.source.answer(others) if others else []
    if job.init is None:
        return Kruskal(np.zeros(job.rank), random_factors(job, job.rank)), answers
    return completed(job, job.init.factors, job.init.weights), answers
