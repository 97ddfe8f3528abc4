"""The methods of the losses and the constraints, beside their formulas."""

import functools
import inspect
from collections.abc import Callable
from typing import Any

import numpy as np

import tensketch as ts
from calls import Pair, times

EPS, D = 1e-10, 0.5  # what keeps a logarithm finite, and the dispersion. Huber's threshold is 1.
Formulas = dict[str, Callable[..., Any]]


def _huber(x: Any, m: Any) -> Any:
    size = np.abs(m - x)
    return np.where(size <= 1, size**2 / 2, size - 0.5)


def _threshold(x: Any, m: Any, weights: Any) -> float:
    return 2 * 1.4826 * np.quantile(np.abs(x - m), 0.5, weights=weights, method="inverted_cdf")


def _without_spikes(x: Any) -> Any:
    reach = 6 * 1.4826 * np.median(np.abs(x - (centre := np.median(x))))
    return np.clip(x, centre - reach, centre + reach)


def _dispersion(x: Any, m: Any, weights: Any) -> float:
    d, excess, squares = 1.0, (x - m) ** 2 - x, m**2
    for _ in range(8):
        shares = weights / (1 + d * m) ** 2
        d = max(shares @ excess / (shares @ squares), 1e-6)
    return d


ANY_LOSS: Formulas = {
    "mean": lambda m: m,
    "link": lambda x: x,
    "working_values": lambda x: x,
    "allows": lambda x: np.ones(x.shape, bool),
    "estimated": lambda x, m, weights: 0,
}
LOSSES: dict[str, Formulas] = {
    "Squares": {
        "value": lambda x, m: (m - x) ** 2 / 2,
        "gradient": lambda x, m: m - x,
        "curvature": lambda x, m: np.ones_like(m),
    },
    "Poisson": {
        "value": lambda x, m: m - x * np.log(m + EPS),
        "gradient": lambda x, m: 1 - x / (m + EPS),
        "curvature": lambda x, m: 1 / (m + EPS),
        "allows": lambda x: x >= 0,
    },
    "Huber": {
        "value": _huber,
        "gradient": lambda x, m: np.clip(m - x, -1, 1),
        "curvature": lambda x, m: 1 / np.maximum(np.abs(m - x), 1),
        "working_values": _without_spikes,
        "estimated": _threshold,
    },
    "Bernoulli": {
        "value": lambda x, m: np.logaddexp(0, m) - x * m,
        "gradient": lambda x, m: 1 / (1 + np.exp(-m)) - x,
        "curvature": lambda x, m: (p := 1 / (1 + np.exp(-m))) * (1 - p),
        "mean": lambda m: 1 / (1 + np.exp(-m)),
        "link": lambda x: np.log((p := np.clip(x, EPS, 1 - EPS)) / (1 - p)),
        "allows": lambda x: (x >= 0) & (x <= 1),
        "working_values": lambda x: 4 * x - 2,
    },
    "NegativeBinomial": {
        "value": lambda x, m: (x + 1 / D) * np.log1p(D * m) - x * np.log(m + EPS),
        "gradient": lambda x, m: (D * x + 1) / (1 + D * m) - x / (m + EPS),
        "curvature": lambda x, m: 1 / ((m + EPS) * (1 + D * m)),
        "allows": lambda x: x >= 0,
        "estimated": _dispersion,
    },
    "Gamma": {
        "value": lambda x, m: x / (m + EPS) + np.log(m + EPS),
        "gradient": lambda x, m: (m - x) / (m + EPS) ** 2,
        "curvature": lambda x, m: 1 / (m + EPS) ** 2,
        "allows": lambda x: x > 0,
    },
}


@functools.cache
def _cells(large: bool) -> dict[str, np.ndarray]:
    x, m, weights = np.random.default_rng(0).uniform(0.01, 0.99, (3, 1_000_000 if large else 101))
    return {"x": x, "m": 3 * m, "weights": weights}


