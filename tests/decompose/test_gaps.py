"""CP and Tucker on data with gaps."""

import math
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy.optimize import nnls

import tensketch as ts
from tensketch._sources.memory.observed import Observations
from tensketch._strategies.gaps import cp_fits, validation

FITS = pytest.mark.parametrize("fit", [ts.cp, ts.tucker])


def planted(rng, shape=(30, 25, 20), rank=3, share=0.3, noise=0.0, draw="standard_normal"):
    """The observed cells, and the hidden ones."""
    array = ts.CP(None, [getattr(rng, draw)((side, rank)) for side in shape]).to_dense()
    array += noise * array.std() * rng.standard_normal(shape)
    known = rng.random(shape) < share
    return ts.Observed.from_array(array, known), ts.Observed.from_array(array, ~known)


def plain_error(model, x):
    return np.linalg.norm(model.to_dense()[tuple(x.coords)] - x.values) / np.linalg.norm(x.values)


def scaled(x, factor):
    return ts.Observed(x.coords, x.values * factor, x.shape)


def test_a_planted_tensor_is_recovered_from_3_percent_of_its_cells(rng):
    x, hidden = planted(rng, (100, 100, 100), 5, 0.03)
    hidden = hidden.split(0.02, seed=0)[1]
    models = [ts.cp(x, 5, seed=seed) for seed in range(10)]
    assert sum(model.error(hidden) < 1e-4 for model in models) >= 9
    assert np.median([model.report.ridge for model in models]) < 1e-8


@pytest.mark.filterwarnings("ignore:.*slices have no observation")
def test_a_slow_start_stops_before_it_overfits_skewed_data(rng, monkeypatch):
    monkeypatch.setattr(cp_fits._Tuning, "quick_work", 0)
    monkeypatch.setattr(validation, "large_level", lambda *_: None)
    shares = 1 / np.arange(1, 3001)
    words = rng.choice(3000, (3, 150_000), p=shares / shares.sum())
    coords, counts = np.unique(words, axis=1, return_counts=True)
    x, hidden = ts.Observed(coords, np.log1p(counts), (3000,) * 3).split(0.1, seed=0)
    watched = [ts.cp(x, 16, seed=seed).error(hidden) for seed in range(2)]
    monkeypatch.setattr(cp_fits._Tuning, "runs", (20,))
    assert sum(watched) < 0.99 * sum(ts.cp(x, 16, seed=seed).error(hidden) for seed in range(2))


@pytest.mark.parametrize("noise", [0.0, 0.1])
def test_a_watched_start_still_finds_a_planted_tensor(noise, rng, monkeypatch):
    monkeypatch.setattr(cp_fits._Tuning, "quick_work", 0)
    x, hidden = planted(rng, (100, 100, 100), 5, 0.03, noise)
    hidden = hidden.split(0.02, seed=0)[1]
    assert sum(ts.cp(x, 5, seed=seed).error(hidden) < 1.1 * noise + 1e-4 for seed in range(5)) >= 4


def test_a_watched_start_that_has_found_nothing_is_replaced(rng, monkeypatch):
    monkeypatch.setattr(cp_fits._Tuning, "quick_work", 0)
    truth = ts.CP(None, [rng.standard_normal((500, 2)) for _ in range(3)])
    seen, hidden = (rng.integers(500, size=(3, size)) for size in (62_500, 1000))
    x, hidden = (ts.Observed(cells, truth.at(cells), truth.shape) for cells in (seen, hidden))
    assert all(ts.cp(x, 2, seed=seed).error(hidden) < 1e-3 for seed in range(4))


@pytest.mark.parametrize("ridge", [None, 0])
@pytest.mark.parametrize(("fit", "count"), [(ts.cp, 8), (ts.tucker, 2)])
def test_weak_terms_are_recovered_from_few_cells(fit, count, ridge):
    for seed in range(count):
        rng = np.random.default_rng(seed)
        truth = ts.CP(np.logspace(0, -1, 5), list(rng.standard_normal((3, 100, 5))))
        seen, hidden = (rng.integers(100, size=(3, size)) for size in (27_000, 1000))
        model = fit(ts.Observed(seen, truth.at(seen)), 5, ridge=ridge, seed=seed)
        assert model.error(ts.Observed(hidden, truth.at(hidden), truth.shape)) < 1e-4


