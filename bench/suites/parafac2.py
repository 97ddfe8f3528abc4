"""PARAFAC2 and coupled models against TensorLy and MatCoupLy."""

import statistics
import warnings
from typing import Any

import numpy as np

import tensketch as ts
from harness import Figures, Settings, isolated, print_header, print_row, seconds, timed
from synthetic import with_noise

PEERS = {
    "chromatograms": "TensorLy",
    "nonnegative": "MatCoupLy",
    "ragged": "TensorLy",
    "coupled": "TensorLy",
}


def chromatograms(rng: np.random.Generator) -> tuple[ts.Parafac2, float]:
    """30 runs of 80 to 120 scans by 60 masses. Four peaks drift together, and a little apart."""
    amounts, spectra, profiles = rng.uniform(0.2, 1, (30, 4)), rng.gamma(0.5, size=(60, 4)), []
    for length in rng.integers(80, 121, 30):
        centres = length / 2 + np.array([-12, -4, 4, 12]) + rng.uniform(-10, 10)
        gaps = np.arange(length)[:, None] - centres - rng.normal(0, 0.5, 4)
        profiles.append(np.exp(-0.5 * (gaps / 4) ** 2))
    return ts.Parafac2(None, [amounts, profiles, spectra]), 0.1


def ragged(rng: np.random.Generator) -> tuple[ts.Parafac2, float]:
    """200 slices of 500 to 2,000 rows by 300 columns, of rank 10."""
    amounts, spectra = rng.uniform(0.2, 1, (200, 10)), rng.gamma(0.5, size=(300, 10))
    blueprint = np.linalg.cholesky(0.7 * np.eye(10) + 0.3).T
    turns = (np.linalg.qr(rng.normal(size=(n, 10))).Q for n in rng.integers(500, 2001, 200))
    return ts.Parafac2(None, [amounts, [turn @ blueprint for turn in turns], spectra]), 0.5


def _match(truth: list[np.ndarray], found: list[np.ndarray]) -> float:
    return ts.compare(ts.CP(None, truth), ts.CP(None, found), weights=False).score


def _stacked(amounts: np.ndarray, profiles: Any, columns: np.ndarray) -> list[np.ndarray]:
    return [np.vstack([p * a for p, a in zip(profiles, amounts, strict=True)]), columns]


def _coupled(who: str, seed: int) -> Figures:
    """A tensor with 70% gaps under 150% noise, and a matrix under 30%. TensorLy sees zeros."""
    from tensorly.decomposition._cmtf_als import coupled_matrix_tensor_3d_factorization as theirs

    rng = np.random.default_rng(seed)
    truth = [rng.standard_normal((n, 4)) for n in (80, 12, 10, 30)]
    x = with_noise(rng, ts.CP(None, truth[:3]).to_dense(), 1.5)
    x[rng.random(x.shape) < 0.7] = np.nan
    y = with_noise(rng, truth[0] @ truth[3].T, 0.3)
    (tensor, matrix, *_), elapsed = timed(
        (lambda: ts.coupled("ijk,il", ts.Observed.from_array(x), y, rank=4, seed=seed))
        if who == "tensketch"
        else lambda: theirs(np.nan_to_num(x), y, 4)
    )
    return {"seconds": elapsed, "match": _match(truth, [*tensor.factors, matrix.factors[1]])}


def fit(case: str, who: str, seed: int) -> Figures:
    import scipy.linalg  # noqa: F401  (no side's imports are timed)
    from tensorly.decomposition import parafac2
    from tensorly.parafac2_tensor import apply_parafac2_projections

    warnings.simplefilter("ignore")
    if case == "coupled":
        return _coupled(who, seed)
    rng = np.random.default_rng(seed)
    truth, noise = (ragged if case == "ragged" else chromatograms)(rng)
    slices = [
        x + noise * np.sqrt(np.mean(x**2)) * rng.normal(size=x.shape) for x in truth.to_slices()
    ]
    rank = truth.rank
    if who == "tensketch":
        signs = case == "nonnegative"
        model, elapsed = timed(lambda: ts.parafac2(slices, rank, nonnegative=signs, seed=seed))
    elif who == "TensorLy":
        model, elapsed = timed(lambda: parafac2(slices, rank, init="svd", random_state=seed))
        model = apply_parafac2_projections(model)
    else:
        from matcouply.decomposition import parafac2_aoadmm

        model, elapsed = timed(
            lambda: parafac2_aoadmm(slices, rank, non_negative=True, random_state=seed)
        )
    _, factors = model
    return {"seconds": elapsed, "match": _match(_stacked(*truth.factors), _stacked(*factors))}


def run(settings: Settings) -> None:
    print_header("case", "tensketch", "match: median (least)", "peer", "time", "match", "ratio")
    for case in settings.chosen(PEERS):
        cells, times = [], []
        # The peers are slow, so they get fewer seeds.
        for who, count in ("tensketch", settings.seeds), (PEERS[case], 1 + 2 * (case != "ragged")):
            runs = [isolated(settings, fit, case, who, seed) for seed in range(count)]
            found = [run["match"] for run in runs]
            times.append(statistics.median(run["seconds"] for run in runs))
            cells += [who, seconds(times[-1]), f"{statistics.median(found):.3f} ({min(found):.3f})"]
        print_row(case, *cells[1:], f"{times[1] / times[0]:.3g}")
