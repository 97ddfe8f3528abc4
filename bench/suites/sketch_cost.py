"""What a further non-zero costs a train or a tree sketch, and the memory that long sides take."""

import time
import warnings

import numpy as np

import tensketch as ts
from harness import Figures, Settings, isolated, print_header, print_row, seconds, timed

ORDER, FEW, MANY = 5, 200_000, 1_000_000
THREE, MODE_AND_TWO = ((0, 1, 2), (3, 4)), ({0: (1, 2)}, (3, 4))
WIDTHS = 8, 16, 32
CASES = {
    "train": ("train", 500, "again"),
    "tree": ("balanced", 500, "again"),
    "long-tree": ("balanced", 20_000, "again"),
    "train-once": ("train", 500, "update"),
    "long-train-once": ("train", 10_000, "update"),
    "tree-once": ("balanced", 500, "stream"),
    "long-tree-once": ("balanced", 10_000, "stream"),
    "three": (THREE, 500, "again"),
    "three-once": (THREE, 500, "stream"),
    "mode-and-two": (MODE_AND_TWO, 500, "again"),
    "mode-and-two-once": (MODE_AND_TWO, 500, "stream"),
}
WAYS = {"again": '`method="sketch"`', "update": "`TTSketch.update`", "stream": "one pass"}


def further(name: str) -> Figures:
    """Nanoseconds of processor time, on one thread, for each further non-zero and mode."""
    warnings.simplefilter("ignore", ts.AccuracyWarning)  # random entries have no structure
    structure, side, way = CASES[name]
    rng, shape = np.random.default_rng(0), (side,) * ORDER
    # A stored sketch of long sides takes so long to allocate that fewer entries would not show.
    many = MANY * (5 if way != "again" and side > 500 else 1)
    tensors = [
        ts.SparseTensor(rng.integers(side, size=(ORDER, n)), rng.random(n), shape)
        for n in (FEW, many)
    ]

    def cost(x: ts.SparseTensor, rank: int) -> float:
        sketch, times = ts.TTSketch(shape, rank, seed=0) if way == "update" else None, []
        for _ in range(3):
            start = time.process_time()
            if sketch is not None:
                sketch.update(x, threads=1)
            else:
                given = ts.Stream(shape, iter([((0,) * ORDER, x)])) if way == "stream" else x
                ts.tree(given, structure, rank, method="sketch", seed=0, threads=1)
            times.append(time.process_time() - start)
        return min(times)

    pairs = {width: [cost(x, width // 4) for x in tensors] for width in WIDTHS}
    return {str(w): (b - a) / (many - FEW) / ORDER * 1e9 for w, (a, b) in pairs.items()}


def long_sides() -> Figures:
    """Ten outer products of sparse vectors, in ten blocks that each touch slices everywhere."""
    rng, shape = np.random.default_rng(0), (100_000,) * ORDER
    blocks = []
    for term in range(10):
        # One long vector for each term, so that the blocks reach every slice of every mode.
        counts = [50_000 if mode == term % ORDER else 2 for mode in range(ORDER)]
        rows = [rng.choice(shape[0], count, replace=False) for count in counts]
        values = np.einsum("a,b,c,d,e->abcde", *(rng.standard_normal(n) for n in counts))
        coords = np.reshape(np.meshgrid(*rows, indexing="ij"), (ORDER, -1))
        blocks.append(ts.SparseTensor(coords, values.ravel(), shape))
    stream = ts.Stream(shape, iter([((0,) * ORDER, block) for block in blocks]))
    model, elapsed = timed(lambda: ts.tt(stream, 10, seed=0))
    coords, values = blocks[0].coords[:, ::100], blocks[0].values[::100]
    error = np.linalg.norm(model.at(coords) - values) / np.linalg.norm(values)
    return {"seconds": elapsed, "error": error, "nnz": sum(block.nnz for block in blocks)}


def run(settings: Settings) -> None:
    print_header("ns for a further non-zero and mode", *(f"width {w}" for w in WIDTHS), "32 over 8")
    for name in settings.chosen(CASES):
        structure, side, way = CASES[name]
        found = isolated(settings, further, name)
        costs = [found[str(width)] for width in WIDTHS]
        title = f"{structure}, side {side:,}, {WAYS[way]}"
        print_row(title, *(f"{cost:.0f}" for cost in costs), f"{costs[-1] / costs[0]:.1f}")
    if settings.chosen(["memory"]):
        found = isolated(settings, long_sides)
        print(
            f"\nOne pass over {found['nnz']:,} non-zeros of order {ORDER}, side 100,000 and rank "
            f"10: {seconds(found['seconds'])}, a peak of {found['peak']:.0f} MB, and an error of "
            f"{found['error']:.0e}."
        )
