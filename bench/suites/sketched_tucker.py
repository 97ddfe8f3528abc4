"""The results of Malik and Becker and of Ma and Solomonik, and error against sketch size."""

import functools
import statistics
import warnings
from collections.abc import Callable

import numpy as np

import plots
import synthetic
import tensketch as ts
from harness import Figures, Settings, isolated, print_header, print_row, seconds, timed
from real_tensors import Coo, load
from reference import energy_explained, expand
from tensketch._numerics.row_kronecker import random_rows, row_kronecker
from tensketch._runtime.random import Random
from tensketch._solvers.sketched_tucker import constrained_least_squares
from tensketch._sources.adapt import as_source

RANK = 10
OVERSAMPLING = 4, 16, 64
METHODS = {
    "tucker-ts": ts.methods.TuckerTS,
    "tucker-ttmts": ts.methods.TuckerTTMTS,
    "sketched-hooi": ts.methods.SketchedHOOI,
    "leverage-hooi": ts.methods.LeverageHOOI,
}
TENSORS: dict[str, Callable[[np.random.Generator], Coo]] = {
    "block": lambda rng: synthetic.scattered_block(rng, synthetic.low_rank(rng, 100, 12), 500),
    "sparse-tucker": lambda rng: synthetic.sparse_tucker(rng, 2000, 12, 0.02),
    "coherent": lambda rng: synthetic.with_spikes(
        rng, synthetic.sparse_tucker(rng, 2000, 12, 0.02)
    ),
    "flights3": lambda _: load("flights3"),
    "trigrams": lambda _: load("trigrams"),
}


def one_solve(seeds: int) -> Figures:
    """Table 4: the mean excess of one sampled solve's squared residual. It has no public call."""
    excess: dict[str, list[float]] = {}
    for seed in range(seeds):
        dense = synthetic.low_rank(np.random.default_rng(seed), 200, 8)
        unfoldings = [np.moveaxis(dense, mode, 0).reshape(200, -1) for mode in range(3)]
        bases = [np.linalg.eigh(wide @ wide.T)[1][:, -5:] for wide in unfoldings]
        source = as_source(dense)
        best = expand(dense, [np.eye(200), bases[1].T, bases[2].T]).reshape(200, -1)
        outside = np.sum(dense**2) - np.sum(best**2)
        least = outside + np.sum(np.linalg.svd(best, compute_uv=False)[5:] ** 2)
        for k in OVERSAMPLING:
            sample = random_rows(bases[1:], k * 25, Random(seed))
            design = row_kronecker(sample.design(bases[1:]))
            fibres = source.sample_fibres(0, sample)
            factor, core = constrained_least_squares(fibres, design, bases[0], Random(seed))
            residual = outside + np.sum((factor @ core.T / source.scale - best) ** 2)
            excess.setdefault(str(k), []).append(residual / least - 1)
    return {k: statistics.mean(found) for k, found in excess.items()}


@functools.cache
def _tensor(name: str) -> Coo:
    warnings.simplefilter("ignore", ts.AccuracyWarning)
    ts.tucker(np.ones((3, 3)), 1, method="tucker-ts")  # the imports are not timed
    return TENSORS[name](np.random.default_rng(0))


def fit(name: str, method: str, options: Figures, seeds: int) -> Figures:
    """The medians over the seeds, with five sweeps as in Ma and Solomonik's experiments."""
    x = _tensor(name)
    how = (
        {"method": METHODS[method](**options), "max_sweeps": 5}
        if method in METHODS
        else {"method": method}
    )
    runs = [
        timed(lambda seed=seed: ts.tucker(ts.SparseTensor(*x), RANK, seed=seed, **how))
        for seed in range(seeds)
    ]
    model = sorted((model for model, _ in runs), key=lambda model: model.report.error)[seeds // 2]
    error = np.sqrt(1 - energy_explained(x, model.factors, model.core))
    return {"error": error, "seconds": statistics.median(elapsed for _, elapsed in runs)}


def run(settings: Settings) -> None:
    points: dict[str, dict[str, list[Figures]]] = {}

    def cell(name: str, method: str, **options: object) -> str:
        found = isolated(settings, fit, name, method, options, settings.seeds)
        if "start" not in options and "exact_sweeps" not in options:
            points.setdefault(name, {}).setdefault(method, []).append(found)
        return f"{found['error']:.4f} ({seconds(found['seconds'])})"

    if settings.chosen(["table-4"]):
        found = isolated(settings, one_solve, 10)
        print_header("K", *map(str, OVERSAMPLING))
        print_row("tensketch", *(f"{found[str(k)]:.3f}" for k in OVERSAMPLING))
        print_row("their Table 4", 0.22, 0.05, 0.01)
        print()
    if settings.chosen(["starts"]):
        print_header("coherent tensor", "random start", "range finder")
        for method in ("leverage-hooi", "sketched-hooi"):
            print_row(
                method, *(cell("coherent", method, start=s) for s in ("random", "range-finder"))
            )
        print()
    if names := settings.chosen(TENSORS):
        print_header(
            "tensor", "method", *(f"K = {k}" for k in OVERSAMPLING), "K = 16, 1 exact sweep"
        )
    for name in names:
        for method in METHODS:
            cells = [cell(name, method, oversampling=k) for k in OVERSAMPLING]
            print_row(name, method, *cells, cell(name, method, oversampling=16, exact_sweeps=1))
        for method in ("hooi", "auto"):
            print_row(name, method, "", "", "", cell(name, method))
    if settings.figures and names:
        shown = {name: points[name] for name in ("block", "trigrams") if name in points}
        plots.error_against_time(shown or points, settings.figures / "error-against-time.png")
