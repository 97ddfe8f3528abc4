"""What the sketches promise, counted over 100 seeds on coherent, spiky and badly scaled input."""

import functools
import warnings
from collections.abc import Callable

import numpy as np

import tensketch as ts
from harness import Figures, Settings, isolated, print_header, print_row

SEEDS = 100
KINDS = "coherent", "spiky", "badly scaled"
RANK = 5


def _weights(rng: np.random.Generator, kind: str, *shape: int) -> np.ndarray:
    """Numbers of which the first along axis 0 dominates, a few do, or each has its own size."""
    numbers = rng.standard_normal(shape)
    if kind == "coherent":
        numbers[1:] *= 1e-3
    elif kind == "spiky":
        numbers *= np.abs(rng.standard_cauchy(shape))
    else:
        numbers *= 10.0 ** rng.uniform(-4, 4, shape)
    return numbers


def of_exact_rank(rng: np.random.Generator, kind: str, order: int, side: int) -> ts.SparseTensor:
    """A sum of RANK outer products of sparse vectors. Those of spiky data have one entry each."""
    coords, values, count = [], [], 1 if kind == "spiky" else 3
    for _ in range(RANK):
        rows = [rng.choice(side, count, replace=False) for _ in range(order)]
        coords.append(np.reshape(np.meshgrid(*rows, indexing="ij"), (order, -1)))
        vectors = _weights(rng, kind, count, order).T
        values.append(functools.reduce(np.multiply.outer, vectors).ravel())
        if kind != "badly scaled":
            values[-1] *= (1 + rng.random()) / np.linalg.norm(values[-1])
    return ts.SparseTensor(np.hstack(coords), np.concatenate(values), (side,) * order)


def _is_exact(model: ts.Tucker | ts.TensorTrain | ts.TreeNetwork, x: ts.SparseTensor) -> bool:
    found = model.at(x.coords)
    elsewhere = model.norm() ** 2 - found @ found
    return np.sum((found - x.values) ** 2) + elsewhere < (1e-6 * x.norm()) ** 2


def rounding(rng: np.random.Generator, kind: str, seed: int, method: str) -> bool:
    """One large term and many small ones, which together are near the error that is allowed."""

    def term(rank: int) -> ts.TensorTrain:
        bonds = [1, *[rank] * 7, 1]
        cores = [_weights(rng, kind, 4, *bonds[m : m + 2]).swapaxes(0, 1) for m in range(8)]
        train = ts.TensorTrain([np.roll(core, rng.integers(4), axis=1) for core in cores])
        return train / train.norm()

    target = 10 ** rng.uniform(-8, -2)
    tail = target * rng.uniform(0.2, 3) / 4
    total = sum((term(4) * tail for _ in range(16)), term(3))
    dense = total.to_dense()
    rounded = total.round(rel_error=target, method=method, seed=seed)
    return np.linalg.norm(rounded.to_dense() - dense) <= target * np.linalg.norm(dense)


def kron_lstsq(rng: np.random.Generator, kind: str, seed: int, method: str) -> bool:
    factors = [_weights(rng, kind, 60, 6) for _ in range(2)]
    if kind == "coherent":
        factors = [np.eye(60, 6) + factor * 1e-3 * (seed % 2) for factor in factors]
    design = np.kron(*factors)
    b = design @ rng.standard_normal(36)
    found = ts.kron_lstsq(factors, b, method=method, seed=seed)
    return np.linalg.norm(design @ found - b) < 1e-9 * np.linalg.norm(b)


def accumulated(rng: np.random.Generator, kind: str, seed: int, which: str) -> bool:
    if which == "tucker":
        x = of_exact_rank(rng, kind, 3, 300)
        sketch = ts.TuckerSketch.for_rank(x.shape, RANK, seed=seed)
    else:
        x = of_exact_rank(rng, kind, 6, 20)
        sketch = ts.TTSketch(x.shape, RANK, inner_width=20 if which == "inner" else None, seed=seed)
    sketch.update(x)
    return _is_exact(sketch.recover(RANK), x)


def tree(rng: np.random.Generator, kind: str, seed: int, reads: str) -> bool:
    x = of_exact_rank(rng, kind, 6, 50)
    given = ts.Stream(x.shape, iter([((0,) * 6, x)])) if reads == "once" else x
    return _is_exact(ts.tree(given, "balanced", RANK, method="sketch", seed=seed), x)


CHECKS: dict[str, tuple[Callable[..., bool], str, str]] = {
    "round": (rounding, "auto", "`round(rel_error=)` meets it"),
    "round-randomized": (rounding, "randomized", "and with `randomized`"),
    "kron": (kron_lstsq, "auto", "`kron_lstsq` solves a consistent system"),
    "kron-tensorsketch": (kron_lstsq, "tensorsketch", "and with `tensorsketch`"),
    "kron-leverage": (kron_lstsq, "leverage", "and with `leverage`"),
    "train": (accumulated, "train", "`TTSketch` recovers exact rank"),
    "train-inner": (accumulated, "inner", "and with an `inner_width`"),
    "tree": (tree, "again", "the tree sketch does"),
    "tree-once": (tree, "once", "and in one pass"),
    "tucker": (accumulated, "tucker", "`TuckerSketch` does"),
}


def successes(name: str) -> Figures:
    warnings.simplefilter("ignore")
    check, option, _ = CHECKS[name]
    return {
        kind: sum(bool(check(np.random.default_rng(s), kind, s, option)) for s in range(SEEDS))
        for kind in KINDS
    }


def run(settings: Settings) -> None:
    print_header(f"runs of {SEEDS} in which", *KINDS)
    for name in settings.chosen(CHECKS):
        found = isolated(settings, successes, name)
        print_row(CHECKS[name][2], *(found[kind] for kind in KINDS))
