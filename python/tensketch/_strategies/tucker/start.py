"""What the starts of a Tucker fit share: the range finder, and the wider ranks."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..._base.memory import require_memory
from ..._base.ranks import core_shape, given_ranks, with_ranks
from ..._base.types import Array, Factors, Ranks
from ..._models.tucker.algebra import TuckerFactors, attainable
from ..._numerics.linalg import ranks_of, times
from ..._problem.tucker import Job, working_bytes
from ..._solvers.loop import Schedule
from ..._sources.distributed.division import local_extents
from ..._sources.linear_sketches import RangeSketch
from ..._sources.protocol import LinearSketch
from ..tuning import WIDE


class Start(NamedTuple):
    parts: TuckerFactors  # a projection of the data
    schedule: Schedule | None = None  # if one suits this start better than the route's
    is_settled: bool = False  # whether it is in float64, and known to meet `tol` as it is
    needs_probe: bool = False  # whether it leaves so much that a pattern may hide in the residual
    seeds: Sequence[Array] = ()  # the factors of such patterns, as far as they have been seen


def wide_ranks(job: Job) -> Ranks:
    """Ranks a few columns higher, as far as a pass at them stays cheap."""
    source = job.source

    def cost(ranks: Ranks) -> float:
        # Each step also factors an unfolding of the core.
        core = math.prod(core_shape(ranks, source.extents))
        return source.chain_cost(ranks) + 8 * core * max(given_ranks(ranks).values())

    allowed = max(WIDE.cost_ratio * cost(job.ranks), WIDE.trivial_cost)
    for step in range(WIDE.extra_columns, 0, -1):
        widths = {mode: rank + step * max(rank, 12) // 12 for mode, rank in job.rank_of.items()}
        wider = attainable(with_ranks(job.ranks, widths), source.extents)
        if cost(wider) <= allowed:
            size = working_bytes(wider, local_extents(source))
            require_memory(size, "the wider start", "lower rank")
            return wider
    return job.ranks


def range_finder(
    job: Job, known: Factors | None, excess: float = 1, others: Sequence[LinearSketch] = ()
) -> tuple[list[Array | None], list[Any]]:
    """Float32 bases for sketches of the unfoldings, which extend the `known` factors if given.

    The sketches are `excess` times wider than needed, and their leading singular vectors are kept
    (Ma and Solomonik's Algorithm 5). The `others` are answered in the same pass.
    """
    factors = list(known or [None] * len(job.ranks))
    have = given_ranks(ranks_of(factors))
    counts = {mode: rank - have.get(mode, 0) for mode, rank in job.rank_of.items()}
    # B = X_(n) S G, for a TensorSketch S and a Gaussian G. A^(n) is B's leading singular vectors.
    asked = [
        RangeSketch(mode, math.ceil(excess * count), job.random.child(mode))
        for mode, count in counts.items()
        if count
    ]
    answers = job.source.answer([*asked, *others]) if asked or others else []
    for (mode, _, _), sketch in zip(asked, answers, strict=False):
        if sketch.shape[1] > counts[mode]:
            sketch = times(
                sketch, job.source.rows(mode).principal_axes(sketch)[0][:, : counts[mode]]
            )
        given = factors[mode]
        factors[mode] = sketch if given is None else np.hstack([given, sketch])
    bases = [
        None if f is None else job.source.rows(mode).qr(f.astype(np.float32, copy=False))[0]
        for mode, f in enumerate(factors)
    ]
    return bases, answers[len(asked) :]


def continues_init(job: Job) -> bool:
    return job.init is not None and ranks_of(job.init) == job.ranks


def starting_factors(
    job: Job, start: str, oversampling: float, others: Sequence[LinearSketch] = ()
) -> tuple[Factors, list[Any]]:
    """The factors, and the answers to the `others`, from at most one pass."""
    source, factors = job.source, job.init
    if factors is None and start == "random":
        factors = [
            None
            if rank is None
            else source.rows(mode).qr(job.random.child(mode).normal(source.slices(mode), rank))[0]
            for mode, rank in enumerate(job.ranks)
        ]
    if factors is not None and ranks_of(factors) == job.ranks:
        return factors, source.answer(others) if others else []
    return range_finder(job, factors, math.sqrt(max(oversampling, 1)), others)
