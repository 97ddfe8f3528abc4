"""CP under the Poisson loss."""

import pickle

import numpy as np
import pytest

import tensketch as ts
from plain import cp_dense, sparse_from
from tensketch._numerics.entries import Entries
from tensketch._sources.memory.counts import Counts

SHAPE = (14, 11, 17)


def planted_rates(rng, shape=SHAPE, rank=3, mean=2.0):
    rates = cp_dense(np.ones(rank), [rng.gamma(0.5, size=(side, rank)) for side in shape])
    return rates * (mean / rates.mean())


def log_likelihood(model, counts):
    """A NaN is a gap."""
    rates = cp_dense(model.weights.astype(float), [f.astype(float) for f in model.factors])
    return counts[counts > 0] @ np.log(rates[counts > 0]) - rates[counts >= 0].sum()


def fit(x, rank=3, **options):
    return ts.cp(x, rank, loss="poisson", **{"seed": 0, "ridge": 0} | options)


@pytest.fixture
def counts(rng):
    return rng.poisson(planted_rates(rng)).astype(float)


@pytest.fixture(params=["sparse", "dense", "observed"])
def given(request, counts, rng):
    """The input, and its array."""
    if request.param == "observed":
        counts[rng.random(SHAPE) < 0.4] = np.nan
        return ts.Observed.from_array(counts), counts
    counts[3] = 0
    return (sparse_from if request.param == "sparse" else np.asarray)(counts), counts


def test_the_report_is_true(given):
    x, counts = given
    model, known = fit(x), counts >= 0
    assert model.report.loss == "poisson"
    assert model.report.converged
    assert model.report.log_likelihood == pytest.approx(log_likelihood(model, counts), rel=1e-12)
    error = np.linalg.norm((model.to_dense() - counts)[known]) / np.linalg.norm(counts[known])
    assert [model.report.error, model.error(x)] == pytest.approx([error, error], rel=1e-9)
    assert model.to_dense()[counts > 0].min() > 0
    assert ts.cp(x, 1, ridge=0).report.log_likelihood is None


@pytest.mark.parametrize("has_init", [False, True])
def test_the_log_likelihood_never_falls(given, has_init, rng):
    x, counts = given
    init = ts.CP(None, [rng.random((side, 5)) for side in SHAPE]) if has_init else None
    models = [fit(x, 5, init=init, max_sweeps=sweeps, tol=0) for sweeps in range(11)]
    found = np.array([log_likelihood(model, counts) for model in models])
    assert np.diff(found).min() > -1e-9 * np.nansum(counts)
    assert found[-1] > found[0]
    seen = counts[counts > 0]
    best = seen @ np.log(seen) - seen.sum()
    cells = (
        x.nnz if isinstance(x, ts.Observed) else np.prod([len(set(i)) for i in counts.nonzero()])
    )
    flat = seen.sum() * (np.log(seen.sum() / cells) - 1)
    assert models[-1].report.history == pytest.approx((best - found[1:]) / (best - flat), rel=1e-4)


def test_it_ends_where_the_gradient_vanishes(given):
    x, counts = given
    model = fit(x, tol=1e-12)
    rates, (a, b, c) = model.to_dense(), model.factors
    slopes = np.where(counts > 0, counts / np.maximum(rates, 1e-300), 0) - (counts >= 0)
    gradient = np.einsum("ijk,jr,kr->ir", slopes, b, c)
    assert gradient.max() < 1e-2
    assert np.abs(gradient * a).max() < 1e-3


@pytest.mark.parametrize("has_gaps", [False, True])
def test_fractional_rates_are_recovered(has_gaps, rng):
    rates = planted_rates(rng)
    x = ts.Observed.from_array(rates, rng.random(SHAPE) < 0.5) if has_gaps else rates
    assert fit(x, ridge=None).error(rates) < 1e-4


def test_the_default_ridge_keeps_unobserved_rates_sane(rng):
    rates = planted_rates(rng, (40, 40, 40), mean=1.0)
    x = ts.Observed.from_array(rng.poisson(rates), rng.random(rates.shape) < 0.03)
    model = fit(x, 8, ridge=None)
    assert model.report.ridge > 0
    assert model.report.held_out_error < 1
    of_the_mean = np.linalg.norm(rates - rates.mean()) / np.linalg.norm(rates)
    assert model.error(rates) < of_the_mean < fit(x, 8).error(rates)


def test_a_ridge_weighs_on_new_rows_as_on_its_own(given):
    x, counts = given
    model = pickle.loads(pickle.dumps(fit(x, ridge=0.2, tol=1e-12)))
    assert model.report.log_likelihood == pytest.approx(log_likelihood(model, counts), rel=1e-12)
    assert model.report.log_likelihood < fit(x).report.log_likelihood - 10
    np.testing.assert_allclose(model.transform(x, 1), model.factors[1], atol=1e-4)


