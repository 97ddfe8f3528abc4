"""Losses other than squares, against pyttb's `gcp_opt` and TensorLy's `robust_pca`.

The quality of CP is its match with the true factors, and that of Tucker its error to the clean
data. `spikes` and `spoilt` need Hangzhou.mat, as `peers/gaps.py` describes.
"""

import statistics
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

import tensketch as ts
from harness import Figures, Settings, isolated, print_header, print_row, seconds, timed
from peers.gaps import HANGZHOU

SHAPE, RANK, SUCCESSES = (60, 50, 40), 5, 2.0
SEEDS, PEER_SEEDS = 10, 3  # the peers' fits are slow
PEERS = dict.fromkeys(("bernoulli", "negative-binomial", "gamma"), "pyttb")
ON_HANGZHOU = {"spikes": "TensorLy", "spoilt": "squares"}


def planted(loss: str, rng: np.random.Generator) -> tuple[np.ndarray, ts.CP]:
    """Coin flips, with a term that makes ones rare; or counts or waiting times about a mean."""
    if loss == "bernoulli":
        factors = [rng.standard_normal((side, RANK)) for side in SHAPE]
        for factor, sign in zip(factors, (-1, 1, 1), strict=True):
            factor[:, 0] = sign * rng.uniform(1.0, 2.0, len(factor))
        truth = ts.CP(None, factors).with_loss(loss)
        return (rng.random(SHAPE) < truth.to_dense()) * 1.0, truth
    truth = ts.CP(None, [rng.gamma(0.7, 1.5, (side, RANK)) for side in SHAPE])
    if loss == "gamma":
        return rng.exponential(truth.to_dense()), truth
    return rng.negative_binomial(SUCCESSES, SUCCESSES / (SUCCESSES + truth.to_dense())) * 1.0, truth


def gcp_opt(x: np.ndarray, loss: str, seed: int) -> ts.CP:
    """pyttb 1.8.6 has a wrong gradient for the negative binomial, so it is given the right one."""
    import pyttb
    from pyttb.gcp.handles import Objectives, negative_binomial
    from pyttb.gcp.optimizers import LBFGSB

    def gradient(data: np.ndarray, odds: np.ndarray) -> np.ndarray:
        return (SUCCESSES + data) / (1 + odds) - data / (odds + 1e-10)

    mended = partial(negative_binomial, num_trials=SUCCESSES), gradient, 0.0
    objective = {"bernoulli": Objectives.BERNOULLI_LOGIT, "gamma": Objectives.GAMMA}.get(
        loss, mended
    )
    np.random.seed(seed)  # noqa: NPY002  (pyttb draws its start from there)
    found = pyttb.gcp_opt(pyttb.tensor(x), RANK, objective, LBFGSB(), printitn=0)[0]
    return ts.CP(found.weights, found.factor_matrices)


def job(case: str, is_ours: bool, seed: int) -> tuple[Callable[[], Any], Callable[[Any], float]]:
    """The fit, and what measures its quality."""
    import scipy.io
    from tensorly.decomposition import robust_pca

    rng = np.random.default_rng(seed)
    if case in PEERS:
        x, truth = planted(case, rng)
        fit = (
            partial(ts.cp, x, RANK, loss=case, seed=seed)
            if is_ours
            else partial(gcp_opt, x, case, seed)
        )
        return fit, lambda model: ts.compare(model, truth, weights=False).score
    clean = np.ascontiguousarray(scipy.io.loadmat(HANGZHOU)["tensor"], float)
    clean /= clean.max()
    if case == "spikes":
        x = clean + (rng.random(clean.shape) < 0.05) * rng.random(clean.shape)
        ours = partial(ts.tucker, x, (20, 8, 20), loss="huber", seed=seed)
        return (
            ours if is_ours else lambda: robust_pca(x, reg_E=0.15, verbose=0)[0],
            lambda found: float(np.linalg.norm(np.asarray(found) - clean) / np.linalg.norm(clean)),
        )
    # Of three days, one has its stations mixed up, one is noise, and one is ten times too large.
    x, (a, b, c, *good) = clean.copy(), rng.permutation(25)
    x[:, a], x[:, b], x[:, c] = rng.permutation(x[:, a]), rng.random(x[:, b].shape), 10 * x[:, c]
    truth = ts.cp(clean[:, good], 4, nonnegative=True, seed=seed)

    def quality(model: ts.CP) -> float:
        stations, days, times = model.factors
        return ts.compare(ts.CP(None, [stations, days[good], times]), truth, weights=False).score

    loss = ts.losses.Huber(mode=1) if is_ours else ts.losses.Squares()
    return partial(ts.cp, x, 4, nonnegative=True, loss=loss, seed=seed), quality


def fits(case: str, is_ours: bool) -> Figures:
    import pyttb  # noqa: F401  (no side's imports are timed)

    warnings.simplefilter("ignore")
    times, found = [], []
    for seed in range(SEEDS if is_ours else PEER_SEEDS):
        fit, quality = job(case, is_ours, seed)
        model, elapsed = timed(fit)
        times.append(elapsed)
        found.append(quality(model))
    return {"seconds": statistics.median(times), "quality": found}


def run(settings: Settings) -> None:
    columns = "tensketch", "quality: median (least, most)", "peer", "time", "quality", "ratio"
    print_header("case", *columns)
    peers = PEERS | (ON_HANGZHOU if HANGZHOU.exists() else {})
    for case in settings.chosen(peers):
        ours, theirs = runs = [isolated(settings, fits, case, side) for side in (True, False)]
        cells = [
            (
                seconds(run["seconds"]),
                "{:.3f} ({:.3f}, {:.3f})".format(*np.quantile(run["quality"], [0.5, 0, 1])),
            )
            for run in runs
        ]
        ratio = theirs["seconds"] / ours["seconds"]
        print_row(case, *cells[0], peers[case], *cells[1], f"{ratio:.3g}")
