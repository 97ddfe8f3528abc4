"""`model.diagnose`, its command, and `model.to_frames`."""

import json

import matplotlib.pyplot
import numpy as np
import pandas
import pytest
import xarray

import tensketch as ts
from plain import sparse_from
from tensketch._cli import main

matplotlib.use("agg")
SPOILT = [2, 9, 17, 28]


@pytest.fixture
def spoilt(rng):
    """Two samples share a foreign component, and two are noisy."""
    x = ts.CP(None, [rng.random((side, 3)) for side in (30, 14, 12)]).to_dense()
    x[SPOILT[:2]] += 6 * np.outer(rng.random(14), rng.random(12)) ** 3
    x[SPOILT[2:]] += 0.3 * rng.normal(size=(2, 14, 12))
    x += 0.02 * rng.normal(size=x.shape)
    return xarray.DataArray(x, {"sample": [f"s{n}" for n in range(30)]}, ["sample", "a", "b"])


@pytest.mark.parametrize("fit", [ts.cp, ts.tucker])
def test_both_kinds_of_outlier_are_flagged(fit, spoilt):
    model = fit(spoilt, 4, seed=0)
    assert model.diagnose(spoilt, "sample").outliers.tolist() == SPOILT
    turned = spoilt[::-1].transpose("b", "sample", "a")
    found = model.diagnose(turned, "sample")
    assert set(found.labels[found.outliers]) == {f"s{n}" for n in SPOILT}


@pytest.mark.parametrize("kind", ["dense", "sparse", "observed"])
def test_the_measures_follow_their_formulas(kind, rng):
    cells = rng.random((12, 6, 5)) * (rng.random((12, 6, 5)) < 0.7)
    cells[(cells == 0) & (kind == "observed")] = np.nan
    x = {"dense": np.asarray, "sparse": sparse_from, "observed": ts.Observed.from_array}[kind](
        cells
    )
    model = ts.CP(None, [rng.random((side, 2)) for side in cells.shape])
    found, a = model.diagnose(x, 0), model.factors[0]
    np.testing.assert_allclose(found.leverage, np.diag(a @ np.linalg.pinv(a)))
    left = cells - model.to_dense()
    np.testing.assert_allclose(found.residual, np.sqrt(np.nanmean(left**2, axis=(1, 2))))
    drawn = [image for axes in found.plot(3).axes for image in axes.images]
    np.testing.assert_allclose(drawn[2].get_array().filled(np.nan), left[3])
    matplotlib.pyplot.close("all")


def test_clean_data_and_busy_counts_have_no_outliers(rng):
    x = ts.CP(None, [rng.uniform(1, 3, (side, 2)) for side in (30, 9, 8)]).to_dense()
    assert not len(ts.cp(x, 2, seed=0).diagnose(x, 0).outliers)
    counts = rng.poisson(x * np.linspace(1, 9, 30)[:, None, None])
    found = ts.cp(counts, 2, loss="poisson", seed=0).diagnose(counts, 0)
    assert np.median(found.residual) == pytest.approx(1, abs=0.1)
    assert len(found.outliers) <= 2


def test_the_command(spoilt, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    ts.write("x.nc", spoilt)
    ts.cp(spoilt, 4, seed=0).save("m.npz")
    words = ["diagnose", "m.npz", "x.nc", "--mode", "sample"]
    assert main([*words, "--json", "--plot", "all.svg"]) == 0
    assert json.loads(capsys.readouterr().out)["outliers"] == SPOILT
    assert "s17" in (tmp_path / "all.svg").read_text()
    assert main([*words, "--slice", "s9", "--plot", "one.svg"]) == 0
    assert "s28" in capsys.readouterr().out
    assert main([*words, "--slice", "s99", "--plot", "one.svg"]) == 1


def test_frames_have_the_labels_in_their_first_types(rng):
    days = pandas.date_range("2024-01-01", periods=5)
    x = xarray.DataArray(rng.random((5, 4, 3)), {"day": days}, ["day", "weights", "c"])
    model = ts.cp(x, 2, seed=0)
    frames = model.to_frames()
    assert (frames["day"].index == days).all()
    np.testing.assert_array_equal(frames["day"], model.factors[0])
    np.testing.assert_array_equal(frames["weights"]["weight"], model.weights)
    assert len(frames) == 4
    assert len(ts.tucker(x, 2, seed=0).to_frames()["core"]) == 8
