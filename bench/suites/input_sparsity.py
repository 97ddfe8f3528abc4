"""Time follows the non-zeros and the order, and not the length of a side."""

import warnings

import numpy as np

import tensketch as ts
from harness import (
    Figures,
    Settings,
    best_time,
    in_turn,
    isolated,
    print_header,
    print_row,
    seconds,
    side,
    timed,
)
from reference import expand
from synthetic import scattered_block

BLOCK, RANK = 100, 10
SIDES = [10**3, 10**4, 10**5, 10**6]


def fit(length: int, seed: int) -> Figures:
    """A block of exact rank, scattered in a larger cube."""
    rng = np.random.default_rng(seed)
    block = expand(rng.standard_normal((RANK,) * 3), rng.standard_normal((3, BLOCK, RANK)))
    x = scattered_block(rng, block, length)
    model, elapsed = timed(lambda: ts.tucker(ts.SparseTensor(*x), RANK, seed=seed))
    rows = [f[np.unique(indices)] for f, indices in zip(model.factors, x.coords, strict=True)]
    error = np.linalg.norm(expand(model.core, rows) - block) / np.linalg.norm(block)
    writing = timed(lambda: [np.ones((length, RANK)) for _ in range(3)])[1]
    return {"seconds": elapsed, "error": error, "writing": writing}


def random_entries(nnz: int, seed: int) -> Figures:
    rng = np.random.default_rng(seed)
    x = ts.SparseTensor(rng.integers(100_000, size=(3, nnz)), rng.random(nnz), (100_000,) * 3)
    return {"seconds": best_time(lambda: ts.TensorSketch(x.shape, 16384, seed=seed) @ x)[1]}


def high_order(order: int, nnz: int, seed: int) -> Figures:
    warnings.simplefilter("ignore", ts.AccuracyWarning)  # random entries have no structure
    rng = np.random.default_rng(seed)
    coords, values = rng.integers(50, size=(order, nnz), dtype=np.uint8), rng.random(nnz)
    return {
        "seconds": timed(
            lambda: ts.tt(ts.SparseTensor(coords, values), 4, method="sketch", seed=seed)
        )[1]
    }


def _sides(settings: Settings) -> None:
    print_header("side", "time", "more than at 1,000", "filling three such factors", "error")
    rows = in_turn(settings, *(side(settings, fit, length) for length in SIDES))
    for length, row in zip(SIDES, rows, strict=True):
        growth = f"{(row['seconds'] - rows[0]['seconds']) * 1e3:+.0f} ms"
        cells = seconds(row["seconds"]), growth, seconds(row["writing"]), f"{row['error']:.0e}"
        print_row(f"{length:,}", *cells)


def _entries(settings: Settings) -> None:
    few, many = in_turn(settings, *(side(settings, random_entries, n * 10**6) for n in (2, 20)))
    print(
        f"A TensorSketch of 2 M random non-zeros takes {seconds(few['seconds'])}, and of 20 M "
        f"{seconds(many['seconds'])}: {many['seconds'] / few['seconds']:.1f} times as long."
    )


def _orders(settings: Settings) -> None:
    print_header("a train's sketch, run once", "time", "for each non-zero and mode", "peak")
    for order, nnz in (5, 4), (10, 4), (20, 4), (20, 2), (20, 1):
        found = isolated(settings, high_order, order, nnz * 10**6, 0)
        each = f"{found['seconds'] / order / nnz * 1e3:.0f} ns"
        title = f"order {order}, {nnz} M non-zeros"
        print_row(title, seconds(found["seconds"]), each, f"{found['peak']:.0f} MB")


def run(settings: Settings) -> None:
    parts = {"sides": _sides, "entries": _entries, "orders": _orders}
    for name in settings.chosen(parts):
        parts[name](settings)
        print()
