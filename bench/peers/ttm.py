"""`ts.ttm` on a 400³ float64 array against NumPy, and against what the machine can do."""

import numpy as np

import tensketch as ts
from comparison import Findings, Row
from harness import (
    Figures,
    Settings,
    best_time,
    in_turn,
    side,
)
from roofline import dgemm_rate, read_bandwidth

SIDE = 400
# On a virtual machine, the first few results of a new size wait for memory from the host.
REPEATS = 8
CASES = [(rank, mode) for rank in (10, 64) for mode in range(3)]


def numpy_time(x: np.ndarray, matrix: np.ndarray, mode: int) -> float:
    """The quickest formulation, of which some leave the axes out of order."""
    folded = x.reshape(SIDE**mode, SIDE, -1)
    if mode == 2:
        ways = [lambda: x.reshape(-1, SIDE) @ matrix.T, lambda: matrix @ x.reshape(-1, SIDE).T]
    else:
        ways = [lambda: matrix @ folded, lambda: folded.transpose(0, 2, 1) @ matrix.T]
    return min(best_time(way, REPEATS)[1] for way in ways)


def products(who: str, seed: int) -> Figures:
    rng = np.random.default_rng(seed)
    x, figures = rng.random((SIDE,) * 3), {}
    for rank, mode in CASES:
        matrix = rng.random((rank, SIDE))
        if who == "NumPy":
            figures[f"{rank} {mode}"] = numpy_time(x, matrix, mode)
        else:
            result, figures[f"{rank} {mode}"] = best_time(
                lambda m=matrix, k=mode: ts.ttm(x, m, k), REPEATS
            )
            assert np.allclose(
                np.moveaxis(result, mode, 0)[:, 5, 7], matrix @ np.moveaxis(x, mode, 0)[:, 5, 7]
            )
    return figures | {"bandwidth": read_bandwidth(), "dgemm": dgemm_rate()}


def compare(settings: Settings) -> Findings:
    ours, theirs = in_turn(
        settings, *(side(settings, products, who) for who in ("tensketch", "NumPy"))
    )
    for rank, mode in CASES:
        limits = {
            "bandwidth": 8 * SIDE**2 * (SIDE + rank) / ours["bandwidth"],
            "dgemm": 2 * SIDE**3 * rank / ours["dgemm"],
        }
        limit = max(limits, key=limits.get)
        mine, other = ({"seconds": found[f"{rank} {mode}"]} for found in (ours, theirs))
        note = f"{limits[limit] / mine['seconds']:.0%} of {limit}"
        yield Row(f"`ttm`, {rank}, mode {mode}", f"{SIDE}³", mine, "NumPy", other, note=note)
    yield f"Bandwidth {ours['bandwidth'] / 1e9:.1f} GB/s, dgemm {ours['dgemm'] / 1e9:.1f} GFLOP/s."
