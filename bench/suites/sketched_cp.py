"""Figure 7 of Ma and Solomonik's first paper: CP directly and through Tucker, exact and sampled."""

import statistics
import warnings

import numpy as np

import tensketch as ts
from harness import Figures, Settings, isolated, print_header, print_row
from real_tensors import Coo, summed

RANK = 10
# Each density has a side that gives about a million non-zeros. The paper's side is always 2,000.
SIDES = {0.5: 90, 0.1: 400, 0.02: 2000}
TITLES = "CP", "Tucker + CP", "leverage CP", "leverage Tucker + CP"


def sparse_terms(rng: np.random.Generator, side: int, rank: int, density: float) -> Coo:
    coords, values = [], []
    for _ in range(rank):
        places = [np.flatnonzero(rng.random(side) < density) for _ in range(3)]
        vectors = [rng.standard_normal(len(rows)) for rows in places]
        coords.append(np.reshape(np.meshgrid(*places, indexing="ij"), (3, -1)))
        values.append(np.einsum("i,j,k->ijk", *vectors).ravel())
    return summed(np.hstack(coords), (side,) * 3, np.concatenate(values))


def fitness(density: float, true_rank: int, seeds: int) -> Figures:
    """The median of 1 − error. K is 16, and the sweeps are at most the paper's 30."""
    warnings.simplefilter("ignore", ts.AccuracyWarning)
    methods = "als", ts.methods.ViaTucker(tucker="hooi"), "leverage-als"
    sampled = ts.methods.ViaTucker(tucker="leverage-hooi")
    found: dict[str, list[float]] = {title: [] for title in TITLES}
    for seed in range(seeds):
        rng = np.random.default_rng(seed)
        x = ts.SparseTensor(*sparse_terms(rng, SIDES[density], true_rank, density))
        for title, method in zip(TITLES, (*methods, sampled), strict=True):
            model = ts.cp(x, RANK, method=method, max_sweeps=30, seed=seed)
            found[title].append(1 - model.report.error)
    return {title: statistics.median(values) for title, values in found.items()}


def run(settings: Settings) -> None:
    print_header("fitness", *TITLES)
    for true_rank in 12, 16:
        for density in SIDES:
            found = isolated(settings, fitness, density, true_rank, settings.seeds)
            print_row(f"rank {true_rank}, p = {density}", *(f"{found[t]:.3f}" for t in TITLES))
