"""Tensor trains against tt-sketch, TensorLy and teneva."""

import itertools
import warnings

import numpy as np

import tensketch as ts
from harness import (
    Figures,
    Settings,
    in_turn,
    isolated,
    memory_in_use,
    print_header,
    print_row,
    seconds,
    side,
    timed,
)
from real_tensors import load
from reference import train_error, train_inner
from synthetic import dense_workload

RANK = 10


def sketch(who: str, seed: int) -> Figures:
    """tt-sketch's ranks are 10 on the left and 20 on the right, as far as the modes allow."""
    x = load("flights5")
    if who == "tt-sketch":
        from tt_sketch.sketch import stream_sketch
        from tt_sketch.tensor import SparseTensor

        def solve() -> list[np.ndarray]:
            tensor = SparseTensor(x.shape, x.coords, x.values)
            return stream_sketch(tensor, RANK, 2 * RANK, seed=seed).to_tt().cores
    else:

        def solve() -> list[np.ndarray]:
            return ts.tt(ts.SparseTensor(*x), RANK, method=who, seed=seed).cores

    before = memory_in_use("VmRSS")
    cores, elapsed = timed(solve)
    extra = (memory_in_use("VmHWM") - before) / 1e6
    return {"seconds": elapsed, "extra": extra, "error": train_error(x, cores)}


def dense(name: str, who: str, seed: int) -> Figures:
    import scipy.linalg  # noqa: F401  (every side needs it, and no side's imports are timed)
    from tensorly.decomposition import tensor_train

    x = np.load(dense_workload(name))
    ranks = [1, *(min(RANK, x[(0,) * mode].size) for mode in range(1, x.ndim)), 1]
    if who == "TensorLy":
        cores, elapsed = timed(lambda: tensor_train(x, ranks).factors)
    else:
        cores, elapsed = timed(lambda: ts.tt(x, ranks, method=who, seed=seed).cores)
    return {"seconds": elapsed, "error": train_error(x, cores)}


def rounding(who: str, seed: int) -> Figures:
    """Order 10, side 100 and rank 200, with singular values that fall by a tenth each."""
    import teneva

    rng, bonds = np.random.default_rng(seed), (1, 100, *[200] * 7, 100, 1)
    cores = []
    for left, right in itertools.pairwise(bonds):
        cores.append(rng.standard_normal((left, 100, right)) * 0.9 ** np.arange(right) / 20)
    kind = ts.TensorTrain
    if who == "teneva":
        found, elapsed = timed(lambda: teneva.truncate(cores, 0.0, 20))
    else:
        found, elapsed = timed(lambda: kind(cores).round(20, method=who, seed=seed).cores)
    total = train_inner(cores, cores)
    lost = total - 2 * train_inner(cores, found) + train_inner(found, found)
    return {"seconds": elapsed, "error": np.sqrt(lost / total)}


def high_order(order: int, nnz: int, seed: int) -> Figures:
    warnings.simplefilter("ignore", ts.AccuracyWarning)  # random entries have no structure
    rng = np.random.default_rng(seed)
    coords, values = rng.integers(50, size=(order, nnz), dtype=np.uint8), rng.random(nnz)
    return {
        "seconds": timed(
            lambda: ts.tt(ts.SparseTensor(coords, values), 4, method="sketch", seed=seed)
        )[1]
    }


def _rows(title: str, runs: dict[str, Figures], peer: str | None) -> None:
    for who, run in runs.items():
        ratio = "" if peer is None else f"{runs[peer]['seconds'] / run['seconds']:.1f}"
        extra = f"{run['extra']:.0f} MB" if "extra" in run else ""
        print_row(title, who, seconds(run["seconds"]), ratio, f"{run['error']:.4f}", extra)


def run(settings: Settings) -> None:
    def compared(title: str, job: object, given: list[str], names: list[str], peer: bool) -> None:
        runs = in_turn(settings, *(side(settings, job, *given, who) for who in names))
        _rows(title, dict(zip(names, runs, strict=True)), names[-1] if peer else None)

    print_header("job", "method", "time", "peer's time over this", "error", "extra memory")
    if settings.chosen(["flights5"]):
        compared("flights5", sketch, [], ["sketch", "auto", "svd", "tt-sketch"], True)
    for name in settings.chosen(["indian_pines", "cube", "bikes"]):
        dense_workload(name)
        names = ["auto", "svd", *["TensorLy"] * (name != "bikes")]  # there it takes minutes
        compared(name, dense, [name], names, name != "bikes")
    if settings.chosen(["rounding"]):
        compared("rounding", rounding, [], ["auto", "deterministic", "teneva"], True)
    if settings.chosen(["scaling"]):
        print()
        print_header("sketch, run once", "time", "for each non-zero and mode", "peak")
        for order, nnz in (5, 4), (10, 4), (20, 4), (20, 2), (20, 1):
            found = isolated(settings, high_order, order, nnz * 10**6, 0)
            each = f"{found['seconds'] / order / nnz * 1e3:.0f} ns"
            print_row(
                f"order {order}, {nnz} M non-zeros",
                seconds(found["seconds"]),
                each,
                f"{found['peak']:.0f} MB",
            )
