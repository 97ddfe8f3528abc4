import pickle

import numpy as np
import pytest
import xarray

import tensketch as ts
from plain import sparse_from

NAMES = ["subject", "antigen", "time"]


@pytest.fixture
def cells(rng):
    """Rank 2, with an offset for each fibre and a unit for each antigen."""
    x = ts.CP(None, [rng.normal(size=(side, 2)) for side in (24, 6, 5)]).to_dense()
    x += 0.01 * rng.normal(size=x.shape) + 10 * rng.normal(size=(1, 6, 5))
    labels = {"subject": np.arange(24), "antigen": list("abcdef")}
    return xarray.DataArray(x * 10.0 ** np.arange(6)[:, None], labels, NAMES)


def test_gaps_count_in_neither_step(cells, rng):
    x = np.where(rng.random(cells.shape) < 0.2, np.nan, cells)
    centred = x - np.nanmean(x, axis=0)
    expected = centred / np.sqrt(np.nanmean(centred**2, axis=(0, 2), keepdims=True))
    found = ts.standardize(ts.Observed.from_array(x), center=0, scale=1)
    np.testing.assert_allclose(found.tensor.to_dense(), expected, atol=1e-10)


@pytest.mark.parametrize("has_gaps", [False, True])
@pytest.mark.parametrize("fit", [ts.cp, ts.tucker])
def test_a_model_speaks_in_the_data_s_units(fit, has_gaps, cells, rng, tmp_path):
    early, later = cells[:20], cells[20:]
    known = rng.random(early.shape) < (0.95 if has_gaps else 1)
    x = ts.Observed.from_array(early, known) if has_gaps else early
    given = ts.standardize(x, center="subject", scale="antigen")
    fitted = fit(given, 2, seed=0)
    fitted.save(tmp_path / "m.npz")
    for model in (fitted, ts.load(tmp_path / "m.npz"), pickle.loads(pickle.dumps(fitted))):
        left = (early.values - model.to_dense()) * known
        error = np.linalg.norm(left) / np.linalg.norm(early.values * known)
        assert [model.report.error, model.error(given)] == pytest.approx([error] * 2)
        assert model.report.explained == pytest.approx(
            1 - np.sum((left / given.scale) ** 2) / known.sum()
        )
        assert model.at([[3], [4], [2]]) == pytest.approx(model[3, 4, 2:3])
        folded = model.fold_in(later[:, ::-1].transpose(*NAMES[::-1]), "subject")
        assert np.abs((folded.to_dense() - later.values) / given.scale).max() < 0.3
    holed = early.where(early.subject != 3)
    np.testing.assert_allclose(fitted.fill(holed)[3], fitted[3])
    assert fit(given, init=fitted).report.explained > 0.99
    scores = fitted.surprise(early[:, ::-1])[:, ::-1]
    np.testing.assert_allclose(scores * known, np.abs(left) / given.scale, atol=1e-9)
    assert fitted.diagnose(later, "subject").residual.max() < 0.1
    with pytest.raises(ValueError, match="scale of its own"):
        fitted.transform(early, "antigen")
    if has_gaps:
        _, low, high = fitted.predict([(0, "a", 0), (0, "f", 0)], 0.9)
        assert (high - low)[1] > 1e3 * (high - low)[0]


@pytest.mark.parametrize("unit", [1e-200, 1, 1e200])
def test_any_unit_and_a_constant_slice(unit, rng):
    x = rng.random((9, 4, 3))
    x[:, 2] = 0.1
    given = x * unit
    found = ts.standardize(given, center=0, scale=1)
    assert np.mean(found.tensor[:, [0, 1, 3]] ** 2, axis=(0, 2)) == pytest.approx([1, 1, 1])
    assert found.scale[0, 2, 0] == 1
    ts.standardize(given, scale=1)
    np.testing.assert_array_equal(given, x * unit)


def test_studies_and_intervals_take_it(cells):
    given = ts.standardize(cells, center=0, scale=1)
    model = ts.select_rank(given, [1, 2, 3], restarts=2, seed=0).best
    assert (model.rank, model.mode_names) == (2, tuple(NAMES))
    assert model.error(cells) == pytest.approx(model.report.error)
    assert model.core_consistency(cells) > 99
    spread = ts.bootstrap(given, model, 0, draws=8, seed=0)
    assert np.abs(spread.high[1] - model.factors[1]).max() < 0.02


def test_sparse_data_is_scaled_but_never_centred(rng):
    cells = rng.random((8, 5, 4)) * (rng.random((8, 5, 4)) < 0.4) * [1, 10, 100, 0]
    given = ts.standardize(sparse_from(cells), scale=2)
    assert np.mean(given.tensor.to_dense() ** 2, axis=(0, 1)) == pytest.approx([1, 1, 1, 0])
    model = ts.cp(given, 2, seed=0)
    error = np.linalg.norm(cells - model.to_dense()) / np.linalg.norm(cells)
    assert model.report.error == pytest.approx(error)
    with pytest.raises(ValueError, match="dense"):
        ts.standardize(sparse_from(cells), center=0)


def test_what_would_lose_the_units_is_refused(cells):
    given = ts.standardize(cells, center=0, scale=1)
    model = ts.tucker(given, 2, seed=0)
    for call in (
        lambda: ts.tt(given, 2),
        lambda: ts.complete(given),
        lambda: ts.cp(given, 2, loss="poisson"),
        lambda: model.truncate(1),
        model.to_tensorly,
        lambda: ts.standardize(cells * np.nan, 0),
    ):
        with pytest.raises((TypeError, ValueError), match=r"units|standardized|scale|Observed"):
            call()


def test_the_stated_error_and_the_intervals_allow_for_means_of_few_samples(rng):
    x = ts.CP(None, [rng.random((side, 2)) for side in (5, 30, 30)]).to_dense()
    x = 100 + (x + 0.1 * rng.normal(size=x.shape)) * np.logspace(0, 1, 30)[:, None]
    lost = rng.random(x.shape) < 0.3
    model = ts.cp(ts.standardize(ts.Observed.from_array(x, ~lost), center=0, scale=1), 2, seed=0)
    true = model.error(ts.Observed.from_array(x, lost))
    assert model.report.held_out_error == pytest.approx(true, rel=0.15)
    _, low, high = model.predict(np.argwhere(lost), 0.9)
    assert 0.85 < np.mean((low <= x[lost]) & (x[lost] <= high)) < 0.95


def test_another_loss_does_not_drop_the_mean(cells):
    with pytest.raises(ValueError, match="with_loss would lose"):
        ts.cp(ts.standardize(cells, center=0), 2, seed=0).with_loss("huber")
