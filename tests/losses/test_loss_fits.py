"""Fits under each loss, and what their models then give."""

import itertools
import pickle

import numpy as np
import pytest

import tensketch as ts
from plain import sparse_from
from tensketch._cli import main
from tensketch._runtime import checkpoint
from tensketch._sources.memory.cells import Zeros

SHAPE = 22, 19, 17
NAMES = "huber", "bernoulli", "negative-binomial", "gamma"


def planted(name, shape=SHAPE):
    """Data of rank 2 with the noise that the loss is for, and its model."""
    rng = np.random.default_rng(3)
    if name == "bernoulli":
        truth = ts.CP(None, [1.3 * rng.normal(size=(side, 2)) for side in shape]).with_loss(name)
        return (rng.random(shape) < truth.to_dense()) * 1.0, truth
    truth = ts.CP(None, [0.1 + rng.gamma(1, 1.5, (side, 2)) for side in shape])
    mean = truth.to_dense()
    if name == "huber":
        return rng.normal(mean, 0.3) + 1e4 * (rng.random(shape) < 0.05), truth
    draws = rng.exponential(mean) if name == "gamma" else rng.negative_binomial(2, 2 / (2 + mean))
    return draws * 1.0, truth


def with_gaps(x):
    return ts.Observed.from_array(x, np.random.default_rng(1).random(x.shape) < 0.7)


def match(a, b):
    return ts.compare(a, b, weights=False).score


@pytest.fixture(params=NAMES)
def name(request):
    return request.param


@pytest.mark.parametrize("form", [np.asarray, sparse_from, with_gaps, np.float32])
def test_the_planted_terms_are_found(name, form):
    x, truth = planted(name)
    model = ts.cp(x := form(x), 2, loss=name, seed=0)
    assert match(model, truth) > 0.95
    assert (model.report.loss, model.report.converged, model.dtype) == (name, True, x.dtype)
    dense = x if isinstance(x, np.ndarray) else x.to_dense()
    error = np.sqrt(np.nansum((dense - model.to_dense()) ** 2) / np.nansum(dense**2))
    assert (model.report.error, model.error(x)) == pytest.approx((error, error), rel=1e-5)


def test_the_history_is_of_the_loss_and_ends_where_the_gradient_vanishes(name):
    x, _ = planted(name)
    model = ts.cp(x, 2, loss=name, ridge=0, tol=1e-10, seed=0)
    loss, m, history = model.loss, ts.CP(*model).to_dense(), model.report.history
    least, flat = (loss.value(x, loss.link(y)).sum() for y in (x, np.full_like(x, x.mean())))
    assert history[-1] == pytest.approx((loss.value(x, m).sum() - least) / (flat - least))
    assert np.diff(history).max() < 1e-12
    slopes = np.einsum("ijk,jr,kr->ir", loss.gradient(x, m), *model.factors[1:])
    assert np.abs(slopes * model.factors[0] * model.weights).max() < 0.01


def test_parameters_come_from_the_data_unless_given():
    x, counts = planted("huber")[0], planted("negative-binomial")[0]
    assert ts.cp(x, 2, loss="huber", seed=0).loss.threshold == pytest.approx(0.63, rel=0.1)
    assert ts.cp(x, 2, loss=ts.losses.Huber(5), seed=0).loss.threshold == 5
    for given, expected in ((None, 0.5), (0.1, 0.1)):
        model = ts.cp(counts, 2, loss=ts.losses.NegativeBinomial(given), seed=0)
        assert model.loss.dispersion == pytest.approx(expected, rel=0.1)


@pytest.mark.parametrize("name", ["bernoulli", "negative-binomial", "huber"])
def test_sampled_zeros_give_the_model_of_all_the_cells(name, rng, monkeypatch):
    blocks = [np.eye(3)[rng.integers(0, 3, side), :2] for side in (50, 45, 40)]
    x = (rng.random((50, 45, 40)) < 0.004 + 0.25 * ts.CP(None, blocks).to_dense()) * 1.0
    rank = 2 + (name == "bernoulli")
    exact = ts.cp(x, rank, loss=name, seed=0)
    monkeypatch.setattr(Zeros, "least", 15_000)
    model = ts.cp(sparse_from(x), rank, loss=name, seed=0)
    assert model.report.error == pytest.approx(exact.report.error, rel=0.02)
    assert model.error(exact.to_dense()) < 0.25
    scores = model.surprise(sparse_from(x), 0), model.surprise(x, 0)
    assert np.median(np.abs(np.divide(*scores) - 1)) < 0.05


