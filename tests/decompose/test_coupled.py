import numpy as np
import pandas as pd
import pytest
import xarray as xr

import tensketch as ts
from plain import sparse_from


def planted(rng, positive=False):
    factors = [rng.normal(size=(side, 3)) for side in (40, 9, 8, 15)]
    a, b, c, d = map(np.abs, factors) if positive else factors
    return ts.CP(None, [a, b, c]), ts.CP(None, [a, d])


def noisy(model, level, rng):
    x = model.to_dense()
    return x + level * np.sqrt(np.mean(x**2)) * rng.normal(size=x.shape)


@pytest.mark.parametrize("form", [np.asarray, sparse_from, ts.Observed.from_array])
def test_exact_blocks(form, rng):
    truths = planted(rng)
    blocks = [form(truth.to_dense()) for truth in truths]
    models = ts.coupled("ijk,il", *blocks, rank=3, seed=0)
    np.testing.assert_array_equal(models[0].factors[0], models[1].factors[0])
    for model, truth, block in zip(models, truths, blocks, strict=True):
        assert model.report.error == pytest.approx(model.error(block), abs=1e-7)
        assert model.report.error < 1e-4
        assert ts.compare(model, truth).score > 0.999


def test_a_clean_block_helps_a_noisy_one_in_any_units(rng):
    tensor, matrix = planted(rng)
    x, y = noisy(tensor, 1.0, rng), noisy(matrix, 0.1, rng)
    x = ts.Observed.from_array(x, rng.random(x.shape) < 0.3)
    found, other = ts.coupled("ijk,il", x, y, rank=3, seed=0)
    assert found.error(tensor.to_dense()) < 0.7 * ts.cp(x, 3, seed=0).error(tensor.to_dense())
    assert found.report.error == pytest.approx(found.error(x))
    assert (found.report.has_gaps, other.report.has_gaps) == (True, False)
    scaled = ts.coupled("ijk,il", x, 1e9 * y, rank=3, seed=0)[0]
    assert scaled.error(found.to_dense()) < 0.02


def test_given_weights_are_those_of_the_squared_errors(rng):
    x, y = rng.normal(size=(12, 5)), 30 * rng.normal(size=(12, 7))
    models = ts.coupled("ij,il", x, y, rank=2, weights=[400, 1], seed=0, tol=1e-9)
    lost = np.square(np.linalg.svd(np.hstack([20 * x, y]), compute_uv=False)[2:]).sum()
    found = [
        np.square(model.to_dense() - own).sum() for model, own in zip(models, (x, y), strict=True)
    ]
    assert 400 * found[0] + found[1] == pytest.approx(lost, rel=1e-4)


def test_samples_are_lined_up_by_label_and_predicted(rng, tmp_path):
    tensor, matrix = planted(rng)
    names = np.array([f"s{n}" for n in range(40)])
    x = xr.DataArray(noisy(tensor, 0.02, rng), {"sample": names}, ["sample", "a", "b"])[:35]
    y = pd.DataFrame(noisy(matrix, 0.02, rng), pd.Index(names, name="sample")).iloc[:4:-1]
    y.iloc[3, 2] = np.nan
    first, second = ts.coupled("ijk,il", x, y, rank=3, seed=0)
    assert sorted(first.labels[0]) == sorted(second.labels[0]) == sorted(names)
    first.save(tmp_path / "m.npz")
    for model, truth, some in (
        (ts.load(tmp_path / "m.npz"), tensor, slice(35, 40)),
        (second, matrix, slice(5)),
    ):
        found = model.to_xarray().sel(sample=names[some]).values
        assert np.linalg.norm(found - truth[some]) < 0.05 * np.linalg.norm(truth[some])


def test_one_outcome_does_not_take_over(rng):
    tensor, _ = planted(rng)
    outcome = tensor.factors[0] @ [[3.0], [-2], [1]]
    y = outcome + 0.3 * outcome.std() * rng.normal(size=outcome.shape)
    y[30:] = np.nan
    found, of_y = ts.coupled(
        "ijk,il", noisy(tensor, 0.3, rng), ts.Observed.from_array(y), rank=3, seed=0
    )
    assert ts.compare(found, tensor).score > 0.95
    assert np.linalg.norm(of_y[30:] - outcome[30:]) < 0.3 * np.linalg.norm(outcome[30:])


def test_losses_and_constraints(rng):
    tensor, matrix = planted(rng, positive=True)
    counts, y = rng.poisson(5 * tensor.to_dense()), noisy(matrix, 0.05, rng)
    options = {"loss": ["poisson", "huber"], "constraints": {"j": "simplex"}, "seed": 0}
    rates, other = ts.coupled("ijk,il", counts, y, rank=3, **options)
    assert (rates.report.loss, other.report.loss) == ("poisson", "huber")
    np.testing.assert_allclose(rates.factors[1].sum(axis=0), 1)
    assert min(factor.min() for factor in rates.factors) >= 0
    assert rates.error(5 * tensor.to_dense()) < 0.1
    assert other.error(matrix.to_dense()) < 0.05


