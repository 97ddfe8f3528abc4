"""What a model answers."""

import numpy as np

import tensketch as ts
from calls import Pair, times


@times("CP.norm")
def cp_norm(large: bool) -> Pair:
    side, rank = (100_000, 32) if large else (10, 3)
    factors = list(np.random.default_rng(0).standard_normal((3, side, rank)))
    model = ts.CP(None, factors)

    def plain() -> float:
        return np.sqrt(np.prod([f.T @ f for f in factors], axis=0).sum())

    return Pair(f"{side:,}³, rank {rank}", model.norm, plain)
