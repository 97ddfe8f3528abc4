"""Robust Tucker against HOOI, on tensors in which some faces are bad."""

import numpy as np

import tensketch as ts
from harness import Figures, Settings, best_time, in_turn, print_header, print_row, seconds, side
from real_tensors import load
from reference import expand
from synthetic import orthonormal, with_noise


def _planted(rng: np.random.Generator, share: float) -> tuple[np.ndarray, np.ndarray, int]:
    """Rank 5 with 2% noise. A bad face is 30 times as large, and has a pattern of its own."""
    factors = [orthonormal(rng, 200, 5), orthonormal(rng, 200, 5), None]
    clean = with_noise(
        rng, np.ascontiguousarray(expand(rng.standard_normal((5, 5, 200)), factors)), 0.02
    )
    spoilt = clean.copy()
    for face in rng.choice(200, round(200 * share), replace=False):
        pattern = rng.standard_normal((200, 2)) @ rng.standard_normal((2, 200))
        spoilt[..., face] = pattern * (
            30 * np.linalg.norm(clean[..., face]) / np.linalg.norm(pattern)
        )
    return clean, spoilt, 5


def _image(rng: np.random.Generator, share: float) -> tuple[np.ndarray, np.ndarray, int]:
    """A bad band of the image is five times too bright, and has its rows and columns shuffled."""
    clean = load("indian_pines").astype(np.float64)
    spoilt = clean.copy()
    for band in rng.choice(200, round(200 * share), replace=False):
        spoilt[..., band] = 5 * rng.permutation(rng.permutation(clean[..., band]), axis=1)
    return clean, spoilt, 10


def fit(name: str, share: float, seed: int) -> Figures:
    clean, spoilt, rank = (_planted if name == "planted" else _image)(
        np.random.default_rng(seed), share
    )
    is_bad, figures = (clean != spoilt).any(axis=(0, 1)), {}
    good = clean[..., ~is_bad]
    best = ts.tucker(good, rank, modes=(0, 1), method="hooi", seed=seed)
    for method in ("hooi", "robust"):
        model, figures[f"{method} seconds"] = best_time(
            lambda m=method: ts.tucker(spoilt, rank, modes=(0, 1), method=m, seed=seed), 2
        )
        bases = model.factors[:2]
        kept = expand(good, [bases[0].T, bases[1].T, None])
        figures[f"{method} error"] = np.sqrt(1 - np.sum(kept**2) / np.sum(good**2))
        pairs = zip(bases, best.factors, strict=False)
        figures[f"{method} sine"] = max(np.linalg.norm(f - u @ (u.T @ f), 2) for u, f in pairs)
    worst = model.face_residuals.argsort()[-is_bad.sum() :]
    return figures | {"found": is_bad[worst].mean(), "best": best.report.error}


def sparse(nnz: int, seed: int) -> Figures:
    """A sample of the trigrams that end in one of the 300 commonest words."""
    x = load("trigrams")
    chosen = np.random.default_rng(0).permutation(np.flatnonzero(x.coords[2] < 300))[:nnz]
    tensor = ts.SparseTensor(x.coords[:, chosen], x.values[chosen])
    return {
        method: best_time(
            lambda m=method: ts.tucker(tensor, 10, modes=(0, 1), method=m, seed=seed), 1
        )[1]
        for method in ("hooi", "robust")
    }


def run(settings: Settings) -> None:
    print_header(
        *("robust / HOOI", "sine to the clean subspaces", "error on the good faces"),
        *("best there", "bad faces found", "time"),
    )
    for name, share in ("planted", 0.05), ("planted", 0.1), ("indian_pines", 0.05):
        (found,) = in_turn(settings, side(settings, fit, name, share))
        sines, errors = (
            f"{found[f'robust {n}']:.4f} / {found[f'hooi {n}']:.4f}" for n in ("sine", "error")
        )
        times = f"{seconds(found['robust seconds'])} / {seconds(found['hooi seconds'])}"
        print_row(
            f"{name}, {share:.0%} bad",
            sines,
            errors,
            f"{found['best']:.4f}",
            f"{found['found']:.0%}",
            times,
        )
    print()
    print_header("non-zeros", "robust", "HOOI")
    for nnz in (400_000, 800_000, 1_600_000):
        (found,) = in_turn(settings, side(settings, sparse, nnz))
        print_row(f"{nnz:,}", seconds(found["robust"]), seconds(found["hooi"]))
