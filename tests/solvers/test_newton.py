"""Losses and constraints that have no special solver, as a user would write them."""

import pickle

import numpy as np
import pytest
from scipy.optimize import isotonic_regression

import tensketch as ts
from plain import sparse_from

SHAPE = 12, 10, 9


class OwnSquares(ts.losses.Squares):
    """Its class is not the library's, so it takes the general solver."""


class OwnPoisson(ts.losses.Poisson):
    pass


class OwnSigns(ts.constraints.Nonnegative):
    pass


class Rising(ts.constraints.Constraint):
    def prox(self, factor, step):
        return np.column_stack([isotonic_regression(column).x for column in factor.T])


class Box(ts.constraints.Constraint):
    fixes_scale = True

    def prox(self, factor, step):
        return factor.clip(0.2, 1)


class Shrinking(ts.constraints.Constraint):
    fixes_sign = False

    def value(self, factor):
        return 0.25 * np.square(factor).sum() / 2

    def prox(self, factor, step):
        return factor / (1 + 0.25 * step)


@pytest.fixture
def truth(rng):
    return ts.CP(None, [rng.random((side, 2)) ** 2 for side in SHAPE])


@pytest.fixture
def noisy(truth, rng):
    return truth.to_dense() + 0.02 * rng.normal(size=SHAPE)


def with_gaps(x):
    return ts.Observed.from_array(x, np.random.default_rng(1).random(x.shape) < 0.7)


FORMS = pytest.mark.parametrize("form", [np.asarray, sparse_from, with_gaps])


@FORMS
@pytest.mark.parametrize("options", [{"ridge": 0}, {"ridge": 0.02}, {"l1": 0.02, "ridge": 0}])
def test_it_ends_where_the_fused_solver_does(form, options, noisy):
    x, options = form(noisy), options | {"seed": 0, "tol": 1e-7}
    start = ts.cp(x, 2, **options | {"max_sweeps": 1, "method": "als", "tol": 0})
    found, expected = ts.cp(x, init=start, loss=OwnSquares(), **options), ts.cp(x, 2, **options)
    assert found.report.loss == "OwnSquares"
    assert found.report.error == pytest.approx(expected.report.error, rel=2e-3)
    assert found.report.error == pytest.approx(found.error(x))


def test_it_reaches_the_likelihood_of_em(truth, rng):
    counts = rng.poisson(30 * truth.to_dense()).astype(float)
    found, expected = (ts.cp(counts, 2, loss=own, seed=0) for own in (OwnPoisson(), "poisson"))
    value = ts.losses.Poisson().value
    assert value(counts, found.to_dense()).sum() <= value(counts, expected.to_dense()).sum() + 0.5
    assert min(factor.min() for factor in found.factors) >= 0


@FORMS
def test_admm_ends_where_the_fused_signs_do(form, noisy):
    x, options = form(noisy - 0.05), {"ridge": 0, "seed": 0, "tol": 1e-7}
    found = ts.cp(x, 2, constraints=dict.fromkeys(range(3), OwnSigns()), **options)
    expected = ts.cp(x, 2, nonnegative=True, **options)
    assert found.report.error == pytest.approx(expected.report.error, rel=1e-3)
    assert min(factor.min() for factor in found.factors) == 0


def test_a_name_is_the_short_form(noisy):
    found = ts.cp(noisy, 2, constraints={1: "nonnegative"}, seed=0)
    np.testing.assert_equal(tuple(found), tuple(ts.cp(noisy, 2, nonnegative=[1], seed=0)))


@FORMS
@pytest.mark.filterwarnings("ignore:.*no observation")
def test_constraints_hold_exactly_and_on_empty_slices_too(form, noisy):
    noisy[5] = 0
    x = form(noisy)
    model = ts.cp(x, 2, constraints={0: [Rising(), "nonnegative"], 2: Box()}, restarts=1, seed=0)
    assert np.diff(model.factors[0], axis=0).min() >= 0
    assert model.factors[0].min() >= 0 < model.factors[0][5].max()
    assert 0.2 <= model.factors[2].min() <= model.factors[2].max() <= 1
    assert model.report.error == pytest.approx(model.error(x))
    np.testing.assert_equal(tuple(pickle.loads(pickle.dumps(model))), tuple(model))


def test_the_weights_are_fitted_where_every_factor_has_its_scale_fixed(rng):
    x = ts.CP([300.0], [rng.uniform(0.3, 1, (side, 1)) for side in SHAPE]).to_dense()
    model = ts.cp(x, 1, constraints=dict.fromkeys(range(3), Box()), seed=0)
    assert model.report.error < 1e-3


def test_a_penalty_is_relative_to_the_data():
    x = 7 * np.ones(SHAPE)
    model = ts.cp(x, 1, constraints={2: Shrinking()}, seed=0)
    np.testing.assert_allclose(model.to_dense(), x / 1.25, rtol=1e-2)


def test_a_fixed_factor_stays(truth, noisy):
    model = ts.cp(noisy, init=truth, fixed=[1], loss=OwnSquares(), constraints={0: OwnSigns()})
    np.testing.assert_array_equal(model.factors[1], truth.factors[1])
    assert model.report.error <= truth.error(noisy)


class Misshapen(ts.constraints.Constraint):
    def prox(self, factor, step):
        return factor[1:]


class Concave(OwnSquares):
    def curvature(self, x, m):
        return -np.ones_like(m)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"loss": "cubes"}, "loss must be"),
        ({"loss": OwnSquares}, r"write OwnSquares\(\)"),
        ({"loss": Concave()}, "Concave .* negative"),
        ({"loss": OwnSquares(), "method": "als"}, "no OwnSquares loss"),
        ({"constraints": ["nonnegative"]}, "must map modes"),
        ({"constraints": {"time": "nonnegative"}}, "names the mode 'time'"),
        ({"constraints": {0: "wavy"}}, "a constraint must be"),
        ({"constraints": {0: Rising}}, r"write Rising\(\)"),
        ({"constraints": {0: Misshapen()}}, "Misshapen must return"),
        ({"constraints": {0: Rising()}, "method": "als"}, "no such constraints"),
    ],
)
def test_bad_input_is_named(options, message, noisy):
    with pytest.raises((TypeError, ValueError), match=message):
        ts.cp(noisy, 2, **options)
