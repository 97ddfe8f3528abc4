"""Starting factors."""

import math

import numpy as np

from ..._hashing import TensorHash
from ..._linalg import principal_axes, qr, ranks_of, times
from ..._random import Random
from ..._sources.protocol import Source
from ..._types import Array, Factors, Ranks
from .job import Job

# Buckets for each column of a range sketch. Fewer let the heaviest fibres collide.
_BUCKETS_PER_COLUMN = 32


def range_sketch(source: Source, mode: int, width: int, random: Random) -> Array:
    """The unfolding times a TensorSketch and then a Gaussian, in O(nnz * width)."""
    hash = TensorHash(random, _BUCKETS_PER_COLUMN * min(width, 64) + width)
    return source.sketch_times(hash, mode, random.normal(hash.size, width).astype(np.float32))


def range_finder(
    source: Source, ranks: Ranks, random: Random, known: Factors | None = None, excess: float = 1
) -> list[Array | None]:
    """Float32 bases for sketches of the unfoldings, which extend the `known` factors if given.

    The sketches are `excess` times wider than needed, and their leading singular vectors are kept
    (Ma and Solomonik's Algorithm 5).
    """
    factors: list[Array | None] = []
    for mode, rank in enumerate(ranks):
        if rank is None:
            factors.append(None)
            continue
        given = None if known is None else known[mode]
        columns = [] if given is None else [given.astype(np.float32)]
        if missing := rank - (0 if given is None else given.shape[1]):
            sketch = range_sketch(source, mode, math.ceil(excess * missing), random.child(mode))
            if sketch.shape[1] > missing:
                sketch = times(sketch, principal_axes(sketch)[0][:, :missing])
            columns.append(sketch)
        factors.append(qr(np.hstack(columns))[0])
    return factors


def continues_init(job: Job) -> bool:
    return job.init is not None and ranks_of(job.init) == job.ranks


def starting_factors(job: Job, start: str, oversampling: float) -> Factors:
    source = job.source
    if job.init is not None and continues_init(job):
        return job.init
    if job.init is None and start == "random":
        return [
            None
            if rank is None
            else qr(job.random.child(mode).normal(source.slices(mode), rank))[0]
            for mode, rank in enumerate(job.ranks)
        ]
    return range_finder(source, job.ranks, job.random, job.init, math.sqrt(max(oversampling, 1)))
