import matplotlib.pyplot
import numpy as np
import pytest

import tensketch as ts
from plain import sparse_from
from tensketch._analysis.study_fits import resampled

matplotlib.use("agg")


def planted(rng):
    truth = ts.CP(None, [rng.random((side, 2)) ** 2 + 0.1 for side in (40, 16, 14)])
    return truth, truth.to_dense() + 0.05 * rng.normal(size=truth.shape)


@pytest.mark.parametrize("kind", ["dense", "gaps", "counts"])
def test_intervals_cover_the_planted_factors(kind, rng):
    truth, x = planted(rng)
    if kind == "gaps":
        x = ts.Observed.from_array(x, rng.random(x.shape) < 0.6)
    options = {"nonnegative": True, "ridge": 0.0}
    if kind == "counts":
        x, options = rng.poisson(10 * truth.to_dense()), {"loss": "poisson"}
    model = ts.cp(x, 2, seed=0, tol=1e-7, **options)
    spread, order = (
        ts.bootstrap(x, model, 0, draws=40, seed=0),
        ts.compare(model, truth).permutation,
    )
    true, low, high = map(
        np.vstack, ([f[:, order] for f in truth.factors], spread.low, spread.high)
    )
    assert 0.78 < np.mean((low <= true) & (true <= high)) < 0.98


def test_threads_do_not_change_the_draws_and_they_are_drawn(rng):
    x = planted(rng)[1]
    model = ts.cp(x, 2, seed=0)
    one, three = (ts.bootstrap(x, model, 0, draws=6, seed=1, threads=n) for n in (1, 3))
    np.testing.assert_equal(one.low, three.low)
    assert all(axes.collections for axes in one.plot().axes)
    matplotlib.pyplot.close("all")


def test_spare_components_and_bad_requests_are_named(rng):
    x = planted(rng)[1]
    with pytest.warns(ts.AccuracyWarning, match="did not find"):
        ts.bootstrap(x, ts.cp(x, 4, ridge=1e-5, seed=0), 0, draws=8, seed=0)
    for name, value in (("l1", 1e-3), ("constraints", {1: "unimodal"})):
        with pytest.raises(ValueError, match=f"{name}="):
            ts.bootstrap(x, ts.cp(x, 2, seed=0, **{name: value}), 0)
    with pytest.raises(ValueError, match="shape"):
        ts.bootstrap(x[1:], ts.cp(x, 2, seed=0), 0)


@pytest.mark.parametrize("listed", [sparse_from, ts.Observed.from_array])
def test_slices_are_drawn_with_replacement(listed, rng):
    x, picks = rng.random((4, 5, 3)), np.array([4, 0, 4, 2, 4, 0])
    np.testing.assert_array_equal(
        resampled(listed(x), 1, picks, None).tensor.to_dense(), x[:, picks]
    )
