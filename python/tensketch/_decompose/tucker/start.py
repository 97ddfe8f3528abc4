"""Starting factors."""

import numpy as np

from ..._linalg import qr
from ..._random import Random
from ..._sources.protocol import Source
from ..._types import Array, Factors, Ranks


def range_finder(
    source: Source, ranks: Ranks, random: Random, known: Factors | None = None
) -> list[Array | None]:
    """Float32 bases for sketches of the unfoldings, which extend the `known` factors if given."""
    factors: list[Array | None] = []
    for mode, rank in enumerate(ranks):
        if rank is None:
            factors.append(None)
            continue
        given = None if known is None else known[mode]
        columns = [] if given is None else [given.astype(np.float32)]
        if missing := rank - (0 if given is None else given.shape[1]):
            columns.append(source.range_sketch(mode, missing, random.child(mode)))
        factors.append(qr(np.hstack(columns))[0])
    return factors


def random_factors(source: Source, ranks: Ranks, random: Random) -> list[Array | None]:
    return [
        None if rank is None else qr(random.child(mode).normal(source.slices(mode), rank))[0]
        for mode, rank in enumerate(ranks)
    ]