def test_the_cost_follows_the_non_zeros(rng, monkeypatch):
    monkeypatch.setattr(Zeros, "least", 0)
    monkeypatch.setattr("tensketch._models.slice_losses._ZEROS_FOR_ERROR", 0)
    x = ts.SparseTensor(rng.integers(0, 8, (5, 2000)), np.ones(2000), (600,) * 5)
    x = ts.SparseTensor(x.coords, np.ones(x.nnz), x.shape)
    counts = ts.cp(x, 1, loss="negative-binomial", seed=0)
    assert counts[:8, :8, :8, :8, :8].sum() == pytest.approx(x.nnz, rel=0.1)
    chances = ts.cp(x, 2, loss="bernoulli", seed=0)
    assert chances.report.error_is_estimate
    assert chances[0, 1, 2, 3, 4] > 0.01 > 1e-6 > chances[100, 200, 300, 400, 500]


@pytest.mark.parametrize(
    ("fit", "form"), [(ts.cp, np.asarray), (ts.cp, with_gaps), (ts.tucker, with_gaps)]
)
def test_a_ridge_does_not_overpower_hubers_loss(fit, form, rng):
    x = form(rng.normal(planted("huber")[1].to_dense(), 0.3))
    shrunk, plain = (fit(x, 2, loss="huber", ridge=ridge, seed=0) for ridge in (0.01, 0))
    assert shrunk.norm() < plain.norm()
    assert shrunk.report.error < fit(x, 2, ridge=0.01, seed=0).report.error


def test_true_peaks_are_kept_and_spikes_are_not(rng):
    def peaks(side, *centres):
        return np.exp(-((np.arange(side)[:, None] - centres) ** 2) / 8)

    amounts = rng.uniform(0.1, 1, (15, 2)) * [1, 0.05]
    clean = ts.CP(None, [amounts, peaks(40, 10, 30), peaks(35, 8, 23)]).to_dense()
    x = rng.normal(clean, 1e-4) + 100 * (rng.random(clean.shape) < 0.02)
    assert ts.cp(x, 2, loss="huber", seed=0).error(clean) < 1e-3
    assert ts.tucker(x, 2, loss="huber", seed=0).error(clean) < 1e-3


@pytest.mark.parametrize("fit", [ts.cp, ts.tucker])
@pytest.mark.parametrize(
    ("seed", "is_sparse"), [*itertools.product([108, 117, 126], [False, True]), (150, False)]
)
def test_components_of_a_few_tall_cells_are_not_taken_for_spikes(seed, fit, is_sparse):
    rng = np.random.default_rng(seed)
    clean = ts.CP(None, [rng.gamma(0.15, size=(side, 3)) for side in (25, 30, 20)]).to_dense()
    x = rng.normal(clean, 0.003 * clean.std()) + clean.max() * (rng.random(clean.shape) < 0.02)
    x = sparse_from(np.where(clean > 1e-3 * clean.std(), x, 0)) if is_sparse else x
    assert fit(x, 3, loss="huber", seed=0).error(clean) < 0.01


@pytest.mark.parametrize("form", [np.asarray, sparse_from, with_gaps])
def test_tucker_resists_spikes(form, tmp_path):
    x, truth = planted("huber")
    model = ts.tucker(form(x), 2, loss="huber", seed=0)
    assert model.error(truth.to_dense()) < 0.02
    assert (model.report.loss, model.report.error) == ("huber", pytest.approx(model.error(form(x))))
    again = ts.tucker(form(x), init=model, loss=model.loss, max_sweeps=5, tol=0)
    assert np.diff(again.report.history).max() < 1e-9
    assert again.error(model.to_dense()) < 0.01
    model.save(tmp_path / "m.npz")
    for same in (ts.load(tmp_path / "m.npz"), model.truncate(2)):
        np.testing.assert_allclose(same.transform(form(x), 1), same.factors[1], atol=2e-3)


@pytest.mark.parametrize("form", [np.asarray, sparse_from, with_gaps])
@pytest.mark.parametrize("fault", ["noise", "interferent"])
def test_three_spoilt_samples_of_25_do_not_move_the_fit(fault, form, rng):
    factors = [rng.uniform(0.1, 1, (25, 3)), rng.gamma(1, size=(14, 3)), rng.gamma(1, size=(12, 3))]
    x = rng.normal(ts.CP(None, factors).to_dense(), 0.05)
    expected = ts.cp(x[3:], 3, seed=0)
    other = np.outer(rng.gamma(1, size=14), rng.gamma(1, size=12))
    x[:3] += 30 * rng.random(x[:3].shape) if fault == "noise" else 5 * other
    model = ts.cp(form(x), 3, loss=ts.losses.Huber(mode=0), seed=0)
    assert ts.compare(model, expected, modes=[1, 2]).score > 0.98
    assert ts.compare(ts.cp(x, 3, seed=0), expected, modes=[1, 2]).score < 0.9
    assert set(np.argsort(-model.surprise(x, 0))[:3]) == {0, 1, 2}
    found = ts.tucker(form(x), 3, loss=ts.losses.Huber(mode=0), seed=0)
    np.testing.assert_allclose(found[3:], expected.to_dense(), atol=0.3)


