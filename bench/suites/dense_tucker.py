"""`ts.tucker` on dense float64 arrays against TensorLy and pyttb."""

import math
import statistics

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
from reference import dense_error
from synthetic import dense_workload

RANKS = {"indian_pines": [30, 30, 10], "cube": [10, 10, 10], "bikes": [30, 40, 60, 3]}
PEERS = "TensorLy, random start", "pyttb hosvd"


def fit(name: str, who: str, seed: int) -> Figures:
    return fit_array(np.load(dense_workload(name)), RANKS[name], who, seed)


def fit_array(x: np.ndarray, rank: list[int], who: str, seed: int) -> Figures:
    import scipy.linalg  # noqa: F401  (every side needs it, and no side's imports are timed)

    if who == "pyttb hosvd":
        import pyttb

        def solve() -> tuple[np.ndarray, list[np.ndarray]]:
            model = pyttb.hosvd(pyttb.tensor(x, copy=False), 0, verbosity=0, ranks=rank)
            return model.core.data, model.factor_matrices
    elif who.startswith("TensorLy"):
        from tensorly.decomposition import tucker

        def solve() -> tuple[np.ndarray, list[np.ndarray]]:
            return tucker(x, rank, init="random" if "random" in who else "svd", random_state=seed)
    else:

        def solve() -> tuple[np.ndarray, list[np.ndarray]]:
            return tuple(ts.tucker(x, rank, method=who, seed=seed))

    x = np.asfortranarray(x) if who == "pyttb hosvd" else x  # the order that it wants
    before = memory_in_use("VmRSS")
    (core, factors), elapsed = timed(solve)
    extra = (memory_in_use("VmHWM") - before) / x.nbytes
    return {"seconds": elapsed, "extra": extra, "error": dense_error(x, core, factors)}


def _cell(run: Figures) -> str:
    return f"{seconds(run['seconds'])} ({run['error']:.5f})"


def run(settings: Settings) -> None:
    print_header(
        *("time (error)", "auto", "sthosvd", *PEERS, "ratio to the faster peer"),
        *("to the faster at equal error", "auto's extra memory"),
    )
    ratios = []
    for name in settings.chosen(RANKS):
        dense_workload(name)
        sides = (side(settings, fit, name, who) for who in ("auto", "sthosvd", *PEERS))
        ours, plain, *theirs = in_turn(settings, *sides)
        equals = [peer for peer in theirs if peer["error"] <= 1.002 * ours["error"]] or theirs
        times = (min(peer["seconds"] for peer in peers) for peers in (theirs, equals))
        ratios.append([elapsed / ours["seconds"] for elapsed in times])
        cells = *map(_cell, (ours, plain, *theirs)), *(f"{ratio:.1f}" for ratio in ratios[-1])
        print_row(name, *cells, f"{math.ceil(100 * ours['extra'])}%")
    means = (statistics.geometric_mean(column) for column in zip(*ratios, strict=True))
    print("\nGeometric means of the ratios: {:.1f}, and {:.1f} at equal error".format(*means))
    if settings.chosen(["indian_pines"]):  # on the others it takes minutes
        default = isolated(settings, fit, "indian_pines", "TensorLy, default", 0)
        print(f"TensorLy at its defaults takes {_cell(default)} on indian_pines.")
