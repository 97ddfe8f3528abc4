"""The sketched Tucker and CP methods against the default, on data that suits them or does not."""

import warnings

import numpy as np

import tensketch as ts
from harness import Figures, Settings, best_time, in_turn, print_header, print_row, seconds, side
from real_tensors import load
from synthetic import dense_workload, scattered_block, with_noise

RANK = 10
METHODS = {
    "tucker": {
        name: name
        for name in (
            "sketched-hooi",
            "leverage-hooi",
            "tucker-ts",
            "tucker-ttmts",
            "one-pass",
            "two-pass",
        )
    },
    "cp": {
        "leverage-als": "leverage-als",
        "network-als": "network-als",
        "via-tucker": "via-tucker",
        "via-tucker, leverage-hooi": ts.methods.ViaTucker(tucker="leverage-hooi"),
    },
}


def _planted_cp(side: int) -> np.ndarray:
    rng = np.random.default_rng(0)
    factors = rng.standard_normal((3, side, RANK))
    signal = np.einsum("ir,jr,kr->ijk", *factors, optimize=True)
    return with_noise(rng, np.ascontiguousarray(signal), 0.1)


def _scattered() -> ts.SparseTensor:
    return ts.SparseTensor(*scattered_block(np.random.default_rng(0), _planted_cp(200), 20_000))


TENSORS = {
    "dense": lambda: _planted_cp(350),
    "sparse": _scattered,
    "indian_pines": lambda: np.load(dense_workload("indian_pines")),
    "flights3": lambda: ts.SparseTensor(*load("flights3")),
}
# Its sketch takes the square of its size for each non-zero, which is minutes here.
TOO_SLOW = {("sparse", "network-als"), ("flights3", "network-als")}


def fit(name: str, kind: str, method: str, seed: int) -> Figures:
    warnings.simplefilter("ignore", ts.AccuracyWarning)
    x, chosen = TENSORS[name](), METHODS[kind].get(method, method)
    model, elapsed = best_time(lambda: getattr(ts, kind)(x, RANK, method=chosen, seed=seed), 2)
    return {"seconds": elapsed, "error": model.report.error}


def passes(seed: int) -> Figures:
    """A pass is one product of the cube with a matrix of the rank's width."""
    x = np.load(dense_workload("cube"))
    matrix = np.random.default_rng(seed).standard_normal((RANK, len(x)))
    one = best_time(lambda: ts.ttm(x, matrix, 2))[1]
    return {"pass": one, "call": best_time(lambda: ts.tucker(x, RANK, seed=seed))[1]}


def run(settings: Settings) -> None:
    print_header("tensor", "model", "method", "time", "over auto's", "error", "over auto's")
    for name in settings.chosen(TENSORS):
        for kind, named in METHODS.items():
            methods = ["auto", *(method for method in named if (name, method) not in TOO_SLOW)]
            found = in_turn(settings, *(side(settings, fit, name, kind, m) for m in methods))
            for method, own in zip(methods, found, strict=True):
                time, error = (own[key] / found[0][key] for key in ("seconds", "error"))
                cells = seconds(own["seconds"]), f"{time:.2f}", f"{own['error']:.4f}"
                print_row(name, kind, method, *cells, f"{error:.3f}")
    if settings.chosen(["cube"]):
        (found,) = in_turn(settings, side(settings, passes))
        print(f"\nThe default on the cube takes {found['call'] / found['pass']:.1f} passes' time.")
