"""The results of Sun, Guo, Luo, Tropp and Udell, on their three families of 300³ tensors."""

import statistics
import warnings

import numpy as np

import tensketch as ts
from harness import Figures, Settings, isolated, print_header, print_row
from reference import dense_error, expand
from synthetic import orthonormal, with_noise

SIDE, RANK = 300, 10
FAMILIES = {
    "low rank, noise 0.01": (1.0, 0.01),
    "low rank, noise 0.1": (1.0, 0.1),
    "low rank, noise 1": (1.0, 1.0),
    "sparse low rank, noise 0.01": (0.2, 0.01),
    "polynomial decay": None,
}
# Tucker-TS's K. Each is paired with two k: one for each way to count its storage.
OVERSAMPLING = 1, 2, 10


def _tensor(family: str) -> np.ndarray:
    rng = np.random.default_rng(0)
    if FAMILIES[family] is None:
        dense = np.zeros((SIDE,) * 3)
        dense[(np.arange(SIDE),) * 3] = 1 / np.maximum(np.arange(SIDE) - RANK + 2, 1)
        return dense
    density, noise = FAMILIES[family]
    factors = [
        orthonormal(rng, SIDE, RANK) * (rng.random((SIDE, RANK)) < density) for _ in range(3)
    ]
    return with_noise(rng, expand(rng.random((RANK,) * 3), factors), noise)


def bounds(family: str, seeds: int) -> Figures:
    """Mean squared errors at rank k = 21 with Gaussian maps, and the theorems' bounds on them."""
    warnings.simplefilter("ignore", ts.AccuracyWarning)
    dense, k, s = _tensor(family), 2 * RANK + 1, 4 * RANK + 3
    bound = 0.0
    for mode in range(3):
        wide = np.moveaxis(dense, mode, 0).reshape(SIDE, -1)
        tails = np.cumsum(np.linalg.eigvalsh(wide @ wide.T))[::-1]
        bound += min((1 + rho / (k - rho - 1)) * tails[rho] for rho in range(1, k - 1)) / tails[0]
    one, two = [], []
    for seed in range(seeds):
        sketch = ts.TuckerSketch(dense.shape, k, s=s, maps="gaussian", seed=seed)
        sketch.update(dense)
        one.append(dense_error(dense, *sketch.recover()) ** 2)
        two.append(dense_error(dense, *sketch.recover(second_pass=dense)) ** 2)
    return {
        "two": np.mean(two),
        "5.1": bound,
        "one": np.mean(one),
        "5.2": (1 + k / (s - k - 1)) * bound,
    }


def equal_storage(family: str, seeds: int) -> Figures:
    warnings.simplefilter("ignore", ts.AccuracyWarning)
    dense = _tensor(family)

    def error(method: object, **options: object) -> float:
        models = (
            ts.tucker(dense, RANK, method=method, seed=seed, **options) for seed in range(seeds)
        )
        return statistics.median(model.report.error for model in models)

    figures = {"hooi": ts.tucker(dense, RANK, method="hooi", seed=0).report.error}
    for oversampling in OVERSAMPLING:
        counts = {
            "sketches": 3 * SIDE * RANK**2 + RANK**3,  # what must be kept while the data passes
            "paper": RANK**6 + RANK**4,  # the design matrices of its solves, as in section 6.1.3
        }
        for name, numbers in counts.items():
            stored = oversampling * numbers
            k = max(k for k in range(SIDE) if (2 * k + 1) ** 3 + 3 * SIDE * k <= stored)
            figures[f"k {name} {oversampling}"] = k
            figures[f"{name} {oversampling}"] = error(ts.methods.OnePass(k=k))
        figures[f"ts {oversampling}"] = error(
            ts.methods.TuckerTS(oversampling=oversampling, start="random"), max_sweeps=10
        )
    return figures


def run(settings: Settings) -> None:
    if settings.chosen(["bounds"]):
        print_header("mean squared error", "two passes", "Theorem 5.1", "one pass", "Theorem 5.2")
        for family in FAMILIES:
            found = isolated(settings, bounds, family, settings.seeds)
            print_row(family, *(f"{found[name]:.3g}" for name in ("two", "5.1", "one", "5.2")))
        print()
    for number, family in enumerate(FAMILIES if settings.chosen(["storage"]) else []):
        found = isolated(settings, equal_storage, family, settings.seeds)
        if number == 0:
            titles = [
                f"K = {n}, k = {found[f'k paper {n}']} or {found[f'k sketches {n}']}"
                for n in OVERSAMPLING
            ]
            print_header("Tucker-TS; one-pass", *titles, "HOOI")
        cells = [
            f"{found[f'ts {n}']:.3g}; {found[f'paper {n}']:.3g} or {found[f'sketches {n}']:.3g}"
            for n in OVERSAMPLING
        ]
        print_row(family, *cells, f"{found['hooi']:.3g}")