@FITS
def test_a_start_is_found_where_one_cell_in_2000_is_observed(fit, rng):
    truth = ts.CP(None, [rng.standard_normal((500, 2)) for _ in range(3)])
    seen, hidden = (rng.integers(500, size=(3, count)) for count in (62_500, 1000))
    model = fit(ts.Observed(seen, truth.at(seen)), 2, seed=0)
    assert model.error(ts.Observed(hidden, truth.at(hidden), truth.shape)) < 1e-4


def test_a_random_start_that_finds_all_terms_but_one_is_not_kept():
    rng = np.random.default_rng(0)
    truth = ts.CP(None, list(rng.normal(size=(3, 400, 4))))
    seen = rng.integers(400, size=(3, 200_000), dtype=np.int32)
    x = ts.Observed(seen, truth.at(seen) + 0.5 * rng.normal(size=200_000))
    assert ts.cp(x, 4, seed=0).report.error < truth.error(x)


def test_tucker_of_very_few_cells_may_leave_a_mode_whole(rng):
    truth = ts.CP(None, [rng.standard_normal((side, 2)) for side in (300, 6, 300)])
    seen = np.array([rng.integers(side, size=10_000) for side in truth.shape])
    model = ts.tucker(ts.Observed(seen, truth.at(seen)), (2, 3), modes=[0, 2], seed=0)
    assert model.rank == (2, 6, 3)
    assert model.report.held_out_error < 0.05


@FITS
@pytest.mark.parametrize("ridge", [None, 0])
def test_exact_data_is_recovered(fit, ridge, rng, dtype):
    x, hidden = planted(rng)
    model = fit(ts.Observed(x.coords, x.values.astype(dtype), x.shape), 3, ridge=ridge, seed=0)
    assert model.dtype == dtype
    assert plain_error(model, hidden) < 1e-5
    assert (model.report.held_out_error is None) == (ridge == 0)


@FITS
@pytest.mark.parametrize("ridge", [None, 0, 1e-3])
@pytest.mark.parametrize("rank", [1, 2])
def test_no_term_is_lost_for_a_poor_start(fit, ridge, rank, rng):
    factors = [rng.standard_normal((side, rank)) for side in (30, 25, 20)]
    array = ts.CP(None, [factor - factor.mean(axis=0) for factor in factors]).to_dense()
    x = ts.Observed.from_array(array, rng.random(array.shape) < 0.4)
    assert max(fit(x, rank, ridge=ridge, seed=seed).report.error for seed in range(4)) < 0.02


@FITS
def test_the_report_is_true_of_noisy_data(fit, rng):
    x, hidden = planted(rng, (50, 40, 40), share=0.4, noise=0.5)
    model = fit(x, 5, seed=0)
    assert model.report.error == pytest.approx(plain_error(model, x), rel=1e-9)
    assert model.error(hidden) == pytest.approx(plain_error(model, hidden), rel=1e-9)
    assert model.report.held_out_error == pytest.approx(model.error(hidden), rel=0.1)
    assert model.error(hidden) < 1.02 * 0.5 / math.hypot(1, 0.5)


@FITS
def test_the_chosen_ridge_beats_none_where_observations_are_few(fit, rng):
    x, hidden = planted(rng, share=0.1, noise=0.5)
    assert fit(x, 6, seed=0).error(hidden) < 0.9 * fit(x, 6, ridge=0, seed=0).error(hidden)


@FITS
@pytest.mark.parametrize("factor", [2.0**-600, 2.0**600])
def test_the_scale_does_not_matter(fit, factor, rng):
    x, _ = planted(rng, noise=0.3)
    one, other = fit(x, 3, seed=0).report, fit(scaled(x, factor), 3, seed=0).report
    assert (other.error, other.ridge) == pytest.approx((one.error, one.ridge))


