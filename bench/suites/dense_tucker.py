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


def run(settings: Settings) -> None:
    print_header(
        "tensor", "method", "time", "error", "extra memory", "fastest peer's time over this"
    )
    ratios = []
    for name in settings.chosen(RANKS):
        dense_workload(name)
        # The slow settings run once. The quickest peer and the default then run in turn.
        once = {who: isolated(settings, fit, name, who, 0) for who in ("sthosvd", "hooi", *PEERS)}
        if name == "indian_pines":  # on the others it takes minutes
            once["TensorLy, default"] = isolated(settings, fit, name, "TensorLy, default", 0)
        peer = min(PEERS, key=lambda who: once[who]["seconds"])
        ours, once[peer] = in_turn(
            settings, side(settings, fit, name, "auto"), side(settings, fit, name, peer)
        )
        ratios.append(once[peer]["seconds"] / ours["seconds"])
        for who, row in {"auto": ours, **once}.items():
            ratio = once[peer]["seconds"] / row["seconds"]
            extra = f"{math.ceil(100 * row['extra'])}%"
            print_row(
                name, who, seconds(row["seconds"]), f"{row['error']:.5f}", extra, f"{ratio:.1f}"
            )
    print(f"\nGeometric mean of the ratios for auto: {statistics.geometric_mean(ratios):.1f}")
