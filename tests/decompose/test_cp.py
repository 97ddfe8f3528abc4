import pickle

import numpy as np
import pytest
import scipy.optimize

import tensketch as ts
from plain import assert_close, cp_dense, mttkrp, sparse_from, with_noise

METHODS = ["auto", "als", "leverage-als", "network-als", "via-tucker"]


def in_blocks(dense):
    rest = (0,) * (dense.ndim - 1)
    return ts.Stream(dense.shape, lambda: [((0, *rest), dense[:7]), ((7, *rest), dense[7:])])


def planted(rng, shape, rank, noise=0.0, nonnegative=False):
    factors = [rng.standard_normal((side, rank)) for side in shape]
    factors = [np.maximum(f, 0) if nonnegative else f for f in factors]
    truth = ts.CP(np.linspace(2, 1, rank), [f / np.linalg.norm(f, axis=0) for f in factors])
    return truth, with_noise(rng, cp_dense(*truth), noise)


def match(model, truth):
    """The least product of cosines between a planted term and its partner."""
    cosines = np.prod([a.T @ b for a, b in zip(model.factors, truth.factors, strict=True)], axis=0)
    return cosines[scipy.optimize.linear_sum_assignment(-cosines)].min()


def true_error(dense, model):
    return np.linalg.norm(dense - cp_dense(*model)) / np.linalg.norm(dense.astype(float))


def assert_well_formed(model):
    assert (np.diff(model.weights) <= 0).all()
    assert (model.weights >= 0).all()
    for factor in model.factors:
        assert factor.dtype == model.weights.dtype
        assert_close(np.linalg.norm(factor, axis=0), np.ones(model.rank), factor.dtype)


@pytest.mark.parametrize("source", [np.asarray, sparse_from, in_blocks])
@pytest.mark.parametrize("shape", [(61, 50, 55), (15, 14, 13, 12)])
@pytest.mark.parametrize("method", METHODS)
def test_planted_factors_are_recovered(method, shape, source, rng):
    truth, dense = planted(rng, shape, 3)
    if source is sparse_from:  # a few slices of each mode, so that some are empty
        truth = ts.CP(truth.weights, [f * (rng.random((len(f), 1)) < 0.6) for f in truth.factors])
        dense = cp_dense(*truth)
    model = ts.cp(source(dense), 3, method=method, seed=0, restarts=1)
    assert_well_formed(model)
    assert match(model, truth) > 1 - 1e-9
    assert model.report.error == pytest.approx(true_error(dense, model), rel=0.01, abs=1e-14)
    assert model.report.error < (1e-10 if method in ("auto", "als", "via-tucker") else 1e-5)


@pytest.mark.parametrize("method", METHODS)
def test_noisy_data_and_the_report(method, form, dtype, rng):
    truth, dense = planted(rng, (31, 32, 33), 4, noise=0.2)
    x = form(dense.astype(dtype))
    model = ts.cp(x, 4, method=method, seed=1, restarts=1)
    assert (model.dtype, model.report.method) == (dtype, method)
    assert model.report.error == pytest.approx(true_error(dense.astype(dtype), model), rel=1e-9)
    assert model.error(x) == pytest.approx(model.report.error, rel=1e-9)
    assert model.report.error < 1.1 * true_error(dense, truth)
    np.testing.assert_equal(ts.cp(x, 4, method=method, seed=1, restarts=1).factors, model.factors)


@pytest.mark.parametrize("method", ["auto", "als"])
@pytest.mark.parametrize("shape", [(9, 8, 7), (3, 4, 1100)])
@pytest.mark.parametrize("options", [{}, {"nonnegative": True}, {"ridge": 0.01}])
def test_the_history_has_the_true_error_after_each_sweep(method, shape, options, form, rng):
    dense = planted(rng, shape, 3, noise=0.5)[1]
    start = ts.CP(None, [rng.random((side, 3)) for side in shape])
    options = options | {"init": start, "method": method, "tol": 0, "seed": 0}
    history = ts.cp(form(dense), max_sweeps=4, **options).report.history
    cut = [true_error(dense, ts.cp(form(dense), max_sweeps=n, **options)) for n in (1, 2, 3)]
    assert history[:3] == pytest.approx(cut, rel=1e-4)
    assert cut[0] > 1.001 * cut[2]