def test_a_fit_is_a_stationary_point_of_the_stated_objective(rng):
    x, ridge = planted(rng, noise=0.3)[0], 0.01
    weights, factors = ts.cp(x, 3, ridge=ridge, tol=1e-12, seed=0)
    factors = [factor * (weights / x.norm()) ** (1 / 3) for factor in factors]
    rows = [factor[ids] for factor, ids in zip(factors, x.coords, strict=True)]
    residuals = x.values / x.norm() - math.prod(rows).sum(axis=1)
    slope = np.zeros_like(factors[0])
    np.add.at(slope, x.coords[0], residuals[:, None] * rows[1] * rows[2])
    np.testing.assert_allclose(slope, ridge * factors[0], atol=1e-7)


def test_zeros_and_repeats_count():
    x = ts.Observed([[0, 0, 0, 1, 1], [0, 0, 1, 0, 1]], [0, 6, 6, 1, 2])
    model = ts.cp(x, 1, ridge=0, tol=1e-12, seed=0)
    np.testing.assert_allclose(model.to_dense(), [[3, 6], [1, 2]], atol=1e-4)


def test_nearly_complete_data(rng):
    x, hidden = planted(rng, (50, 40, 36), share=0.98, draw="random")
    assert ts.cp(x, 3, nonnegative=True, ridge=0, seed=0).error(hidden) < 1e-4


def test_constraints(rng):
    x, _ = planted(rng, noise=0.2, draw="random")
    model = ts.cp(x, 3, nonnegative=[0, 2], ridge=1e-4, seed=0)
    assert min(model.factors[0].min(), model.factors[2].min()) >= 0
    assert model.report.error < 1.02 * ts.cp(x, 3, ridge=1e-4, seed=0).report.error
    for options in ({}, {"restarts": 1}):
        kept = ts.cp(scaled(x, 3), init=model, fixed=[1], seed=0, **options)
        np.testing.assert_array_equal(kept.factors[1], model.factors[1])
        assert kept.report.error < 1.02 * model.report.error
    signed, _ = planted(rng, noise=0.2)
    sparse = ts.cp(signed, 3, l1={0: 0.03}, ridge=0, seed=0)
    assert sparse.weights.all()
    assert (sparse.factors[0] == 0).mean() > 0.05


@FITS
def test_init_goes_on_from_a_model(fit, rng):
    x, _ = planted(rng, noise=0.3)
    model = fit(x, 2, ridge=1e-4, seed=0)
    again = fit(x, init=model, ridge=1e-4, max_sweeps=0)
    np.testing.assert_allclose(again.to_dense(), model.to_dense(), atol=1e-9)
    assert fit(x, 3, init=model, seed=0).report.error < 0.3 < model.report.error


def test_restarts_keep_the_best_fit(rng):
    x, _ = planted(rng, rank=8, noise=0.3)
    once, best = (
        np.array([ts.cp(x, 2, ridge=0, restarts=n, seed=seed).report.error for seed in range(4)])
        for n in (0, 3)
    )
    assert (best <= once).all()
    assert (best < once).any()


def test_tucker_with_a_whole_mode(rng):
    x, hidden = planted(rng, share=0.5)
    model = ts.tucker(x, 3, modes=[0, 2], seed=0)
    assert (model.factors[1], model.rank) == (None, (3, 25, 3))
    assert plain_error(model, hidden) < 1e-5


@FITS
def test_transform_finds_the_rows_of_the_fit(fit, rng, tmp_path):
    x, _ = planted(rng, share=0.15, noise=0.3)
    fit(x, 3, ridge=0.003, tol=1e-12, seed=0).save(tmp_path / "model.npz")
    model = ts.load(tmp_path / "model.npz")
    assert model.report.ridge == 0.003
    np.testing.assert_allclose(model.transform(x, 1), model.factors[1], atol=2e-4)


def test_a_nonnegative_transform_is_exact(rng):
    model = ts.cp(planted(rng, draw="random")[0], 3, nonnegative=True, ridge=0, seed=0)
    new = rng.standard_normal((4, 25, 20))
    new[rng.random(new.shape) < 0.9] = np.nan
    design = np.einsum("r,jr,kr->jkr", model.weights, *model.factors[1:])
    expected = [nnls(design[face == face], face[face == face])[0] for face in new]
    np.testing.assert_allclose(model.transform(ts.Observed.from_array(new), 0), expected, atol=1e-7)


