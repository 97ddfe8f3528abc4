"""`ts.tucker` on dense float64 arrays against TensorLy and pyttb."""

import math

import numpy as np

import tensketch as ts
from comparison import Findings, Row, mean_ratio
from harness import (
    Figures,
    Settings,
    in_turn,
    isolated,
    measured,
    seconds,
    side,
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
    (core, factors), found = measured(solve)
    return found | {
        "extra": found["extra"] * 1e6 / x.nbytes,
        "error": dense_error(x, core, factors),
    }


def compare(settings: Settings) -> Findings:
    compared = []
    for name in settings.chosen(RANKS):
        dense_workload(name)
        sides = (side(settings, fit, name, who) for who in ("auto", "sthosvd", *PEERS))
        ours, plain, *theirs = in_turn(settings, *sides)
        job = f"Tucker, {tuple(RANKS[name])}"
        notes = (
            f"extra memory {math.ceil(100 * ours['extra'])}% of the input",
            f"`sthosvd`: {seconds(plain['seconds'])}, error {plain['error']:.4f}",
        )
        rows = [
            Row(job, name, ours, peer, found, "error", note)
            for peer, found, note in zip(PEERS, theirs, notes, strict=True)
        ]
        yield from rows
        compared += rows
        if name == "indian_pines":  # on the others it takes minutes
            peer = "TensorLy, default"
            yield Row(job, name, ours, peer, isolated(settings, fit, name, peer, 0), "error")
    yield from mean_ratio("dense Tucker, against the Python libraries", compared)