def test_a_slice_with_no_observation_gets_the_mean_row(counts):
    counts[:, 4] = np.nan
    with pytest.warns(UserWarning, match="the mean of the others"):
        factor = fit(ts.Observed.from_array(counts), ridge=0.1).factors[1]
    np.testing.assert_allclose(factor[4], np.delete(factor, 4, 0).mean(axis=0))


def test_every_seed_finds_uneven_blocks(rng):
    rates = np.zeros((24, 24, 24))
    for block in range(8):
        rates[(slice(3 * block, 3 * block + 3),) * 3] = 2.0 * 2**block
    counts = rng.poisson(rates)
    planted = counts[rates > 0] @ np.log(rates[rates > 0]) - rates.sum()
    found = [fit(counts, 8, seed=seed).report.log_likelihood for seed in range(20)]
    assert sum(value > planted for value in found) >= 19


def test_the_flights_are_fitted_well_from_every_seed():
    x = ts.datasets.flights()
    assert min(fit(x, 10, seed=seed).report.log_likelihood for seed in range(3)) > -2000


def test_a_start_on_a_sample_gives_every_count_a_rate(rng):
    sides, starts = (48, 30, 12, 5), (0, 48, 78, 90)
    array = np.zeros((135,) * 3)
    for side, start in zip(sides, starts, strict=True):
        block = (slice(start, start + side),) * 3
        array[block] = rng.poisson(2.0, (side,) * 3)
    array[(np.arange(95, 135),) * 3] = 1  # slices that a sample is sure to miss
    model = ts.cp(array, 5, loss="poisson", seed=0)
    assert model.to_dense()[array > 0].min() > 1e-12
    for side, start in zip(sides, starts, strict=True):
        assert model[(slice(start, start + side),) * 3].mean() == pytest.approx(2, rel=0.3)


def test_a_thinned_sample_keeps_the_margins_in_any_order(rng):
    ids = [column.astype(np.uint32) for column in np.indices((40, 50, 60)).reshape(3, -1)]
    values = rng.geometric(0.3, len(ids[0])) * (1.0 + ids[0])
    draws, order = [rng.standard_normal(side) for side in (40, 50, 60)], rng.permutation(120_000)
    ones = np.ones(1), [np.ones((side, 1)) for side in (40, 50, 60)]
    margins = []
    for which in (slice(None), order):
        entries = Entries([column[which] for column in ids], (40, 50, 60), values[which])
        sample = Counts(entries, 0.5, True).thinned(5, draws)
        assert sample.listed < 0.21 * len(values)
        margins.append(sample.responsibilities(*ones, [1])[0][0][:, 0])
    np.testing.assert_allclose(*margins)
    np.testing.assert_allclose(margins[0], np.bincount(ids[1], 0.5 * values), rtol=0.2)


@pytest.mark.filterwarnings("ignore:::pyttb")
def test_from_its_start_it_ends_no_lower_than_cp_apr(counts, rng):
    pyttb = pytest.importorskip("pyttb")
    factors = [rng.random((side, 3)) for side in counts.shape]
    start = pyttb.ktensor([factor.copy() for factor in factors])
    theirs = pyttb.cp_apr(pyttb.tensor(counts), 3, init=start, maxiters=50, printitn=0)[0].double()
    reached = counts[counts > 0] @ np.log(theirs[counts > 0]) - theirs.sum()
    model = ts.cp(counts, init=ts.CP(None, factors), loss="poisson", seed=0)
    assert model.report.log_likelihood >= reached - 1e-6 * abs(reached)


def test_a_poor_start_is_left_behind():
    blocks = np.kron(np.eye(3)[:, :, None] * np.eye(3), np.full((2, 2, 2), 5.0))
    # Two terms share the first block and one spans the others, which no step would change.
    columns = np.repeat([[1.0, 1, 0], [0, 0, 1], [0, 0, 1]], 2, axis=0)
    assert fit(blocks, init=ts.CP(None, [columns] * 3)).report.error < 1e-6


def test_every_kind_of_input_gives_one_model(counts):
    halves = [((0, 0, 0), counts + 1), ((0, 0, 0), -np.ones(SHAPE))]
    expected = fit(sparse_from(counts)).to_dense()
    for x in (
        counts.astype(np.uint8),
        np.asfortranarray(counts),
        ts.Stream(SHAPE, iter(halves), summed=True),
    ):
        np.testing.assert_array_equal(fit(x).to_dense(), expected)
    single = fit(counts.astype(np.float32))
    assert single.dtype == np.float32
    assert single.report.log_likelihood == pytest.approx(log_likelihood(single, counts), rel=1e-12)


