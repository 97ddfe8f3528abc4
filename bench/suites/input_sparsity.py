"""A 100³ block of exact rank 10, scattered in cubes of growing side."""

import numpy as np

import tensketch as ts
from harness import Figures, Settings, in_turn, print_header, print_row, seconds, side, timed
from reference import expand
from synthetic import scattered_block

BLOCK, RANK = 100, 10
SIDES = [10**3, 10**4, 10**5, 10**6]


def fit(length: int, seed: int) -> Figures:
    rng = np.random.default_rng(seed)
    block = expand(rng.standard_normal((RANK,) * 3), rng.standard_normal((3, BLOCK, RANK)))
    x = scattered_block(rng, block, length)
    model, elapsed = timed(lambda: ts.tucker(ts.SparseTensor(*x), RANK, seed=seed))
    rows = [f[np.unique(indices)] for f, indices in zip(model.factors, x.coords, strict=True)]
    error = np.linalg.norm(expand(model.core, rows) - block) / np.linalg.norm(block)
    writing = timed(lambda: [np.ones((length, RANK)) for _ in range(3)])[1]
    return {"seconds": elapsed, "error": error, "writing": writing}


def run(settings: Settings) -> None:
    print_header("side", "time", "more than at 1,000", "filling three such factors", "error")
    rows = in_turn(settings, *(side(settings, fit, length) for length in SIDES))
    for length, row in zip(SIDES, rows, strict=True):
        growth = f"{(row['seconds'] - rows[0]['seconds']) * 1e3:+.0f} ms"
        cells = seconds(row["seconds"]), growth, seconds(row["writing"]), f"{row['error']:.0e}"
        print_row(f"{length:,}", *cells)
