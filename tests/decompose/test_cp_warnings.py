"""A fit that cannot be trusted says so, and one that can stays quiet."""

import warnings

import numpy as np
import pytest

import planted_cp
import tensketch as ts
from plain import cp_dense


def warnings_of(call):
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        call()
    assert all(found.category is ts.AccuracyWarning for found in seen)
    return " ".join(str(found.message) for found in seen)


def border_tensor(rng, side):
    """Of rank 3, and yet a limit of tensors of rank 2."""
    pairs = [np.linalg.qr(rng.normal(size=(side, 2)))[0] for _ in range(3)]
    return cp_dense(np.ones(3), [pair[:, np.eye(3, dtype=int)[m]] for m, pair in enumerate(pairs)])


@pytest.mark.parametrize("method", ["auto", "als"])
@pytest.mark.parametrize("side", [2, 9, 90])
def test_diverging_terms(method, side, rng):
    x = border_tensor(rng, side)
    assert "diverge and cancel" in warnings_of(lambda: ts.cp(x, 2, method=method, seed=0))
    assert not warnings_of(lambda: ts.cp(x, 2, method=method, ridge=0.05, seed=0))


def test_a_sound_fit_is_quiet(rng):
    x, rank, _ = planted_cp.collinear(rng, False, noise=0.01)
    assert not warnings_of(lambda: ts.cp(x, rank, seed=0))
    assert not warnings_of(lambda: ts.cp(ts.datasets.flights(), 5, seed=0))


@pytest.mark.parametrize(
    "fit",
    [
        lambda x, **limits: ts.cp(x, 4, seed=0, **limits),
        lambda x, **limits: ts.cp(x, 4, seed=0, method="als", restarts=1, **limits),
        lambda x, **limits: ts.tucker(
            x - x.mean() + 9 * np.random.default_rng(0).normal(size=x.shape),
            6,
            method=ts.methods.HOOI(start="random"),
            seed=0,
            **limits,
        ),
    ],
)
def test_a_run_that_is_cut_short(fit, rng):
    x = planted_cp.collinear(rng, False, noise=0.01)[0]
    assert "limit of sweeps (2) far from settled" in warnings_of(lambda: fit(x, max_sweeps=2))
    assert not warnings_of(lambda: fit(x, max_sweeps=2, tol=0))
    assert "limit" not in warnings_of(lambda: fit(x, max_sweeps=2000))