def test_a_binary_block_gives_probabilities(rng):
    tensor, matrix = planted(rng)
    chances = 1 / (1 + np.exp(-matrix.to_dense()))
    flips = rng.random(chances.shape) < chances
    _, found = ts.coupled(
        "ijk,il", noisy(tensor, 0.1, rng), flips, rank=3, loss=["squares", "bernoulli"], seed=0
    )
    assert np.abs(found.to_dense() - chances).mean() < 0.13


def test_blocks_with_no_mode_of_their_own(rng):
    tensor, _ = planted(rng)
    y = tensor.factors[0] * [2.0, -1, 5] @ tensor.factors[1].T
    models = ts.coupled("ijk,ij", tensor.to_dense(), y, rank=3, seed=0)
    assert max(model.report.error for model in models) < 1e-3
    assert models[1].error(y) < 1e-3 <= models[1].weights.min()


X, Y = np.ones((4, 3, 2)), np.ones((4, 5))


@pytest.mark.parametrize(
    ("equation", "blocks", "options", "message"),
    [
        ("ijk,il->i", (X, Y), {}, "a letter for each mode"),
        ("iik,il", (X, Y), {}, "none twice"),
        ("ijk", (X, Y), {}, "1 blocks, but 2"),
        ("ij,il", (X, Y), {}, "block 0 has 3 modes, but 2 letters"),
        ("ijk,li", (X, Y), {}, "'i' has 5 slices in block 1, and 4 before"),
        ("ijk,il", (X, 0 * Y), {}, "block 1 is all zeros"),
        ("ijk,il", (X, Y), {"weights": [1, 0]}, "must be positive"),
        ("ijk,il", (X, Y), {"loss": ["squares"] * 3}, "loss has 3 entries"),
        ("ijk,il", (X, Y), {"nonnegative": "z"}, "names the mode 'z'"),
        (
            "ij,il",
            (pd.DataFrame(Y, list("abcd")), pd.DataFrame(Y, list("efgh"))),
            {},
            "shares no label",
        ),
        (
            "ij,il",
            (pd.DataFrame(Y, list("abcd")), pd.DataFrame(Y, list("aabc"))),
            {},
            "repeats a label",
        ),
    ],
)
def test_bad_input_is_named(equation, blocks, options, message):
    with pytest.raises(ValueError, match=message):
        ts.coupled(equation, *blocks, rank=1, **options)


@pytest.mark.parametrize("rows", [slice(None, None, -1), slice(10, None), [*range(1, 40), 0]])
def test_frames_are_lined_up_by_what_is_left_of_a_default_index(rows, rng):
    whole = pd.DataFrame(planted(rng)[1].to_dense())
    models = ts.coupled("ij,ik", whole, whole.iloc[rows], rank=3, seed=0)
    assert models[1].error(whole.to_numpy()) < 1e-3
    with pytest.raises(ValueError, match="block 0 has a default index"):
        ts.coupled("ij,ik", whole[:30], whole[10:], rank=3)


@pytest.mark.parametrize("unit", [1e-200, 1e200])
def test_extreme_units_are_fitted_or_refused(unit, rng):
    x, y = (truth.to_dense() * unit for truth in planted(rng))
    assert ts.coupled("ijk,il", x, y, rank=3, weights=[1, 2], seed=0)[0].report.error < 1e-3
    with pytest.raises(ValueError, match="change the data's units"):
        ts.coupled("ijk,il", x, ts.Observed.from_array(y), rank=3, seed=0)


def test_a_slice_that_no_block_observes_gets_the_mean_of_the_others(rng):
    x, y = (truth.to_dense() for truth in planted(rng, positive=True))
    x[3], y[:, 5] = np.nan, np.nan
    with pytest.warns(UserWarning, match="no block observes 1 of the slices of 'l'"):
        tensor, matrix = ts.coupled(
            "ijk,il", ts.Observed.from_array(x), pd.DataFrame(y), rank=3, seed=0
        )
    np.testing.assert_allclose(matrix[:, 5], np.nanmean(y, axis=1), rtol=0.02)
    assert tensor[3].min() > 0


def test_a_series_is_one_column_and_a_bad_block_is_named(rng):
    a, b, c = (rng.standard_normal((side, 2)) for side in (30, 6, 5))
    x, y = ts.CP(None, [a, b, c]).to_dense(), pd.Series(a @ [1.0, -2.0])
    found = ts.coupled("ijk,il", x, y.mask(y.index < 3), rank=2, seed=0)[1]
    np.testing.assert_allclose(found.to_dense()[:3, 0], y[:3], atol=0.1)
    with pytest.raises(ValueError, match=r"block 1: .*NaN"):
        ts.coupled("ijk,il", x, np.where(a > 0, a, np.nan), rank=2)