def test_als_makes_the_textbook_sweeps(form, rng):
    dense = planted(rng, (9, 8, 7), 3, noise=0.5)[1]
    start = ts.CP(None, [rng.standard_normal((side, 3)) for side in dense.shape])
    factors = start.factors
    for mode in [0, 1, 2] * 4:
        normal = np.prod([f.T @ f for m, f in enumerate(factors) if m != mode], axis=0)
        factors[mode] = mttkrp(dense, factors, mode) @ np.linalg.inv(normal)
    model = ts.cp(form(dense), init=start, method="als", max_sweeps=4, tol=1e-4)
    assert_close(model.to_dense(), cp_dense(np.ones(3), factors), np.float32)
    assert_close(ts.cp(form(dense), init=start, max_sweeps=0).to_dense(), start.to_dense())


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("shape", [(9, 8, 7), (2, 1, 3), (6, 5)])
def test_singular_gram_matrices(method, shape, form):
    model = ts.cp(form(np.ones(shape)), 5, method=method, seed=0)
    assert_well_formed(model)
    assert model.rank == 5
    assert model.report.error < 1e-7
    assert model.weights.max() < 100 * np.prod(shape) ** 0.5


@pytest.mark.parametrize("method", METHODS[:4])
def test_non_negative_factors(method, form, rng):
    truth, dense = planted(rng, (31, 32, 33), 4, noise=0.05, nonnegative=True)
    model = ts.cp(form(dense), 4, method=method, nonnegative=True, restarts=2, seed=0)
    assert_well_formed(model)
    assert min(factor.min() for factor in model.factors) == 0
    assert match(model, truth) > 0.99
    assert model.transform(-dense[:2], 0).min() >= 0
    assert ts.cp(form(-np.ones((4, 5, 6))), 2, nonnegative=True).report.error == 1


def test_restarts_keep_the_best():
    x = ts.datasets.flights()
    errors = [ts.cp(x, 6, method="als", seed=0, restarts=n).report.error for n in (0, 2, 6)]
    assert errors[2] <= errors[1] <= errors[0]
    assert errors[2] < errors[0]


def test_auto_reaches_the_fit_of_converged_als():
    x = ts.datasets.flights()
    long = [ts.cp(x, 10, method="als", tol=1e-6, seed=seed).report.error for seed in range(3)]
    quick = [ts.cp(x, 10, seed=seed).report.error for seed in range(3)]
    assert 1 - np.median(quick) ** 2 > 0.995 * (1 - np.median(long) ** 2)


@pytest.mark.parametrize("tucker", ["hosvd", "leverage-hooi", ts.methods.TwoPass(k=9)])
def test_via_any_tucker_method(tucker, rng):
    truth, dense = planted(rng, (21, 22, 23), 3)
    model = ts.cp(dense, 3, method=ts.methods.ViaTucker(tucker=tucker, rank=4), seed=0)
    assert match(model, truth) > 1 - 1e-9


@pytest.mark.parametrize("options", [{}, {"method": "network-als"}, {"nonnegative": True}])
def test_a_stream_that_is_read_once(options, rng):
    dense = planted(rng, (41, 42, 43), 3, noise=0.02, nonnegative=True)[1]
    blocks = (((at, 0, 0), dense[at : at + 9]) for at in range(0, 41, 9))
    model = ts.cp(ts.Stream(dense.shape, blocks), 3, seed=0, **options)
    assert model.report.error_is_estimate
    assert model.report.error == pytest.approx(true_error(dense, model), rel=0.1)
    assert model.report.error < 0.04


def test_network_als_reuses_partial_sketches(embedding_products, rng):
    """A sweep of N modes sketches each factor once, and makes 3N - 6 merges at most."""
    dense = planted(rng, (7,) * 6, 1)[1]

    def products(sweeps):
        embedding_products.clear()
        method = ts.methods.NetworkALS(oversampling=1, exact_sweeps=1)
        ts.cp(dense + rng.random(dense.shape), 1, method=method, max_sweeps=sweeps, tol=0, seed=0)
        return sum(b.shape == (7, 6) for _, b in embedding_products), len(embedding_products)

    leaves, everything = np.subtract(products(3), products(2))
    assert leaves == 6
    assert everything - leaves <= 3 * (3 * 6 - 6)


