"""The default train against the train sketch, on planted and real sparse tensors of rank 10."""

import warnings

import numpy as np

import tensketch as ts
from harness import Figures, Settings, in_turn, measured, print_header, print_row, seconds, side
from real_tensors import Coo, load, summed
from reference import train_error
from synthetic import scattered_block, with_noise

RANK = 10


def block(rng: np.random.Generator) -> Coo:
    cores = map(rng.standard_normal, [(36, RANK), (RANK, 36, RANK), (RANK, 36, RANK), (RANK, 36)])
    signal = np.einsum("ia,ajb,bkc,cl->ijkl", *cores, optimize=True)
    return scattered_block(rng, with_noise(rng, signal, 0.1), 5000)


def terms(rng: np.random.Generator) -> Coo:
    blocks = (np.einsum("i,j,k,l->ijkl", *rng.standard_normal((4, 20))) for _ in range(RANK))
    parts = [scattered_block(rng, with_noise(rng, signal, 0.1), 2000) for signal in blocks]
    values = np.concatenate([part.values for part in parts])
    return summed(np.hstack([part.coords for part in parts]), (2000,) * 4, values)


def fit(name: str, method: str, seed: int) -> Figures:
    import pyfftw  # noqa: F401  (a wide sketch needs it, and no side's imports are timed)

    warnings.simplefilter("ignore", ts.AccuracyWarning)
    planted = {"block": block, "terms": terms}
    x = planted[name](np.random.default_rng(0)) if name in planted else load(name)
    model, found = measured(lambda: ts.tt(ts.SparseTensor(*x), RANK, method=method, seed=seed))
    return found | {"error": train_error(x, model.cores)}


def run(settings: Settings) -> None:
    print_header("error; time; peak", "sketch", "auto")
    for name in settings.chosen(["block", "terms", "flights5", "fourgrams"]):
        runs = in_turn(settings, *(side(settings, fit, name, how) for how in ("sketch", "auto")))
        cells = (f"{r['error']:.4f}; {seconds(r['seconds'])}; {r['peak']:.0f} MB" for r in runs)
        print_row(name, *cells)
