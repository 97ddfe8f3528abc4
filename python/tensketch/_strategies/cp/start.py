"""Starting terms."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..._base.types import Array
from ..._models.cp.algebra import Kruskal
from ..._problem.cp import Job
from ..._sources.protocol import LinearSketch
from ..initializers import random_columns
from ..tucker.start import range_finder


def random_factors(job: Job, rank: int) -> list[Array]:
    return random_columns(job.source, job.random.named("start"), rank, job.regularizers.nonnegative)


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
