"""`ts.cp` at rank 25 against SPLATT, GenTen and TensorLy."""

import statistics

import numpy as np

import splatt
import tensketch as ts
from harness import Figures, Settings, in_turn, print_header, print_row, seconds, side, timed
from real_tensors import load
from reference import cp_fit

RANK, SWEEPS = 25, 20
SPARSE = "flights3", "lahman", "trigrams", "fourgrams"


def sweeps(name: str, who: str, seed: int) -> Figures:
    """`seconds` is the whole call's. SPLATT's timer leaves out its trees, and so does `sweep`."""
    x, steps = load(name), []
    if who == "GenTen":
        import pygenten

        tensor = pygenten.Sptensor(x.shape, np.ascontiguousarray(x.coords.T, np.uint64), x.values)
        options = {"maxiters": SWEEPS, "tol": 0.0, "seed": seed + 1, "printitn": 0}
        (model, _, _), elapsed = timed(lambda: pygenten.cp_als(tensor, rank=RANK, **options))
        model = np.array(model.weights), [np.array(model[mode]) for mode in range(len(x.shape))]
    else:
        options = {"method": "als", "max_sweeps": SWEEPS, "tol": 0, "progress": steps.append}
        model, elapsed = timed(lambda: ts.cp(ts.SparseTensor(*x), RANK, seed=seed, **options))
    ends = [step.seconds for step in steps if step.stage == "sweep"] or [0, elapsed / SWEEPS]
    return {"seconds": elapsed, "sweep": np.diff(ends).mean(), "fit": cp_fit(x, *model)}


def sweeps_to_reach(name: str, fit: float, seed: int) -> Figures:
    model = ts.cp(ts.SparseTensor(*load(name)), RANK, seed=seed)
    enough = [n for n, error in enumerate(model.report.history, start=1) if 1 - error >= fit]
    return {"sweeps": min(enough, default=None)}


def auto(name: str, limit: int | None, seed: int) -> Figures:
    x = load(name)
    model, elapsed = timed(lambda: ts.cp(ts.SparseTensor(*x), RANK, max_sweeps=limit, seed=seed))
    fit = cp_fit(x, *model)
    assert abs(1 - model.report.error - fit) < 1e-9, "the report is wrong"
    return {"seconds": elapsed, "fit": fit}


def dense(who: str, seed: int) -> Figures:
    import scipy.linalg  # noqa: F401  (every side needs it, and no side's imports are timed)
    from tensorly.decomposition import parafac

    x = load("indian_pines").astype(np.float64)
    if who == "TensorLy":
        x = np.ascontiguousarray(x)
        options = {"n_iter_max": 50, "tol": 0, "init": "random", "random_state": seed}
        (weights, factors), elapsed = timed(lambda: parafac(x, RANK, **options))
    else:
        options = {"method": "als", "max_sweeps": 50, "tol": 0} if who == "als" else {}
        (weights, factors), elapsed = timed(lambda: ts.cp(x, RANK, seed=seed, **options))
    rebuilt = np.einsum("r,ir,jr,kr->ijk", weights, *factors, optimize=True)
    return {"seconds": elapsed, "fit": 1 - np.linalg.norm(x - rebuilt) / np.linalg.norm(x)}


def _cell(run: Figures) -> str:
    return f"{seconds(run['seconds'])} ({run['fit']:.4f})"


def _sparse_row(settings: Settings, name: str) -> tuple[float, float]:
    peer = splatt.CP(settings, name, RANK)
    theirs, ours, default = in_turn(
        settings, peer, side(settings, sweeps, name, "als"), side(settings, auto, name, None)
    )

    def stopped(seed: int) -> Figures:
        """A whole call, cut to the sweeps that reach the fit. One that never does is not cut."""
        limit = side(settings, sweeps_to_reach, name, theirs["fit"])(seed)["sweeps"]
        found = side(settings, auto, name, limit)(seed)
        return found | {"seconds": found["seconds"] if limit else np.inf}

    (reached,) = in_turn(settings, stopped)
    genten = side(settings, sweeps, name, "GenTen")(0)
    ratios = theirs["seconds"] / SWEEPS / ours["sweep"], theirs["seconds"] / reached["seconds"]
    each = map(seconds, (ours["sweep"], theirs["seconds"] / SWEEPS, genten["sweep"]))
    whole = _cell(theirs), _cell(reached), f"{ratios[1]:.1f}", _cell(default)
    print_row(name, *each, f"{ratios[0]:.1f}", *whole)
    return ratios


def run(settings: Settings) -> None:
    if settings.splatt and (names := settings.chosen(SPARSE)):
        print_header(
            *("tensor", "a sweep of als", "of SPLATT", "of GenTen", "ratio to SPLATT"),
            *("SPLATT's 20 sweeps (fit)", "auto, to that fit", "ratio", "auto, to its end"),
        )
        columns = zip(*(_sparse_row(settings, name) for name in names), strict=True)
        als, best = (statistics.geometric_mean(max(r, 1e-9) for r in c) for c in columns)
        print(f"\nGeometric means of the ratios: {als:.1f} for als, {best:.1f} for auto\n")
    if settings.chosen(["indian_pines"]):
        sides = (side(settings, dense, who) for who in ("TensorLy", "als", "auto"))
        theirs, ours, default = in_turn(settings, *sides)
        print_header("time (fit)", "TensorLy, 50 sweeps", "als, 50 sweeps", "ratio", "auto")
        ratio = f"{theirs['seconds'] / ours['seconds']:.1f}"
        print_row("indian_pines", _cell(theirs), _cell(ours), ratio, _cell(default))
