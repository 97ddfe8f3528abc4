"""How well gaps are filled, and whether the stated errors and intervals are true.

`hangzhou` needs Hangzhou.mat, which xinychen/transdim publishes as
datasets/Hangzhou-data-set/tensor.mat. Give its path in the variable HANGZHOU, or put it in the
folder of cached data. Only `hangzhou`, `video` and `tucker` print times.
"""

import os
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np

import tensketch as ts
from harness import Figures, Settings, in_turn, print_header, print_row, seconds, side, timed
from real_tensors import CACHE, load

HANGZHOU = Path(os.environ.get("HANGZHOU", CACHE / "Hangzhou.mat"))
# The best RMSE in transdim's notebooks, for each kind and rate of gaps.
PUBLISHED = {
    ("random", 0.3): 24.95,
    ("random", 0.7): 28.25,
    ("random", 0.9): 34.44,
    ("fibres", 0.3): 47.38,
    ("fibres", 0.7): 41.83,
    ("blocks", 0.3): 28.64,
}
FITS: dict[str, Callable[[ts.Observed, int], ts.CP | ts.Tucker]] = {
    "complete": lambda x, seed: ts.complete(x, seed=seed),
    "cp": lambda x, seed: ts.cp(x, 8, seed=seed),
    "tucker": lambda x, seed: ts.tucker(x, 6, seed=seed),
}
MASKS = 10
EXACT = {
    (60, 50, 40): (5, 4, 3),
    (100, 100, 100): (3, 3, 3),
    (200, 30, 10): (6, 6, 3),
    (30, 25, 20, 20): (3, 3, 3, 3),
    (36, 32, 26, 20): (4, 4, 4, 4),
}


def metro() -> np.ndarray:
    """Passengers by station, time and day. A zero is missing."""
    import scipy.io

    return scipy.io.loadmat(HANGZHOU)["tensor"].astype(float).transpose(0, 2, 1).copy()