def test_any_model_has_an_error_on_observations(rng):
    array = rng.standard_normal((5, 4, 3))
    model, x = ts.tt(array, 2), ts.Observed.from_array(array, array > 0)
    assert model.error(x) == pytest.approx(plain_error(model, x))


@FITS
@pytest.mark.parametrize("stretch", [1, 1000])
def test_empty_slices_get_the_mean_and_one_warning(fit, stretch, rng):
    x, _ = planted(rng)
    coords, shape = x.coords * [[stretch], [1], [1]], (30 * stretch + 2, 26, 20)
    with pytest.warns(UserWarning, match=f"{shape[0] - 29} slices have no observation") as caught:
        model = fit(ts.Observed(coords, x.values, shape), 3, seed=0)
    assert len(caught) == 1
    assert model.report.error < 1e-6
    np.testing.assert_allclose(model[-1], model[:-2:stretch].mean(axis=0), atol=1e-9)
    np.testing.assert_allclose(model[:3, 25], model[:3, :25].mean(axis=1), atol=1e-9)


@FITS
@pytest.mark.filterwarnings("ignore:.*(no observation|nothing was learnt|rank)")
@pytest.mark.parametrize("values", [[0.0, 0.0, 0.0], [1.0, 0.0, -2.0]])
def test_very_few_observations_give_a_finite_model(fit, values):
    x = ts.Observed([[0, 1, 2], [0, 1, 1], [1, 0, 0]], values, (4, 3, 2))
    for seed in range(6):
        model = fit(x, 2, seed=seed)
        assert np.isfinite(model.to_dense()).all()
        assert model.report.error == pytest.approx(model.error(x), abs=1e-12)


@FITS
def test_a_checkpoint_resumes_to_the_same_model(fit, rng, tmp_path):
    x, steps = planted(rng, noise=0.3)[0], []
    whole = fit(x, 3, seed=0, progress=steps.append)
    assert [step.stage for step in steps].count("sweep") == whole.report.sweeps

    def stop(step):
        if step.sweep == len(steps) // 2:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        fit(x, 3, seed=0, progress=stop, checkpoint=tmp_path / "run")
    rest = []
    resumed = fit(x, 3, seed=0, progress=rest.append, checkpoint=tmp_path / "run")
    assert len(rest) == len(steps) - len(steps) // 2
    np.testing.assert_array_equal(resumed.to_dense(), whole.to_dense())
    with pytest.raises(ValueError, match="another run"):
        fit(scaled(x, 3), 3, seed=0, checkpoint=tmp_path / "run")


def test_fits_in_threads_share_prepared_observations(rng):
    x, _ = planted(rng, noise=0.3)
    source = Observations(x)
    with ThreadPoolExecutor(3) as pool:
        models = list(pool.map(lambda seed: ts.cp(source, 3, ridge=0, seed=seed), range(3)))
    for seed, model in enumerate(models):
        np.testing.assert_array_equal(model.weights, ts.cp(x, 3, ridge=0, seed=seed).weights)


@pytest.mark.parametrize(
    ("call", "kind", "message"),
    [
        (lambda x: ts.tt(x, 2), TypeError, "ts.cp, ts.tucker"),
        (lambda x: ts.TuckerSketch(x.shape, 2).update(x), TypeError, "ts.cp, ts.tucker"),
        (lambda x: ts.tucker(x, 2, method="hosvd"), ValueError, "'hosvd'.*gaps.*'auto'"),
        (lambda x: ts.cp(x, 2, method="leverage-als"), ValueError, "gaps.*'auto'"),
        (lambda x: ts.tucker(x, rel_error=0.1), ValueError, "give a rank"),
        (lambda x: ts.tucker(x, 2, ridge=-1), ValueError, "negative"),
        (lambda x: ts.cp(x, 2, l1=-1), ValueError, "negative"),
        (lambda x: ts.cp(x, 2, fixed=[0]), ValueError, "init"),
        (lambda x: ts.cp(ts.Observed([], [], x.shape), 2), ValueError, "no observations"),
    ],
)
def test_refusals(call, kind, message, rng):
    with pytest.raises(kind, match=message):
        call(planted(rng, (5, 4, 3), share=0.8)[0])
