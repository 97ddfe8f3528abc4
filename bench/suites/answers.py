"""How often the answers after a fit are right, on small planted tensors.

The cases are outliers, ranks, intervals and days. Each has its own number of seeds.
"""

import warnings
from typing import Any

import numpy as np
from scipy.ndimage import gaussian_filter1d

import tensketch as ts
from harness import Settings, print_header, print_row

RUNS = 20
SPOILINGS = "scaled", "one foreign", "own foreign", "noisy", "mixed"


def flags_the_spoilt(seed: int, how: str) -> bool:
    """Up to four of 25 to 40 samples are spoilt. All must be flagged, and at most two others."""
    rng = np.random.default_rng([seed, SPOILINGS.index(how)])
    count, rank = int(rng.integers(25, 41)), int(rng.integers(2, 5))
    draws = (
        rng.random((count, rank)) + 0.2,
        rng.normal(1, 0.5, (count, rank)),
        rng.gamma(3, 0.3, (count, rank)),
    )
    x = ts.CP(None, [draws[seed % 3], *(rng.random((n, rank)) ** 2 for n in (20, 15))]).to_dense()
    size, spoilt = x.std(), rng.choice(count, 1 + seed % 4, replace=False)
    x += 0.1 * size * rng.normal(size=x.shape)
    shared = np.outer(rng.normal(size=20), rng.normal(size=15))
    for number, sample in enumerate(spoilt):
        own = SPOILINGS[number] if how == "mixed" else how
        if own == "scaled":
            x[sample] *= 5
        elif own == "noisy":
            x[sample] += 0.3 * size * rng.normal(size=x.shape[1:])
        else:
            foreign = np.outer(rng.normal(size=20), rng.normal(size=15))
            x[sample] += rng.uniform(1, 5) * size * (shared if own == "one foreign" else foreign)
    found = set(ts.cp(x, rank + seed % 2, seed=seed).diagnose(x, 0).outliers.tolist())
    return found >= set(spoilt.tolist()) and len(found) <= len(spoilt) + 2


def finds_the_rank(seed: int, flaw: str, samples: int | None) -> bool:
    rng = np.random.default_rng(seed)
    rank, shape = 2 + seed % 3, rng.integers(16, 28, 3)
    draw: Any = (rng.standard_normal, rng.standard_exponential, rng.random)[seed // 3 % 3]
    x = ts.CP(rng.uniform(1, 2, rank), [draw((side, rank)) for side in shape]).to_dense()
    noise = rng.normal(size=x.shape)
    if "smooth" in flaw:
        noise = gaussian_filter1d(noise, 2, axis=1)
    size = x.std()
    x = x * ("pure" not in flaw) + 0.2 * size * noise / noise.std()
    if flaw == "one cell":
        x[tuple(rng.integers(shape))] += rng.uniform(20, 200) * size
    if flaw == "one sample":
        x[3] += rng.uniform(2, 10) * size * np.outer(*(rng.normal(size=n) for n in shape[1:]))
    study = ts.select_rank(x, range(1, 7), samples=samples, restarts=2, seed=seed)
    return "no structure" in study.reason if "pure" in flaw else study.rank == rank


def coverage(seed: int) -> list[float]:
    """Of 90% intervals, in each mode."""
    rng = np.random.default_rng(seed)
    truth = ts.CP(None, [rng.random((side, 3)) ** 2 for side in (40, 15, 12)])
    x = truth.to_dense()
    x += 0.2 * x.std() * rng.normal(size=x.shape)
    model = ts.cp(x, 3, nonnegative=bool(seed % 2), seed=seed)
    spread, order = ts.bootstrap(x, model, 0, draws=100, seed=seed), ts.compare(model, truth)[1]
    ends = zip(spread.low, truth.factors, spread.high, strict=True)
    return [np.mean((low <= f[:, order]) & (f[:, order] <= high)) for low, f, high in ends]


def ranks_the_odd_days(seed: int, quiet: float) -> bool:
    """A later outage and a busy day of odd routes, among weekdays and quiet weekends."""
    rng = np.random.default_rng(seed)
    patterns = rng.gamma(0.3, size=(3, 30, 1)) * rng.gamma(0.3, size=(3, 1, 30))
    patterns /= patterns.sum(axis=(1, 2), keepdims=True)
    is_quiet = np.arange(140) % 7 >= 5
    sizes = np.where(is_quiet, quiet, 400) * rng.lognormal(0, 0.2, 140)
    rates = np.einsum("rij,kr->ijk", patterns, rng.dirichlet([3] * 3, 140) * sizes[:, None])
    rates[..., 113], rates[..., 120] = 0, 0.8 * rates[..., 120] + 0.2 * rates[::-1, :, 120]
    counts = rng.poisson(rates)
    model = ts.cp(counts[..., :112], 3, loss="poisson", seed=seed)
    scores = model.surprise(counts[..., 112:], 2)
    is_ordinary = is_quiet[112:] & counts[..., 112:].any(axis=(0, 1))
    return bool(scores[[1, 8]].min() > scores[is_ordinary].max())


def run(settings: Settings) -> None:
    def count(name: str, check: Any, *arguments: Any) -> None:
        print_row(name, f"{sum(check(seed, *arguments) for seed in range(RUNS))} of {RUNS}")

    warnings.simplefilter("ignore")
    print_header("case", "right")
    for how in SPOILINGS if settings.chosen(["outliers"]) else ():
        count(f"diagnose, {how} samples", flags_the_spoilt, how)
    if settings.chosen(["ranks"]):
        for flaw in (
            "white noise",
            "smooth noise",
            "one cell",
            "one sample",
            "pure noise",
            "pure smooth noise",
        ):
            count(f"select_rank, {flaw}", finds_the_rank, flaw, None)
        for flaw in ("smooth noise", "one sample"):
            count(f"select_rank with samples, {flaw}", finds_the_rank, flaw, 0)
    if settings.chosen(["intervals"]):
        shares = np.mean([coverage(seed) for seed in range(10)], axis=0)
        print_row("bootstrap, covered in each mode", ", ".join(f"{s:.0%}" for s in shares))
    for quiet in (2, 5, 40) if settings.chosen(["days"]) else ():
        count(f"surprise, weekends of {quiet} events", ranks_the_odd_days, quiet)