@pytest.mark.parametrize("scale", [1e-200, 1e200])
def test_scale_changes_nothing(scale, counts):
    model = fit(counts * scale)
    assert model.report.error == pytest.approx(fit(counts).report.error, rel=1e-4)
    assert model.report.log_likelihood == pytest.approx(log_likelihood(model, counts * scale))


def test_high_order_and_a_vast_shape(rng):
    x = ts.SparseTensor(rng.integers(10**5, size=(12, 400)), np.ones(400), (10**5,) * 12)
    model = fit(x, 2)
    total = model.weights @ np.prod([f.sum(axis=0) for f in model.factors], axis=0)
    assert total == pytest.approx(400)
    assert model.report.log_likelihood == pytest.approx(np.log(model.at(x.coords)).sum() - total)


def test_all_zeros():
    for x in (np.zeros((3, 4)), ts.Observed.from_array(np.zeros((3, 4)))):
        model = fit(x, 2)
        assert (model.report.log_likelihood, model.norm()) == (0, 0)


def test_fixed_factors_stay(given, rng):
    x, counts = given
    init = ts.CP(None, [rng.random((side, 3)) for side in SHAPE])
    model = fit(x, init=init, fixed=[0, 1], restarts=1, tol=1e-12)
    np.testing.assert_array_equal(model.factors[0], init.factors[0])
    assert model.report.log_likelihood == pytest.approx(log_likelihood(model, counts), rel=1e-12)
    exact = ts.CP(model.weights, [*model.factors[:2], model.transform(x, 2)])
    assert log_likelihood(exact, counts) == pytest.approx(model.report.log_likelihood, abs=1e-4)


def test_counts_that_fixed_factors_rule_out(counts, rng):
    factors = [rng.random((side, 3)) for side in SHAPE]
    factors[1][0] = 0
    with pytest.warns(ts.AccuracyWarning, match="rate of zero"):
        model = fit(counts, init=ts.CP(None, factors), fixed=[1])
    assert model.report.log_likelihood == -np.inf
    assert model.to_dense().sum() == pytest.approx(counts[:, 1:].sum(), rel=1e-5)


def test_any_model_serves_as_a_start(counts):
    best = fit(counts).report.log_likelihood
    for init in (ts.cp(counts, 3, seed=0), ts.cp(counts, 2, nonnegative=True, seed=0)):
        assert fit(counts, init=init).report.log_likelihood == pytest.approx(best, abs=5)


def test_restarts_keep_the_likeliest(counts):
    found = [fit(counts, 7, restarts=n, max_sweeps=1).report.log_likelihood for n in range(5)]
    assert found == sorted(found)
    assert found[0] < found[-1]


def test_transform_uses_the_loss_after_saving(given, tmp_path):
    x, counts = given
    fit(x, tol=1e-12).save(tmp_path / "m.npz")
    model = pickle.loads(pickle.dumps(ts.load(tmp_path / "m.npz")))
    assert model.report.log_likelihood == pytest.approx(log_likelihood(model, counts))
    np.testing.assert_allclose(model.transform(x, 1), model.factors[1], atol=1e-4)
    with pytest.raises(ValueError, match=r"negative.*\(0, 0, 0\)"):
        model.transform(-np.ones(SHAPE), 1)


@pytest.mark.parametrize("stop_at", [2, 7])
def test_a_checkpoint_resumes_to_the_same_bits(given, stop_at, tmp_path):
    x, calls = given[0], []

    def interrupt(*_):
        calls.append(None)
        if len(calls) == stop_at:
            raise KeyboardInterrupt

    options = {"rank": 4, "tol": 1e-5, "restarts": 1, "checkpoint": tmp_path / "state.npz"}
    with pytest.raises(KeyboardInterrupt):
        fit(x, progress=interrupt, **options)
    with pytest.raises(ValueError, match="loss"):
        ts.cp(x, seed=0, ridge=0, **options)
    expected = fit(x, **options | {"checkpoint": None})
    np.testing.assert_array_equal(fit(x, **options).to_dense(), expected.to_dense())


def test_bad_input_is_named(counts, form):
    signed = ts.CP(None, [np.cos(np.arange(side * 3)).reshape(side, 3) for side in SHAPE])
    for options, message in [
        ({"method": "als"}, "'als' .* no Poisson loss"),
        ({"method": ts.methods.LeverageALS()}, "no Poisson loss"),
        ({"l1": 0.1}, "l1"),
        ({"init": signed, "fixed": [0]}, "mode 0 has negative"),
    ]:
        with pytest.raises(ValueError, match=message):
            fit(form(counts), **options)
    with pytest.raises(ValueError, match="'squares'"):
        ts.cp(counts, 2, loss="kl")
    counts[2, 3, 4] = -1
    with pytest.raises(ValueError, match=r"negative.*\(2, 3, 4\) is -1"):
        fit(form(counts))
