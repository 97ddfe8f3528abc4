"""Each default against the best of the plain methods, on tensors that meet its shortcuts.

A case holds if the median of three seeds explains 98% of the best energy known or, where the best
error is under 0.3, has at most 1.1 times that error. The plain methods' results are kept on disk.
`--only` takes the names of tensors, and "poisson" for the planted counts.
"""

import json
import statistics
import time
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

import tensketch as ts
from hard_tensors import CASES, FOLDER, load
from harness import Settings, print_header, print_row, seconds

MODELS = "tucker", "cp", "tt"
SEEDS = 3


def plain_fits(model: str, x: Any, rank: int) -> Iterator[Any]:
    is_dense = isinstance(x, np.ndarray)
    for seed, start in enumerate(["range-finder", "random", "random"]):
        if model == "tucker":
            yield ts.tucker(x, rank, method=ts.methods.HOOI(start=start), max_sweeps=12, seed=seed)
        elif model == "cp":
            limits = {"max_sweeps": 400 if is_dense else 50, "tol": 1e-4}
            yield ts.cp(x, rank, method=ts.methods.ALS(start=start), seed=seed, **limits)
            if is_dense and seed:
                yield ts.cp(x, rank, method="via-tucker", seed=seed)
        else:  # a warm start is followed by plain ALS
            bonds, rng = [1, *[rank] * (len(x.shape) - 1), 1], np.random.default_rng(seed)
            cores = [rng.random((bonds[m], n, bonds[m + 1])) - 0.4 for m, n in enumerate(x.shape)]
            init = ts.tt(x, rank, method="svd") if is_dense and not seed else ts.TensorTrain(cores)
            yield ts.tt(x, init=init, max_sweeps=12, tol=1e-4)


def plain_errors(name: str) -> dict[str, float]:
    path = FOLDER / f"{name}.json"
    if not path.exists():
        fits = {model: plain_fits(model, load(name), CASES[name].rank) for model in MODELS}
        best = {model: min(fit.report.error for fit in each) for model, each in fits.items()}
        FOLDER.mkdir(parents=True, exist_ok=True)
        path.write_text(json.dumps(best))
    return json.loads(path.read_text())


def judged(error: float, best: float) -> tuple[bool, str]:
    if best < 0.3:
        return error <= 1.1 * best, f"{error / best:.2f} × error"
    share = (1 - error**2) / (1 - best**2)
    return share >= 0.98, f"{share:.1%}"


def planted_counts(rng: np.random.Generator, shape: Any, sizes: Any, spread: float) -> Any:
    factors = [rng.dirichlet(np.full(side, spread), len(sizes)).T for side in shape]
    events = np.hstack(
        [[rng.choice(len(f), n, p=f[:, r]) for f in factors] for r, n in enumerate(sizes)]
    )
    return ts.SparseTensor(events, np.ones(events.shape[1]), shape), ts.CP(sizes, factors)


COUNTS = {
    "order 3, 5 terms": ((300, 300, 200), np.geomspace(400_000, 4000, 5), 0.3),
    "order 3, 10 terms": ((200, 150, 100), np.geomspace(60_000, 1500, 10), 0.2),
    "order 4, 4 terms": ((80, 80, 60, 40), np.geomspace(200_000, 1500, 4), 0.3),
}


def poisson() -> None:
    print_header("planted counts", "seeds of 20 that find every term", "CPU time")
    for name, (shape, sizes, spread) in COUNTS.items():
        x, truth = planted_counts(np.random.default_rng(1), shape, sizes.astype(int), spread)
        began = time.process_time()
        fits = [ts.cp(x, len(sizes), loss="poisson", seed=seed) for seed in range(20)]
        spent = (time.process_time() - began) / len(fits)
        print_row(name, sum(ts.compare(truth, f).scores.min() > 0.5 for f in fits), seconds(spent))


def run(settings: Settings) -> None:
    warnings.simplefilter("ignore")
    held = []
    print_header("tensor", "rank", *(f"{m}{what}" for m in MODELS for what in ("", ", CPU time")))
    for name in settings.chosen(CASES):
        x, rank, cells = load(name), CASES[name].rank, []
        for model, plain in plain_errors(name).items():
            began = time.process_time()
            errors = [getattr(ts, model)(x, rank, seed=seed).report.error for seed in range(SEEDS)]
            spent = (time.process_time() - began) / SEEDS
            holds, figure = judged(statistics.median(errors), min(plain, *errors))
            held.append(holds)
            cells += [figure if holds else f"**{figure}**", seconds(spent)]
        print_row(name, rank, *cells)
    print(f"\n{sum(held)} of {len(held)} cases hold\n")
    if settings.chosen(["poisson"]):
        poisson()
