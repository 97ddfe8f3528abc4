"""Signs, penalties and fixed factors on complete data, against the conditions of a minimum."""

import numpy as np
import pytest

import planted_cp
import tensketch as ts
from plain import assert_close, cp_dense, sparse_from

TIGHT = {"tol": 1e-12, "max_sweeps": 2000, "seed": 0}


def objective(x, weights, factors, ridge=0.0, l1=(0, 0, 0)):
    lengths = np.array([np.linalg.norm(f, axis=0) for f in factors])
    shares = np.abs(weights) * lengths.prod(axis=0) / np.linalg.norm(x)
    spreads = [
        s * np.abs(f).sum(axis=0) / n / len(f) ** 0.5
        for s, f, n in zip(l1, factors, lengths, strict=True)
    ]
    loss = np.sum((x - cp_dense(weights, factors)) ** 2) / np.sum(x**2) / 2
    return loss + np.sum(ridge * 3 / 2 * shares ** (2 / 3) + shares * sum(spreads))


@pytest.mark.parametrize("method", ["auto", "als"])
@pytest.mark.parametrize("nonnegative", [[], [1], [0, 1, 2]])
@pytest.mark.parametrize("penalty", [{"ridge": 0.01}, {"l1": (0.05, 0, 0.02)}])
def test_no_nearby_model_is_better(method, nonnegative, penalty, form, rng):
    factors = [rng.random((side, 2)) ** 4 for side in (7, 8, 9)]
    x = planted_cp.with_noise(rng, cp_dense(np.ones(2), factors), 0.2)[0]
    model = ts.cp(form(x), 2, method=method, nonnegative=nonnegative, **penalty, **TIGHT)
    weights, factors = model
    assert all(factors[mode].min() >= 0 for mode in nonnegative)
    assert "l1" not in penalty or not factors[0].all()
    assert model.report.error == pytest.approx(model.error(x), rel=1e-9)
    least = objective(x, weights, factors, **penalty)
    for mode, factor in enumerate(factors):
        for step in np.eye(factor.size).reshape(-1, *factor.shape) * 1e-4:
            for moved in (factor + step, factor - step):
                if mode not in nonnegative or moved.min() >= 0:
                    others = [*factors[:mode], moved, *factors[mode + 1 :]]
                    assert objective(x, weights, others, **penalty) > least - 1e-10
    assert_close(model.transform(x, 0), factors[0], np.float32)


@pytest.mark.parametrize("decompose", [ts.cp, ts.tucker])
def test_a_ridge_does_the_same_at_any_scale(decompose, rng):
    x = planted_cp.generic(rng, False, (7, 8, 9), 2, noise=0.2)[0]
    plain, small, large = (
        decompose(x * scale, 2, ridge=ridge, **TIGHT).norm() / scale
        for scale, ridge in [(1, 0), (1e-90, 0.02), (1e90, 0.02)]
    )
    assert small == pytest.approx(large, rel=1e-5)
    assert 0.8 * plain < small < 0.99 * plain


@pytest.mark.parametrize("method", ["auto", "als", "leverage-als", "network-als"])
def test_signs_in_some_modes(method, rng):
    factors = [rng.normal(size=(21, 3)), rng.random((22, 3)) ** 3, rng.random((23, 3)) ** 3]
    x = cp_dense(np.ones(3), factors)
    model = ts.cp(x, 3, nonnegative=[1, 2], method=method, seed=0, restarts=2)
    assert min(model.factors[1].min(), model.factors[2].min()) >= 0
    assert model.error(x) < 0.01
    again = ts.cp(x, init=ts.CP(None, factors), nonnegative=[1, 2], max_sweeps=0)
    assert again.error(x) < 1e-12


@pytest.mark.parametrize("fixed", [[0], [2], [0, 1]])
def test_fixed_factors_stay_and_the_rest_is_the_best_for_them(fixed, form, rng):
    x = planted_cp.generic(rng, False, (7, 8, 9), 3, noise=0.3)[0]
    x[2] = x[:, 3] = x[:, :, 4] = 0  # the fixed rows of empty slices still count
    init = ts.CP(None, [rng.normal(size=(side, 3)) for side in x.shape])
    model = ts.cp(form(x), init=init, fixed=fixed, restarts=1, **TIGHT)
    for mode in fixed:
        np.testing.assert_array_equal(model.factors[mode], init.factors[mode])
    assert model.report.error == pytest.approx(
        np.linalg.norm(x - cp_dense(*model)) / np.linalg.norm(x), rel=1e-9
    )
    for mode in {0, 1, 2} - set(fixed):
        assert_close(model.transform(x, mode), model.factors[mode], np.float32)


def test_a_ridge_on_a_matrix_shrinks_its_singular_values(form, rng):
    """With one factor, ½(‖G‖² + ‖A‖²) is at least the nuclear norm, whose minimiser is known."""
    x = rng.normal(size=(9, 12))
    left, values, right = np.linalg.svd(x, full_matrices=False)
    expected = left[:, :4] * (values[:4] - 0.1 * np.linalg.norm(x)) @ right[:4]
    assert_close(ts.tucker(form(x), 4, modes=[0], ridge=0.1, **TIGHT)[...], expected, np.float32)
    assert_close(ts.cp(form(x), 4, ridge=0.1, **TIGHT)[...], expected, np.float32)


def test_a_tucker_ridge_agrees_with_that_on_observations(rng):
    x = planted_cp.generic(rng, False, (7, 8, 9), 3, noise=0.2)[0]
    model = ts.tucker(sparse_from(x), 3, ridge=0.01, **TIGHT)
    other = ts.tucker(ts.Observed.from_array(x), 3, ridge=0.01, **TIGHT)
    assert model.error(other[...]) < 1e-3
    assert model.report.error == pytest.approx(model.error(x), rel=1e-9)
    assert model.report.ridge == 0.01


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda x: ts.cp(x, 2, ridge=-1), "must not be negative"),
        (lambda x: ts.cp(x, 2, l1=[0.1, 0.1]), "l1 has 2 numbers"),
        (lambda x: ts.cp(x, 2, fixed=[0]), "give a model as init"),
        (lambda x: ts.cp(x, 3, init=ts.cp(x, 2), fixed=[0]), "rank must be its 2"),
        (lambda x: ts.cp(x, 2, nonnegative=["day"]), "have no names"),
        (lambda x: ts.cp(x, 2, l1=0.1, method="fpt"), "cannot honour l1; use method='auto'"),
        (lambda x: ts.tucker(x, 2, ridge=0.1, method="hosvd"), "cannot honour ridge; use method"),
        (lambda x: ts.tucker(x, rel_error=0.1, ridge=0.1), "give a rank"),
    ],
)
def test_mistakes(call, message):
    with pytest.raises(ValueError, match=message):
        call(np.ones((3, 4, 5)))
