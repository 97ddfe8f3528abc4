"""`ts.cp` at rank 25 against SPLATT, GenTen and TensorLy."""

import numpy as np

import splatt
import tensketch as ts
from comparison import Findings, Row, mean_ratio
from harness import Figures, Settings, in_turn, measured, seconds, side
from real_tensors import load
from reference import cp_fit

RANK, SWEEPS = 25, 10
SPARSE = "flights3", "lahman", "trigrams", "fourgrams", "fivegrams"


def sweeps(name: str, who: str, seed: int) -> Figures:
    """`seconds` is for one sweep. SPLATT's timer leaves out its trees, and so does this."""
    x, steps = load(name), []
    if who == "GenTen":
        import pygenten

        tensor = pygenten.Sptensor(x.shape, np.ascontiguousarray(x.coords.T, np.uint64), x.values)
        options = {"maxiters": SWEEPS, "tol": 0.0, "seed": seed + 1, "printitn": 0}
        (model, _, _), found = measured(lambda: pygenten.cp_als(tensor, rank=RANK, **options))
        model = np.array(model.weights), [np.array(model[mode]) for mode in range(len(x.shape))]
    else:
        options = {"method": "als", "max_sweeps": SWEEPS, "tol": 0, "progress": steps.append}
        model, found = measured(lambda: ts.cp(ts.SparseTensor(*x), RANK, seed=seed, **options))
    ends = [step.seconds for step in steps if step.stage == "sweep"]
    each = np.diff(ends).mean() if ends else found["seconds"] / SWEEPS
    return found | {"seconds": each, "fit": cp_fit(x, *model)}


def auto(name: str, seed: int) -> Figures:
    x = load(name)
    model, found = measured(lambda: ts.cp(ts.SparseTensor(*x), RANK, seed=seed))
    fit = cp_fit(x, *model)
    assert abs(1 - model.report.error - fit) < 1e-9, "the report is wrong"
    return found | {"fit": fit}


def dense(who: str, seed: int) -> Figures:
    import scipy.linalg  # noqa: F401  (every side needs it, and no side's imports are timed)
    from tensorly.decomposition import parafac

    x = load("indian_pines").astype(np.float64)
    if who == "TensorLy":
        x = np.ascontiguousarray(x)
        options = {"n_iter_max": 50, "tol": 0, "init": "random", "random_state": seed}
        (weights, factors), found = measured(lambda: parafac(x, RANK, **options))
    else:
        options = {"method": "als", "max_sweeps": 50, "tol": 0} if who == "als" else {}
        (weights, factors), found = measured(lambda: ts.cp(x, RANK, seed=seed, **options))
    rebuilt = np.einsum("r,ir,jr,kr->ijk", weights, *factors, optimize=True)
    return found | {"fit": 1 - np.linalg.norm(x - rebuilt) / np.linalg.norm(x)}


def _sparse_rows(settings: Settings, name: str) -> tuple[Row, Row]:
    peer = splatt.CP(settings, name, RANK)
    theirs, default, ours = in_turn(
        settings, peer, side(settings, auto, name), side(settings, sweeps, name, "als")
    )
    genten = side(settings, sweeps, name, "GenTen")(0)
    share = f"{default['fit'] / theirs['fit']:.1%} of the fit of its {theirs['sweeps']:.0f} sweeps"
    sweep = {"seconds": theirs["seconds"] / theirs["sweeps"]}
    other = f"GenTen: {seconds(genten['seconds'])}"
    return (
        Row(f"CP, {RANK}", name, default, "SPLATT", theirs, "fit", share),
        Row(f"CP, {RANK}, a sweep of `als`", name, ours, "SPLATT", sweep, note=other),
    )


def compare(settings: Settings) -> Findings:
    if settings.splatt:
        pairs = [_sparse_rows(settings, name) for name in settings.chosen(SPARSE)]
        for column, title in enumerate(("sparse CP", "a sweep of sparse ALS")):
            rows = [pair[column] for pair in pairs]
            yield from rows
            yield from mean_ratio(title, rows)
    for name in settings.chosen(["indian_pines"]):
        sides = (side(settings, dense, who) for who in ("TensorLy", "als", "auto"))
        theirs, ours, default = in_turn(settings, *sides)
        note = f"`auto`: {seconds(default['seconds'])}, fit {default['fit']:.4f}"
        yield Row(f"CP, {RANK}, 50 sweeps of `als`", name, ours, "TensorLy", theirs, "fit", note)
