"""`ts.cp` at rank 25 against SPLATT, ALTO and TensorLy."""

import functools

import numpy as np

import alto
import splatt
import tensketch as ts
from comparison import Findings, Row, mean_ratio
from harness import Figures, Settings, in_turn, measured, seconds, side
from real_tensors import frostt_file, load
from reference import cp_fit

RANK, SWEEPS = 25, 10
SPARSE = "flights3", "lahman", "trigrams", "fourgrams", "fivegrams", "motion"


def sweeps(name: str, seed: int) -> Figures:
    """`seconds` is for one sweep. SPLATT's timer leaves out its trees, and so does this."""
    x, steps = load(name), []
    options = {"method": "als", "max_sweeps": SWEEPS, "tol": 0, "progress": steps.append}
    ts.cp(ts.SparseTensor(*x), RANK, seed=seed, **options)
    return {"seconds": np.diff([step.seconds for step in steps if step.stage == "sweep"]).mean()}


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


def _sparse_rows(settings: Settings, name: str) -> tuple[list[Row], Row]:
    peers = {"SPLATT": splatt.CP(settings, name, RANK)}
    if settings.alto:
        peers["ALTO"] = functools.partial(alto.cp, settings, frostt_file(name), RANK)
    ours = side(settings, auto, name), side(settings, sweeps, name)
    default, each, *found = in_turn(settings, *ours, *peers.values())
    rows, paces = [], {}
    for peer, theirs in zip(peers, found, strict=True):
        rows.append(
            Row(f"CP, {RANK}", name, default, peer, theirs, "fit", f"{theirs['sweeps']:.0f} sweeps")
        )
        paces[peer] = theirs["seconds"] / theirs["sweeps"]
    peer = min(paces, key=paces.get)
    return rows, Row(f"CP, {RANK}, a sweep of `als`", name, each, peer, {"seconds": paces[peer]})


def compare(settings: Settings) -> Findings:
    if settings.splatt:
        pairs = [_sparse_rows(settings, name) for name in settings.chosen(SPARSE)]
        whole, each = [row for rows, _ in pairs for row in rows], [row for _, row in pairs]
        yield from (*whole, *each)
        yield from mean_ratio("sparse CP", whole)
        yield from mean_ratio("a sweep of sparse ALS", each)
    for name in settings.chosen(["indian_pines"]):
        sides = (side(settings, dense, who) for who in ("TensorLy", "als", "auto"))
        theirs, ours, default = in_turn(settings, *sides)
        note = f"`auto`: {seconds(default['seconds'])}, fit {default['fit']:.4f}"
        yield Row(f"CP, {RANK}, 50 sweeps of `als`", name, ours, "TensorLy", theirs, "fit", note)