@times("losses.{}", of=[f"{k}.{name}" for k, own in LOSSES.items() for name in ANY_LOSS | own])
def loss(case: str, large: bool) -> Pair:
    """`estimated` is compared by the parameter that it finds."""
    kind, name = case.split(".")
    formula, given = (ANY_LOSS | LOSSES[kind])[name], {"Huber": [1], "NegativeBinomial": [D]}
    own = getattr(ts.losses, kind)(*given.get(kind, []) * (name != "estimated"))
    arrays = [_cells(large)[key] for key in inspect.signature(formula).parameters]
    ours, plain = (functools.partial(f, *arrays) for f in (getattr(own, name), formula))

    def agree(found: Any, number: float) -> bool:
        return bool(np.isclose(next(iter(vars(found).values()), 0), number, rtol=0.02))

    size = f"{len(arrays[0]):,} cells"
    return Pair(size, ours, plain, agree=agree if name == "estimated" else None)


def _rising(column: Any, increasing: bool = True) -> Any:
    from scipy.optimize import isotonic_regression

    return isotonic_regression(column, increasing=increasing).x


def _peaked(column: Any) -> Any:
    """Every place of the peak is tried."""
    parts = (np.split(column, [peak]) for peak in range(1, len(column)))
    fits = (np.r_[_rising(up), _rising(down, False)] for up, down in parts)
    return min(fits, key=lambda fit: np.sum((fit - column) ** 2))


def _simplex(a: Any) -> Any:
    excess = np.cumsum(np.sort(a, axis=0)[::-1], axis=0) - 1
    return np.maximum(a - (excess / np.arange(1, len(a) + 1)[:, None]).max(axis=0), 0)


def _smoothed(a: Any) -> Any:
    from scipy.linalg import solveh_banded

    ones = np.ones(len(a) - 2)
    bands = np.r_[0, 0, ones], np.r_[0, np.convolve(ones, [-2, -2])], np.convolve(ones, [1, 4, 1])
    return solveh_banded(np.array(bands) + np.array([[0], [0], [1]]), a)


def _strength(a: Any) -> float:
    """Garcia's generalised cross-validation."""
    from scipy.fft import dct

    energies = np.sum(dct(a, axis=0, norm="ortho") ** 2, axis=1)
    bends = (2 - 2 * np.cos(np.pi * np.arange(len(a)) / len(a))) ** 2

    def score(strength: float) -> float:
        removed = 1 - 1 / (1 + strength * bends)
        return removed**2 @ energies / removed.sum() ** 2

    return min(np.logspace(-4, 9, 53), key=score)


ANY_CONSTRAINT: Formulas = {"value": lambda a: 0.0, "adapted": lambda a: 0}
CONSTRAINTS: dict[str, Formulas] = {
    "Bounds": {"prox": lambda a: np.clip(a, 0, 1)},
    "Monotone": {"prox": lambda a: np.array([_rising(column) for column in a.T]).T},
    "Nonnegative": {"prox": lambda a: np.maximum(a, 0)},
    "Orthogonal": {"prox": lambda a: np.matmul(*np.linalg.svd(a, full_matrices=False)[::2])},
    "Simplex": {"prox": _simplex},
    "Smooth": {
        "prox": _smoothed,
        "value": lambda a: np.sum(np.diff(a, 2, axis=0) ** 2) / 2,
        "adapted": _strength,
    },
    "Unimodal": {"prox": lambda a: np.array([_peaked(column) for column in a.T]).T},
}


@times(
    "constraints.{}",
    of=[f"{k}.{name}" for k, own in CONSTRAINTS.items() for name in ANY_CONSTRAINT | own],
)
def constraint(case: str, large: bool) -> Pair:
    """`adapted` is compared by the strength that it finds."""
    kind, name = case.split(".")
    given = {"Bounds": [0, 1], "Smooth": [1] * (name != "adapted")}
    method = getattr(getattr(ts.constraints, kind)(*given.get(kind, [])), name)
    rows, rank = ((300 if kind == "Unimodal" else 50_000), 20) if large else (12, 3)
    wave = np.sin(np.linspace(0, 3, rows))[:, None]
    factor = wave + 0.1 * np.random.default_rng(0).standard_normal((rows, rank))
    ours = functools.partial(method, factor, *[1.0] * (name != "value"))
    plain = functools.partial((ANY_CONSTRAINT | CONSTRAINTS[kind])[name], factor)

    def agree(found: Any, strength: float) -> bool:
        return bool(np.isclose(getattr(found, "strength", 0), strength))

    return Pair(f"{rows:,} x {rank}", ours, plain, agree=agree if name == "adapted" else None)