def test_new_rows_and_saved_models(name, tmp_path):
    x, _ = planted(name)
    model = ts.cp(x, 2, loss=name, tol=1e-8, seed=0)
    model.save(tmp_path / "m.npz")
    for same in (model, ts.load(tmp_path / "m.npz"), pickle.loads(pickle.dumps(model))):
        assert repr(same.loss) == repr(model.loss)
        np.testing.assert_array_equal(same.to_dense(), model.to_dense())
        for new in (x, sparse_from(x), ts.Observed.from_array(x)):
            np.testing.assert_allclose(same.transform(new, 1), model.factors[1], atol=1e-3)


@pytest.mark.parametrize("name", NAMES[1:])
def test_scores_are_deviances(name):
    x, _ = planted(name)
    model = ts.cp(x, 2, loss=name, seed=0)
    loss, m = model.loss, ts.CP(*model).to_dense()
    expected = 2 * (loss.value(x, m) - loss.value(x, loss.link(x)))
    np.testing.assert_allclose(model.surprise(x), expected, atol=1e-6)
    for given in (x, sparse_from(x), ts.Observed.from_array(x)):
        np.testing.assert_allclose(model.surprise(given, 2), expected.mean((0, 1)), rtol=1e-6)
    with pytest.raises(ValueError, match=r"the value at \(0, 0, 0\) is -"):
        model.surprise(x - 1e9)


def test_a_linked_model_gives_probabilities_or_refuses(tmp_path):
    x, _ = planted("bernoulli")
    x[4] = 0
    model = ts.cp(sparse_from(x), 2, loss="bernoulli", seed=0)
    chances = 1 / (1 + np.exp(-ts.CP(*model).to_dense()))
    gappy = np.full(SHAPE, np.nan)
    for found in (model.to_dense(), model.fill(gappy), model.at(np.indices(SHAPE)), model[:]):
        np.testing.assert_allclose(found, chances)
    assert (model[1, 2, 3], *model[1, :, 3]) == pytest.approx((chances[1, 2, 3], *chances[1, :, 3]))
    assert model.report.error == pytest.approx(np.linalg.norm(x - chances) / np.linalg.norm(x))
    for method in ("norm", "error_by_rank", "to_tensorly", "to_pyttb"):
        with pytest.raises(ValueError, match=f"{method} cannot be right"):
            getattr(model, method)()
    with pytest.raises(ValueError, match="core_consistency cannot be right"):
        model.core_consistency(x)
    with pytest.raises(ValueError, match="compact"):
        model.save(tmp_path / "m.npz", compact=True)


class OwnHuber(ts.losses.Huber):
    pass


class OwnBernoulli(ts.losses.Bernoulli):
    pass


@pytest.mark.parametrize(("loss", "name"), [(OwnHuber(), "huber"), (OwnBernoulli(), "bernoulli")])
def test_a_users_loss_is_not_saved_and_not_replaced(loss, name, tmp_path):
    x, truth = planted(name)
    model = ts.cp(x, 2, loss=loss, seed=0)
    assert match(model, truth) > 0.95
    model.save(tmp_path / "m.npz")
    opened = ts.load(tmp_path / "m.npz")
    with pytest.raises(ValueError, match=f"{type(loss).__name__}.*with_loss"):
        opened.transform(x, 0)
    if name == "bernoulli":
        with pytest.raises(ValueError, match="with_loss"):
            opened.to_dense()
    opened.save(tmp_path / "again.npz")
    whole = ts.load(tmp_path / "again.npz").with_loss(model.loss)
    np.testing.assert_array_equal(whole.transform(x, 0), model.transform(x, 0))
    assert whole.report == model.report


