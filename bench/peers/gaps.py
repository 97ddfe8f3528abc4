"""Fits to data with gaps, against TensorLy, tensortools and SPLATT's completion.

The peers are slow, so each runs once. SPLATT's executable is `--splatt-sc16`.
`hangzhou` needs Hangzhou.mat, which xinychen/transdim publishes as
datasets/Hangzhou-data-set/tensor.mat, in the folder of cached data.
"""

import functools
import re

import numpy as np
import pandas as pd

import tensketch as ts
from comparison import Findings, Row, mean_ratio
from harness import Figures, Settings, in_turn, measured, run_command, seconds, side
from real_tensors import CACHE, Coo, load

NONNEGATIVE = {"cells": 10, "kinetic": 4, "il2": 3}
HANGZHOU = CACHE / "Hangzhou.mat"
SWEEPS = 4
SPLATT_RIDGES = 1, 10, 100


def nonnegative(name: str, who: str, seed: int) -> Figures:
    import scipy.linalg  # noqa: F401  (no side's imports are timed)

    array, rank = load(name), NONNEGATIVE[name]
    known = ~np.isnan(array)
    zeroed = np.where(known, array, 0)
    if who == "TensorLy":
        from tensorly.decomposition import non_negative_parafac

        options = {"mask": known, "n_iter_max": 100, "init": "random", "random_state": seed}
        model, found = measured(lambda: non_negative_parafac(zeroed, rank, **options))
    elif who == "tensortools":
        from tensortools import ncp_hals

        options = {"mask": known, "random_state": seed, "verbose": False}
        ncp_hals(np.ones((2,) * array.ndim), 1, max_iter=1, verbose=False)  # which compiles it
        fit, found = measured(lambda: ncp_hals(zeroed.copy(), rank, **options))
        model = np.ones(rank), fit.factors.factors
    else:
        options = {"nonnegative": True, "ridge": 0, "seed": seed}
        model, found = measured(lambda: ts.cp(ts.Observed.from_array(array), rank, **options))
    x = Coo(np.array(np.nonzero(known)), array[known], array.shape)
    return found | {"error": _rmse(x, *model) / np.sqrt(np.mean(x.values**2))}


def _rmse(x: Coo, weights: np.ndarray, factors: list[np.ndarray]) -> float:
    predicted = np.zeros(len(x.values))
    for term, weight in enumerate(weights):
        columns = (factor[ids, term] for factor, ids in zip(factors, x.coords, strict=True))
        predicted += weight * functools.reduce(np.multiply, columns)
    return float(np.sqrt(np.mean((predicted - x.values) ** 2)))


def split(name: str) -> tuple[Coo, Coo]:
    """The entries to fit, and the hidden ones: a tenth, or those of transdim's protocol."""
    if name == "hangzhou":
        import scipy.io

        array = scipy.io.loadmat(HANGZHOU)["tensor"].astype(float)
        x = Coo(np.array(np.nonzero(array)), array[array != 0], array.shape)
        draws = np.random.RandomState(1000).rand(*array.shape)
        kept = (np.round(draws + 0.5 - 0.4) == 1)[array != 0]
    else:
        x = load(name)
        kept = np.random.default_rng(0).random(len(x.values)) > 0.1
    return tuple(Coo(x.coords[:, which], x.values[which], x.shape) for which in (kept, ~kept))


def sweep(name: str, rank: int, seed: int) -> Figures:
    x, steps = ts.Observed(*split(name)[0]), []
    rng = np.random.default_rng(seed)
    start = ts.CP(None, [rng.random((side, rank)) for side in x.shape])
    options = {"ridge": 1e-5, "max_sweeps": SWEEPS, "tol": 1e-3, "progress": steps.append}
    _, found = measured(lambda: ts.cp(x, init=start, seed=seed, **options))
    return found | {"seconds": np.median(np.diff([step.seconds for step in steps]))}


def default_call(name: str, rank: int | None, seed: int) -> Figures:
    """`ts.cp` at a rank, or `ts.complete` with none."""
    train, hidden = split(name)
    fit = ts.complete if rank is None else functools.partial(ts.cp, rank=rank)
    model, found = measured(lambda: fit(ts.Observed(*train), seed=seed))
    stated = model.report.held_out_error * np.sqrt(np.mean(train.values**2))
    return found | {"RMSE": _rmse(hidden, *model), "stated": stated, "terms": model.rank}


