"""The fixed-parameter searches on 160³ tensors with 10% noise, against the best of 3 exact fits."""

import warnings

import numpy as np

import tensketch as ts
from harness import Figures, Settings, in_turn, print_header, print_row, seconds, side, timed
from synthetic import with_noise

SIDE = 160  # at 30, the sketches would keep every index apart
BUDGETS = 10, 1000, 20_000
NETWORKS = {"tucker": "abc,ia,jb,kc", "tt": "ia,ajb,bk", "cp": "ia,ja,ka"}


def search(kind: str, rank: int, seed: int) -> Figures:
    warnings.simplefilter("ignore", ts.AccuracyWarning)
    rng, fit = np.random.default_rng(seed), getattr(ts, kind)
    shapes = [
        [SIDE if index in "ijk" else rank for index in term] for term in NETWORKS[kind].split(",")
    ]
    exact = np.einsum(f"{NETWORKS[kind]}->ijk", *map(rng.standard_normal, shapes), optimize=True)
    noisy = with_noise(rng, exact, 0.1)

    def error(x: np.ndarray, **options: object) -> float:
        return np.linalg.norm(x - fit(x, rank, **options).to_dense()) / np.linalg.norm(x)

    best = min(error(noisy, seed=start, tol=1e-6) for start in range(3))
    figures = {}
    for trials in BUDGETS:
        found, figures["seconds"] = timed(
            lambda n=trials: error(noisy, method=ts.methods.FPT(trials=n), seed=seed)
        )
        figures[str(trials)] = found / best
    return figures


def run(settings: Settings) -> None:
    print_header(
        "error over the best",
        *(f"{n:,} trials" for n in BUDGETS),
        "their time",
    )
    for kind in settings.chosen(NETWORKS):
        for rank in (1, 2, 3):
            (found,) = in_turn(settings, side(settings, search, kind, rank))
            ratios = [f"{found[str(trials)]:.2f}" for trials in BUDGETS]
            print_row(f"{kind}, rank {rank}", *ratios, seconds(found["seconds"]))