def test_a_small_sketch_warns_or_is_refused(rng):
    with pytest.warns(ts.AccuracyWarning, match="raise oversampling"):
        ts.cp(
            rng.standard_normal((30, 30, 30)),
            4,
            method=ts.methods.NetworkALS(oversampling=1),
            seed=0,
        )
    with pytest.raises(ValueError, match="smallest size that works is 4"):
        ts.cp(np.ones((9, 9, 9)), 4, method=ts.methods.LeverageALS(oversampling=0.1))


@pytest.mark.parametrize("scale", [1e-200, 1e200])
def test_magnitudes(scale, form, rng):
    dense = planted(rng, (9, 8, 7), 2, noise=0.1)[1]
    plain, scaled = (ts.cp(form(dense * s), 2, seed=0, tol=1e-10) for s in (1, scale))
    assert scaled.report.error == pytest.approx(plain.report.error, rel=1e-8)
    assert scaled.norm() / scale == pytest.approx(plain.norm(), rel=1e-6)


@pytest.mark.parametrize("method", METHODS)
def test_all_zeros(method, form):
    model = ts.cp(form(np.zeros((4, 5, 6))), 2, method=method)
    assert_well_formed(model)
    assert (model.report.error, model.norm()) == (0, 0)


def test_a_shape_past_int64(rng):
    shape = (2000,) * 12
    x = ts.SparseTensor(rng.integers(2000, size=(12, 3)), [3.0, 2.0, 1.0], shape)
    model = ts.cp(x, 3, seed=0, restarts=3)
    assert model.report.error < 1e-7
    assert_close(model.at(x.coords), x.values, np.float32)


def test_the_model(dtype, rng, tmp_path):
    weights = np.array([0.5, -3, 0, 2], dtype)
    factors = [rng.standard_normal((side, 4)).astype(dtype) for side in (5, 6, 7)]
    model, dense = ts.CP(weights, factors), cp_dense(weights, factors)
    assert_well_formed(model)
    assert repr(model) == "CP(shape=(5, 6, 7), rank=4)"
    assert model.norm() == pytest.approx(np.linalg.norm(dense), rel=1e-6)
    for key in [..., 2, (slice(1, 4), [3, 0]), ([0, 1], [2, 3], [4, 5]), slice(0)]:
        assert_close(model[key], dense[key], dtype)
    other = dense * (np.arange(7) % 2)
    expected = np.linalg.norm(dense - other) / np.linalg.norm(other)
    assert model.error(sparse_from(other)) == pytest.approx(expected, rel=1e-5)
    model.save(tmp_path / "m.npz")
    for copy in (ts.load(tmp_path / "m.npz"), pickle.loads(pickle.dumps(model))):
        np.testing.assert_equal(tuple(copy), tuple(model))


def test_transform_gives_back_the_rows(form, rng):
    truth, dense = planted(rng, (9, 8, 7), 3)
    assert_close(truth.transform(form(dense[:, 2:5]), 1), truth.factors[1][2:5])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda x: ts.cp(x), "give a rank"),
        (lambda x: ts.cp(x, (2, 2, 2)), "rank must be an integer"),
        (lambda x: ts.cp(x, 2, restarts=-1), "restarts must be at least 0"),
        (lambda x: ts.cp(x, 2, method="hooi"), "method must be one of"),
        (lambda x: ts.cp(x, 2, method="via-tucker", nonnegative=True), "cannot honour nonneg"),
        (lambda x: ts.cp(x, init=ts.tucker(x, 1)), "init must be a CP model"),
        (lambda x: ts.cp(ts.Stream(x.shape, iter([])), 2, method="als"), "read only once"),
        (lambda x: ts.cp(x, 10**7), "lower rank"),
        (lambda x: ts.CP([1, 2], [x[0], x[1]]), r"factor 0 has shape \(4, 5\), but there are 2"),
    ],
)
def test_mistakes(call, message):
    with pytest.raises((ValueError, TypeError, MemoryError), match=message):
        call(np.ones((3, 4, 5)))


@pytest.mark.parametrize("scale", [1, 1e200])
def test_the_float32_copy_of_a_small_array_changes_nothing(scale, rng, monkeypatch):
    x = np.asfortranarray(scale * rng.random((31, 47, 19)))
    options = {"method": "als", "max_sweeps": 12, "tol": 1e-4, "seed": 0}
    copied = ts.cp(x, 5, **options)
    monkeypatch.setattr("tensketch._sources.memory.tuning.Dense.largest_copy", 0)
    assert copied.report.sweeps == 12
    assert ts.cp(x, 5, **options).report.history == copied.report.history
