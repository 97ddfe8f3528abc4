"""Shapes and non-negative Tucker, against TensorLy's `constrained_parafac` and its HALS.

The quality of CP is its match with the planted factors, and that of Tucker its error.
"""

import statistics
import warnings

import numpy as np

import tensketch as ts
from harness import Figures, Settings, isolated, print_header, print_row, seconds, timed
from real_tensors import load
from reference import dense_error
from synthetic import with_noise

SHAPES = {
    "shapes": (
        {0: "unimodal", 1: "simplex", 2: "monotone"},
        {"unimodality": {0: True}, "simplex": {1: 1.0}, "monotonicity": {2: True}},
    ),
    "smooth": ({0: "smooth"}, {"smoothness": {0: 1.0}}),
}
TUCKERS = {"indian_pines": (15, 15, 8), "flights": (10, 6, 6, 3)}
PEER_SEEDS = 3  # its fits are slow


def shaped(seed: int) -> tuple[np.ndarray, ts.CP]:
    """Rank 4, under noise of twice its norm: single peaks, distributions and rising curves."""
    rng = np.random.default_rng(seed)
    centres, widths = np.array([25, 42, 58, 75]) + rng.normal(0, 2, 4), rng.uniform(6, 10, 4)
    peaks = np.exp(-0.5 * ((np.arange(100)[:, None] - centres) / widths) ** 2)
    fractions = rng.dirichlet(np.full(20, 0.7), 4).T
    curves = rng.gamma(0.2, size=(30, 4)).cumsum(axis=0)
    truth = ts.CP(None, [peaks, fractions, curves / np.linalg.norm(curves, axis=0)])
    return with_noise(rng, truth.to_dense(), 2.0), truth


def fit(case: str, who: str, seed: int) -> Figures:
    import scipy.linalg  # noqa: F401  (no side's imports are timed)
    from tensorly.decomposition import constrained_parafac, non_negative_tucker_hals

    warnings.simplefilter("ignore")
    if case in SHAPES:
        (x, truth), (ours, theirs) = shaped(seed), SHAPES[case]
        model, elapsed = timed(
            (lambda: ts.cp(x, 4, constraints=ours, seed=seed))
            if who == "tensketch"
            else lambda: ts.CP(*constrained_parafac(x, 4, random_state=seed, **theirs))
        )
        return {"seconds": elapsed, "quality": ts.compare(model, truth, weights=False).score}
    x = ts.datasets.flights().to_dense() if case == "flights" else load(case)
    x, rank = x.astype(np.float64), TUCKERS[case]
    (core, factors), elapsed = timed(
        (lambda: ts.tucker(x, rank, nonnegative=True, seed=seed))
        if who == "tensketch"
        else lambda: non_negative_tucker_hals(x, list(rank), random_state=seed)
    )
    return {"seconds": elapsed, "quality": dense_error(x, core, factors)}


def run(settings: Settings) -> None:
    print_header(
        "case", "tensketch", "quality: median (least, most)", "TensorLy", "quality", "ratio"
    )
    for case in settings.chosen(SHAPES | TUCKERS):
        cells, times = [], []
        for who, count in ("tensketch", settings.seeds), ("TensorLy", PEER_SEEDS):
            runs = [isolated(settings, fit, case, who, seed) for seed in range(count)]
            found = [run["quality"] for run in runs]
            times.append(statistics.median(run["seconds"] for run in runs))
            spread = f"{statistics.median(found):.4f} ({min(found):.4f}, {max(found):.4f})"
            cells += [seconds(times[-1]), spread]
        print_row(case, *cells, f"{times[1] / times[0]:.3g}")