def test_init_fixed_restarts_and_constraints(name):
    x, truth = planted(name)
    model = ts.cp(x, init=truth, fixed=[1], restarts=1, loss=name, seed=0)
    np.testing.assert_array_equal(model.factors[1], truth.factors[1])
    assert match(model, truth) > 0.95
    kept = ts.cp(x, init=model, loss=model.loss, max_sweeps=0)
    np.testing.assert_allclose(kept.to_dense(), model.to_dense())
    once, best = (ts.cp(x, 3, loss=name, restarts=count, seed=0) for count in (0, 1))
    assert best.report.history[-1] <= once.report.history[-1]
    shaped = ts.cp(x, 2, loss=name, constraints={0: "monotone"}, max_sweeps=3, tol=0, seed=0)
    assert all(len(set(np.sign(step[step != 0]))) < 2 for step in np.diff(shaped.factors[0].T))
    assert np.diff(shaped.report.history).max() < 1e-12


@pytest.mark.parametrize(
    ("fit", "name"), [(ts.cp, "negative-binomial"), (ts.cp, "huber"), (ts.tucker, "huber")]
)
def test_a_checkpoint_resumes(fit, name, tmp_path, monkeypatch):
    monkeypatch.setattr(checkpoint, "_WORK_PER_WRITE", -1)
    x, options = planted(name)[0], {"loss": name, "seed": 0, "max_sweeps": 6, "tol": 0}
    expected, sweeps = fit(x, 2, **options), []

    def stop(progress):
        sweeps.extend([progress] * (progress.stage == "sweep"))
        if len(sweeps) == 3:
            sweeps.append(None)
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        fit(x, 2, checkpoint=tmp_path / "c.npz", progress=stop, **options)
    found = fit(x, 2, checkpoint=tmp_path / "c.npz", progress=stop, **options)
    assert len(sweeps) == 7
    np.testing.assert_allclose(found.to_dense(), expected.to_dense(), rtol=1e-6)


def test_a_study_finds_the_rank(name):
    study = ts.select_rank(planted(name)[0], [1, 2, 3], loss=name, restarts=1, held_out=0.5, seed=0)
    assert (study.rank, study.best.report.loss) == (2, name)
    assert len({repr(model.loss) for model in study.models.values()}) == 1


@pytest.mark.parametrize(
    ("command", "text", "loss"),
    [
        ("cp", "gamma", "Gamma()"),
        ("cp", "negative-binomial:dispersion=0.5", "NegativeBinomial(dispersion=0.5)"),
        ("tucker", "huber:threshold=2:mode=1", "Huber(threshold=2.0, mode=1)"),
    ],
)
def test_the_command(command, text, loss, tmp_path):
    np.save(data := str(tmp_path / "x.npy"), planted("gamma")[0])
    assert not main([command, data, "--rank", "2", "--loss", text, "-o", str(tmp_path / "m.npz")])
    assert repr(ts.load(tmp_path / "m.npz").loss) == loss


def with_one(value):
    x = np.ones((3, 4, 5))
    x[1, 2, 3] = value
    return x


@pytest.mark.parametrize(
    ("fit", "x", "options", "message"),
    [
        (ts.cp, with_one(2), {"loss": "bernoulli"}, r"from 0 to 1.*\(1, 2, 3\) is 2"),
        (ts.cp, with_gaps(-with_one(2)), {"loss": "negative-binomial"}, "cannot be negative"),
        (ts.cp, with_one(0), {"loss": "gamma"}, r"positive.*\(1, 2, 3\) is 0"),
        (ts.cp, sparse_from(with_one(0)), {"loss": "gamma"}, "has zeros.*Observed"),
        (ts.cp, 0 * with_one(0), {"loss": "bernoulli"}, "all zeros"),
        (ts.cp, with_one(1e200), {"loss": "huber"}, "change the data's units"),
        (ts.cp, with_one(1), {"loss": ts.losses.Huber(mode="day")}, "day"),
        (ts.cp, with_one(1), {"loss": "gamma", "method": "als"}, "no Gamma loss"),
        (ts.tucker, with_one(1), {"loss": "gamma"}, "'squares' or 'huber'"),
        (ts.tucker, with_one(1), {"loss": "huber", "method": "hooi"}, "no Huber loss"),
    ],
)
def test_bad_input_is_named(fit, x, options, message):
    with pytest.raises(ValueError, match=message):
        fit(x, 1, **options)


@pytest.mark.parametrize("kind", [ts.losses.Huber, ts.losses.NegativeBinomial])
def test_a_parameter_must_be_positive(kind):
    with pytest.raises(ValueError, match="must be positive"):
        kind(0)


def test_the_prior_does_not_flatten_a_fit_with_fixed_modes():
    x, truth = planted("bernoulli")
    model = ts.cp(x, 2, loss="bernoulli", seed=0)
    again = ts.cp(x, loss="bernoulli", init=model, fixed=[1, 2])
    assert again.error(truth.to_dense()) < 1.1 * model.error(truth.to_dense())
