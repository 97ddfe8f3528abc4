"""Theorems 1, 17 and 19 of Mahankali, Woodruff and Zhang: the bicriteria error, and its cost."""

import statistics
import warnings

import numpy as np

import tensketch as ts
from harness import Figures, Settings, best_time, in_turn, isolated, print_header, print_row, side
from synthetic import with_noise

SIDE, ORDER, BOND = 30, 4, 2
# The planted network, the structure that is fitted, and the rank k that holds the network there.
NETWORKS = {
    "train": ("ia,ajb,bkc,cl", "train", 2),
    "tree": ("ia,jb,kc,ld,abe,cdf,ef", "balanced", 2),
    "ring": ("aib,bjc,ckd,dla", "aib,bjc,ckd,dla->ijkl", 4),
}
WIDTHS_PER_RANK = 2, 3, 6
COUNTS = 1_000_000, 3_000_000


def ratios(name: str, seeds: int) -> Figures:
    """The error over the planted network's. Two modes have more cells than buckets."""
    warnings.simplefilter("ignore", ts.AccuracyWarning)
    (terms, structure, k), found = NETWORKS[name], dict[str, list[float]]()
    shapes = [[SIDE if index in "ijkl" else BOND for index in term] for term in terms.split(",")]
    for seed in range(seeds):
        rng = np.random.default_rng(seed)
        planted = np.einsum(f"{terms}->ijkl", *map(rng.standard_normal, shapes), optimize=True)
        x = with_noise(rng, planted.copy(), 0.1)
        for times in WIDTHS_PER_RANK:
            method = ts.methods.Sketch(
                width=times * k, size=min(50 * times * k, 800), bicriteria=True
            )
            model = ts.tree(x, structure, BOND, method=method, seed=seed)
            ratio = np.linalg.norm(x - model.to_dense()) / np.linalg.norm(x - planted)
            found.setdefault(str(times), []).append(ratio)
    return {t: f"{statistics.median(all_):.2f}; {max(all_):.2f}" for t, all_ in found.items()}


def further_non_zero(width: int, paired: bool, seed: int) -> Figures:
    """The difference between two updates leaves out what the sketch's own size costs."""
    rng, order, times = np.random.default_rng(seed), 8, []
    sketch = ts.TTSketch((20,) * order, width // 4, size=32 * width, paired=paired, seed=seed)
    for count in COUNTS:
        x = ts.SparseTensor(rng.integers(20, size=(order, count)), rng.random(count))
        times.append(best_time(lambda x=x: sketch.update(x), 3)[1])
    return {"ns": (times[1] - times[0]) / (COUNTS[1] - COUNTS[0]) / order * 1e9}


def run(settings: Settings) -> None:
    if settings.chosen(["errors"]):
        print_header("median; worst", *(f"width {times} k" for times in WIDTHS_PER_RANK))
        for name in NETWORKS:
            found = isolated(settings, ratios, name, settings.seeds)
            print_row(name, *(found[str(times)] for times in WIDTHS_PER_RANK))
        print_row("1 + q k / width", *(f"{1 + ORDER / times:.2f}" for times in WIDTHS_PER_RANK))
        print()
    if settings.chosen(["cost"]):
        print_header("for each further non-zero and mode", "paired", "not paired")
        for width in 8, 32, 96:
            sides = (side(settings, further_non_zero, width, paired) for paired in (True, False))
            print_row(f"width {width}", *(f"{f['ns']:.0f} ns" for f in in_turn(settings, *sides)))
