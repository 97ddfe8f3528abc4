"""`ts.complete`, `model.fill` and the command that joins them."""

import json

import numpy as np
import pytest

import tensketch as ts
from tensketch._cli import main


def low_rank(rng, shape=(24, 20, 16), rank=3):
    return ts.CP(None, [rng.standard_normal((side, rank)) for side in shape]).to_dense()


def holed(rng, array, share=0.6):
    return np.where(rng.random(array.shape) < share, np.nan, array)


def rms(difference):
    return np.sqrt(np.mean(np.square(difference)))


def additive(rng, shape):
    return 50 + sum(np.ix_(*(rng.standard_normal(side) for side in shape)))


def test_exact_data_is_filled_exactly(rng):
    truth = low_rank(rng)
    array = holed(rng, truth)
    model = ts.complete(array, seed=0)
    filled = model.fill(array)
    np.testing.assert_allclose(filled, truth, atol=1e-4)
    np.testing.assert_array_equal(filled[array == array], truth[array == array])
    assert type(model) is ts.CP
    assert np.isnan(array).any()


def test_structure_under_noise_is_found_and_the_report_is_true(rng):
    shape = 50, 40, 30
    noisy = additive(rng, shape) + low_rank(rng, shape, 6) + rng.standard_normal(shape)
    array = holed(rng, noisy, 0.5)
    model, hidden = ts.complete(array, seed=0), ts.Observed.from_array(noisy, array != array)
    assert rms(model.at(hidden.coords) - hidden.values) < 1.04
    assert model.report.held_out_error == pytest.approx(model.error(hidden), rel=0.1)
    assert model.report.error == pytest.approx(model.error(ts.Observed.from_array(array)))


def test_noise_gets_only_the_offsets(rng):
    truth = additive(rng, (60, 20, 12))
    array = holed(rng, truth + 3 * rng.standard_normal(truth.shape), 0.8)
    model = ts.complete(array, seed=0)
    assert model.rank == 3
    # The best linear prediction, which knows that the noise has 9 times the offsets' variance.
    cells, known = np.indices(truth.shape).reshape(3, -1), (array == array).ravel()
    design = np.hstack([1e3 + 0 * cells[:1].T, *(np.eye(ids.max() + 1)[ids] for ids in cells)])
    normal = design[known].T @ design[known] + 9 * np.eye(design.shape[1])
    best = design @ np.linalg.solve(normal, design[known].T @ array.ravel()[known])
    assert rms(model.to_dense().ravel() - best) < 0.2 * rms(best - truth.ravel())


def test_rank_caps_the_search(rng):
    array = holed(rng, low_rank(rng, rank=6))
    assert ts.complete(array, rank=1, seed=0).rank <= 5 + 3
    with pytest.raises(ValueError, match="rank"):
        ts.complete(array, rank=0)


@pytest.mark.parametrize("kind", ["additive", "product"])
def test_an_empty_slice_gets_the_offsets(kind, rng):
    truth = additive(rng, (24, 20, 16))
    if kind == "product":
        truth = np.einsum("i,j,k->ijk", *(1 + rng.random(side) for side in truth.shape))
    array = holed(rng, truth, 0.1)
    array[3] = array[:, 5] = np.nan
    with pytest.warns(UserWarning, match="2 slices have no observation") as caught:
        model = ts.complete(array, seed=0)
    assert len(caught) == 1
    typical = np.delete(truth, 3, 0).mean(axis=0)
    assert rms(np.delete(model[3] - typical, 5, 0)) < 0.3 * typical.std()
    np.testing.assert_allclose(model[4, :5], truth[4, :5], rtol=1e-3)


@pytest.mark.filterwarnings("ignore:.*no observation")
@pytest.mark.parametrize("value", [0.0, 7.0, -1e200])
@pytest.mark.parametrize("count", [1, 150])
def test_constant_data(value, count, rng):
    array = np.full((15, 20), np.nan)
    array.flat[rng.permutation(300)[:count]] = value
    np.testing.assert_allclose(ts.complete(array, seed=0).fill(array), value, rtol=1e-6)


@pytest.mark.parametrize("fit", [ts.cp, ts.tucker, ts.tt])
@pytest.mark.parametrize("share", [0.02, 0.5])
def test_fill_returns_what_it_was_given(fit, share, rng):
    truth = low_rank(rng, (7, 6, 5))
    model, array = fit(truth, 2, seed=0), holed(rng, truth + 1, share)
    expected = np.where(np.isnan(array), model.to_dense(), array)
    for given in (array.astype(np.float32), np.ma.masked_invalid(array), array.tolist()):
        filled = model.fill(given)
        assert (type(filled), np.asarray(filled).dtype) == (type(given), np.asarray(given).dtype)
        assert not np.ma.is_masked(filled)
        np.testing.assert_allclose(filled, expected, rtol=1e-6)
    np.testing.assert_allclose(model.fill(ts.Observed.from_array(array)), expected)


def test_fill_lines_up_names_and_labels(rng):
    xarray = pytest.importorskip("xarray")
    truth = xarray.DataArray(low_rank(rng, (6, 5, 4), 1), {"c": list("wxyz")}, list("abc"))
    turned = truth.isel(c=[3, 0]).transpose("c", "a", "b").assign_attrs(units="mm")
    filled = ts.cp(truth, 1, seed=0).fill(turned.copy(data=holed(rng, turned.data)))
    xarray.testing.assert_allclose(filled, turned, atol=1e-5)
    assert filled.attrs == {"units": "mm"}


@pytest.mark.parametrize(
    ("array", "message"),
    [(np.ones((2, 4)), r"\(2, 4\).*\(2, 3\)"), ([[1, np.nan, 1], [1, 1, np.inf]], r"\(1, 2\)")],
)
def test_fill_names_bad_input(array, message):
    with pytest.raises(ValueError, match=message):
        ts.CP(None, [np.ones((2, 1)), np.ones((3, 1))]).fill(array)


def test_the_command_fills_an_array(rng, tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    truth = low_rank(rng)
    np.save("x.npy", array := holed(rng, truth))
    line = "complete x.npy -o full.npy --model m.npz --seed 0 --json"
    assert main(line.split()) == 0
    facts = json.loads(capsys.readouterr().out)
    assert facts["filled_cells"] == np.isnan(array).sum()
    assert facts["held_out_error"] == ts.load("m.npz").report.held_out_error
    np.testing.assert_allclose(np.load("full.npy"), truth, atol=1e-4)
    for command in ("cp", "tucker"):
        assert main(f"{command} x.npy --missing --rank 3 --seed 0 --json".split()) == 0
        assert json.loads(capsys.readouterr().out)["error"] < 1e-5
    for output in ("x.npy", "full.xlsx"):
        assert main(["complete", "x.npy", "-o", output]) == 1


def test_the_command_adds_rows_to_a_table(tmp_path, monkeypatch):
    pandas = pytest.importorskip("pandas")
    monkeypatch.chdir(tmp_path)
    rows = [(f"u{i}", f"f{j}", i + j / 2) for i in range(12) for j in range(9)]
    pandas.DataFrame([*rows[1:], rows[5]], columns=["user", "film", "stars"]).to_csv("x.csv")
    line = "complete x.csv --columns user,film --value stars -o y.csv --seed 0"
    assert main(line.split()) == 0
    *kept, added = pandas.read_csv("y.csv").itertuples(index=False, name=None)
    assert kept == [*rows[1:], rows[5]]
    assert added == ("u0", "f0", pytest.approx(0, abs=0.01))