def seen_cells(kind: str, rate: float, shape: tuple[int, ...], seed: int) -> np.ndarray:
    """Of stations, times and days. With the seed 1000 these are transdim's masks."""
    random, (stations, times, days) = np.random.RandomState(seed), shape
    if kind == "fibres":
        draws = random.rand(stations, days)[:, None]
    elif kind == "blocks":  # all the stations at once, for six steps
        draws = np.repeat(random.rand(times * days // 6), 6).reshape(days, times).T[None]
    else:
        draws = random.rand(*shape)
    return np.broadcast_to(draws > rate, shape)


def rmse(difference: np.ndarray) -> float:
    return float(np.sqrt(np.mean(np.square(difference))))


def hangzhou(kind: str, rate: float, seed: int) -> Figures:
    array = metro()
    seen = seen_cells(kind, rate, array.shape, 1000)
    x = ts.Observed.from_array(array, seen & (array > 0))
    model, elapsed = timed(lambda: ts.complete(x, seed=seed))
    return {"seconds": elapsed, "RMSE": rmse((model.fill(x) - array)[~seen & (array > 0)])}


def traffic(seed: int) -> np.ndarray:
    """A few daily patterns, with a random level for each station's day and each block of time."""
    rng = np.random.default_rng(seed)
    usual = ts.CP(None, [rng.random((side, 3)) ** 2 for side in (30, 48, 40)]).to_dense()
    levels = rng.normal(0, 0.25, (30, 1, 40)) + np.repeat(rng.normal(0, 0.15, (8, 40)), 6, axis=0)
    return 1 + usual / usual.mean() * np.exp(levels) + rng.normal(0, 0.1, usual.shape)


def honesty(array: np.ndarray, kind: str, name: str, seed: int) -> tuple[float, float]:
    """The stated error over the true one, and the share of the gaps within intervals of 90%."""
    seen = seen_cells(kind, 0.3 if kind in ("fibres", "blocks") else 0.7, array.shape, seed)
    x, hidden = (ts.Observed.from_array(array, flags & (array > 0)) for flags in (seen, ~seen))
    if kind == "replicates":
        noise = np.random.default_rng(seed).normal(1, 0.01, 3 * x.nnz)
        x = ts.Observed(np.tile(x.coords, 3), np.tile(x.values, 3) * noise, x.shape)
    model = FITS[name](x, seed)
    _, low, high = model.predict(hidden.coords.T, 0.9)
    covered = np.mean((low <= hidden.values) & (hidden.values <= high))
    return model.report.held_out_error / model.error(hidden), float(covered)


def stated(settings: Settings) -> None:
    print_header("data", "gaps", *(f"{name}: stated / true; covered" for name in FITS))
    for data in ["generated", *["Hangzhou"] * HANGZHOU.exists()]:
        for kind in "random", "replicates", "blocks", "fibres":
            cells = []
            for name in FITS:
                ratios, covered = np.transpose(
                    [
                        honesty(traffic(seed) if data == "generated" else metro(), kind, name, seed)
                        for seed in range(MASKS if kind == "fibres" else 3)
                    ]
                )
                spread = f"{np.median(ratios):.2f} ({ratios.min():.2f} to {ratios.max():.2f})"
                cells.append(f"{spread}; {np.median(covered):.0%}")
            print_row(data, kind, *cells)


def new_users(settings: Settings) -> None:
    rng = np.random.default_rng(0)
    stars = 3.5 + 0.3 * rng.normal(size=(800, 3)) @ rng.normal(size=(3, 300))
    stars += (
        rng.normal(0, 0.4, (800, 1)) + rng.normal(0, 0.4, 300) + rng.normal(0, 0.7, stars.shape)
    )
    x, later = ts.Observed.from_array(stars[:600], rng.random((600, 300)) < 0.15), stars[600:]
    models = [fit(x, 0) for fit in FITS.values()]
    print_header("ratings of a new user", *(f"RMSE of {name}" for name in FITS), "of the mean")
    for count in 3, 5, 10, 20:
        rated = rng.random(later.shape).argsort(axis=1) < count
        guesses = [m.fold_in(ts.Observed.from_array(later, rated), 0).to_dense() for m in models]
        errors = [rmse((guess - later)[~rated]) for guess in (*guesses, x.values.mean())]
        print_row(count, *(f"{error:.2f}" for error in errors))


def exact(settings: Settings) -> None:
    print_header("exact Tucker data", "ranks", "seen", "recovered")
    for shape, ranks in EXACT.items():
        unknowns = np.prod(ranks) + sum(r * (n - r) for n, r in zip(shape, ranks, strict=True))
        share, found = 20 * unknowns / np.prod(shape), 0
        for seed in range(10):
            rng = np.random.default_rng(seed)
            factors = [rng.normal(size=size) for size in zip(shape, ranks, strict=True)]
            array = ts.Tucker(rng.normal(size=ranks), factors).to_dense()
            x = ts.Observed.from_array(array, rng.random(shape) < share)
            found += ts.tucker(x, ranks, seed=seed).error(array) < 1e-4
        print_row(" x ".join(map(str, shape)), ranks, f"{share:.1%}", f"{found} of 10")


def holed(name: str, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """An array, and three tenths of its cells."""
    array = load("bikes")[:100, ::3, ::6] if name == "video" else load(name)
    return array.astype(float), np.random.default_rng(seed).random(array.shape) < 0.3


def filling(name: str, ranks: list[int] | None, who: str, seed: int) -> Figures:
    from tensorly.decomposition import tucker

    array, seen = holed(name, seed)
    calls = {
        "complete": lambda: ts.complete(ts.Observed.from_array(array, seen), seed=seed),
        "tucker": lambda: ts.tucker(ts.Observed.from_array(array, seen), ranks, seed=seed),
        "TensorLy": lambda: ts.from_tensorly(tucker(array * seen, ranks, mask=1.0 * seen)),
    }
    model, elapsed = timed(calls[who])
    return {"seconds": elapsed, "error": model.error(ts.Observed.from_array(array, ~seen))}


def run(settings: Settings) -> None:
    warnings.filterwarnings("ignore", ".*no observation")
    once = settings._replace(seeds=1)
    if settings.chosen(["hangzhou"]) and HANGZHOU.exists():
        print_header("gaps in Hangzhou", "published RMSE", "`ts.complete`", "time")
        for (kind, rate), published in PUBLISHED.items():
            (ours,) = in_turn(settings, side(settings, hangzhou, kind, rate))
            found = f"{ours['RMSE']:.2f}", seconds(ours["seconds"])
            print_row(f"{kind}, {rate:.0%}", published, *found)
        print()
    for name, table in {"stated": stated, "new-users": new_users, "exact": exact}.items():
        if settings.chosen([name]):
            table(settings)
            print()
    if settings.chosen(["video"]):
        (ours,) = in_turn(once, side(settings, filling, "video", None, "complete"))
        print(f"`complete` of a video: {seconds(ours['seconds'])}, error {ours['error']:.4f}\n")
    if settings.chosen(["tucker"]):
        print_header("Tucker, 70% gaps", "time", "TensorLy", "ratio", "errors in the gaps")
        for name, ranks in ("indian_pines", [15, 15, 8]), ("video", [20, 20, 20, 3]):
            sides = (side(settings, filling, name, ranks, who) for who in ("tucker", "TensorLy"))
            ours, theirs = in_turn(once, *sides)
            times = [seconds(each["seconds"]) for each in (ours, theirs)]
            errors = f"{ours['error']:.4f} / {theirs['error']:.4f}"
            print_row(name, *times, f"{theirs['seconds'] / ours['seconds']:.1f}", errors)
