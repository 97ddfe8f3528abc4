"""Tensor trains against tt-sketch, TensorLy and teneva."""

import itertools
from collections.abc import Callable

import numpy as np

import tensketch as ts
from comparison import Findings, Row
from harness import (
    Figures,
    Settings,
    in_turn,
    measured,
    seconds,
    side,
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

    cores, found = measured(solve)
    return found | {"error": train_error(x, cores)}


def dense(name: str, who: str, seed: int) -> Figures:
    import scipy.linalg  # noqa: F401  (every side needs it, and no side's imports are timed)
    from tensorly.decomposition import tensor_train

    x = np.load(dense_workload(name))
    ranks = [1, *(min(RANK, x[(0,) * mode].size) for mode in range(1, x.ndim)), 1]
    if who == "TensorLy":
        cores, found = measured(lambda: tensor_train(x, ranks).factors)
    else:
        cores, found = measured(lambda: ts.tt(x, ranks, method=who, seed=seed).cores)
    return found | {"error": train_error(x, cores)}


def rounding(who: str, seed: int) -> Figures:
    """Order 10, side 100 and rank 200, with singular values that fall by a tenth each."""
    import teneva

    rng, bonds = np.random.default_rng(seed), (1, 100, *[200] * 7, 100, 1)
    cores = []
    for left, right in itertools.pairwise(bonds):
        cores.append(rng.standard_normal((left, 100, right)) * 0.9 ** np.arange(right) / 20)
    kind = ts.TensorTrain
    if who == "teneva":
        rounded, found = measured(lambda: teneva.truncate(cores, 0.0, 20))
    else:
        rounded, found = measured(lambda: kind(cores).round(20, method=who, seed=seed).cores)
    total = train_inner(cores, cores)
    lost = total - 2 * train_inner(cores, rounded) + train_inner(rounded, rounded)
    return found | {"error": np.sqrt(lost / total)}


def _aside(method: str, run: Figures) -> str:
    return f"`{method}`: {seconds(run['seconds'])}, error {run['error']:.4f}"


def compare(settings: Settings) -> Findings:
    def taking_turns(job: Callable[..., Figures], given: list[str], *names: str) -> list[Figures]:
        return in_turn(settings, *(side(settings, job, *given, who) for who in names))

    job = f"train, {RANK}"
    for name in settings.chosen(["flights5"]):
        quick, ours, svd, theirs = taking_turns(sketch, [], "sketch", "auto", "svd", "tt-sketch")
        memory = f"extra memory {quick['extra']:.0f} / {theirs['extra']:.0f} MB"
        yield Row(f"{job}, `sketch`", name, quick, "tt-sketch", theirs, "error", memory)
        yield Row(job, name, ours, "tt-sketch", theirs, "error", _aside("svd", svd))
    for name in settings.chosen(["indian_pines", "cube", "bikes"]):
        dense_workload(name)
        peers = ["TensorLy"] * (name != "bikes")  # there it takes minutes
        ours, svd, *found = taking_turns(dense, [name], "auto", "svd", *peers)
        theirs = found[0] if peers else None
        yield Row(job, name, ours, "TensorLy", theirs, "error", _aside("svd", svd))
    if settings.chosen(["rounding"]):
        ours, exact, theirs = taking_turns(rounding, [], "auto", "deterministic", "teneva")
        note = _aside("deterministic", exact)
        yield Row("round, 200 to 20", "order 10, side 100", ours, "teneva", theirs, "error", note)