def _frostt_files(name: str) -> list[object]:
    paths = [CACHE / f"{name}.{part}.tns" for part in ("train", "hidden")]
    if not paths[-1].exists():
        for path, x in zip(paths, split(name), strict=True):
            table = pd.DataFrame(x.coords.T + 1).assign(value=x.values)
            table.to_csv(path.with_suffix(".partial"), sep=" ", header=False, index=False)
            path.with_suffix(".partial").rename(path)
    return paths


def splatt_als(settings: Settings, name: str, rank: int, flags: str, seed: int) -> Figures:
    """To its best error on the hidden entries themselves, by a timer that leaves out its trees."""
    flags = f"-a als -r {rank} -t {settings.threads} --seed {seed + 1} --nowrite {flags}"
    command = [settings.splatt_sc16, "complete", *_frostt_files(name), *flags.split()]
    printed, peak = run_command(settings, command, OPENBLAS_NUM_THREADS="1")
    epochs = np.array(re.findall(r"RMSE-vl: (\S+)\s+time: ([\d.]+)s", printed), float)
    error, elapsed = epochs[np.nanargmin(epochs[:, 0])]
    each = np.median(np.diff(epochs[:, 1]))
    return {"seconds": elapsed, "RMSE": error, "sweep": each, "peak": peak}


def _splatt_rows(settings: Settings, name: str, rank: int) -> Findings:
    # A run on the trigrams takes up to a minute on either side.
    epochs, settings = (20, settings._replace(seeds=1)) if name == "trigrams" else (100, settings)
    runs = {
        ridge: splatt_als(settings, name, rank, f"-i {epochs} --reg {ridge}", 0)
        for ridge in SPLATT_RIDGES
    }
    ridge = min(runs, key=lambda ridge: runs[ridge]["RMSE"])
    theirs = runs[ridge]
    each, whole = in_turn(settings, *(side(settings, j, name, rank) for j in (sweep, default_call)))
    quickest = theirs | {"seconds": min(run["sweep"] for run in runs.values())}
    yield Row(f"CP with gaps, {rank}, a sweep", name, each, "SPLATT", quickest)
    note = f"SPLATT with its best ridge of three, {ridge}, to its best epoch of at most {epochs}"
    yield Row(f"CP with gaps, {rank}, the default", name, whole, "SPLATT", theirs, "RMSE", note)


def growth(count: int, seed: int) -> Figures:
    """The default call on so many noisy observations of a 400³ tensor of rank 4."""
    rng = np.random.default_rng(seed)
    factors = rng.standard_normal((3, 400, 4))
    coords, values = rng.integers(400, size=(3, count), dtype=np.int32), rng.normal(0, 0.5, count)
    for start in range(0, count, 10_000):  # so that the data does not set the peak
        rows = (f[ids[start : start + 10_000]] for f, ids in zip(factors, coords, strict=True))
        values[start : start + 10_000] += functools.reduce(np.multiply, rows).sum(axis=1)
    return measured(lambda: ts.cp(ts.Observed(coords, values), 4, seed=seed))[1]


def compare(settings: Settings) -> Findings:
    rows = []
    for name in settings.chosen(NONNEGATIVE):
        (ours,) = in_turn(settings, side(settings, nonnegative, name, "ts"))
        job = f"non-negative CP with gaps, {NONNEGATIVE[name]}"
        for peer in ("TensorLy", "tensortools"):
            theirs = side(settings, nonnegative, name, peer)(0)
            rows.append(Row(job, name, ours, peer, theirs, "error"))
    yield from rows
    yield from mean_ratio("non-negative CP with gaps", rows)
    if settings.chosen(["growth"]):
        counts = 500_000, 5_000_000
        few, many = in_turn(settings, *(side(settings, growth, count) for count in counts))
        yield (
            f"CP of {counts[1]:,} observations takes {many['seconds'] / few['seconds']:.1f} times "
            f"as long as of {counts[0]:,}, and {many['extra'] * 1e6 / counts[1]:.0f} bytes for each"
        )
    for name in settings.chosen(["delays", "hangzhou"][: 1 + HANGZHOU.exists()]):
        (ours,) = in_turn(settings, side(settings, default_call, name, None))
        yield (
            f"`complete` on {name}: RMSE {ours['RMSE']:.2f} (stated: {ours['stated']:.2f}) with "
            f"{ours['terms']} terms, in {seconds(ours['seconds'])}"
        )
        if settings.splatt_sc16:
            yield from _splatt_rows(settings, name, 10 if name == "delays" else 30)
    for name in settings.chosen(["trigrams"] if settings.splatt_sc16 else []):
        for rank in (10, 32):
            yield from _splatt_rows(settings, name, rank)
