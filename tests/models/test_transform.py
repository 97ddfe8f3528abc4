"""New rows under any loss, from complete data and from observations."""

import numpy as np
import pytest
from scipy.optimize import minimize

import tensketch as ts
from plain import sparse_from
from tensketch._models.cp.algebra import Kruskal
from tensketch._models.cp.model import cp_of
from tensketch._models.slice_losses import NewtonRows
from tensketch.losses import Loss, Poisson, Squares


class PseudoHuber(Loss):
    value = staticmethod(lambda x, m: np.hypot(1, m - x))
    gradient = staticmethod(lambda x, m: (m - x) / np.hypot(1, m - x))
    curvature = staticmethod(lambda x, m: np.hypot(1, m - x) ** -3)


def with_gaps(array):
    return ts.Observed.from_array(np.where(np.indices(array.shape).sum(0) % 3, array, np.nan))


FORMS = pytest.mark.parametrize("given", [np.asarray, sparse_from, with_gaps])


def under(loss, model, nonnegative=False):
    return cp_of(Kruskal(model.weights, model.factors), nonnegative, loss=loss)


@FORMS
@pytest.mark.parametrize("loss", [Squares, Poisson])
def test_newton_steps_find_the_rows_of_the_special_solvers(given, loss, rng):
    model = ts.CP([900.0, 400.0, 300.0], [rng.random((side, 3)) ** 2 for side in (9, 5, 8)])
    new = rng.poisson(model.to_dense()).astype(float)
    new[:, 2] = 0
    general = type("General", (loss,), {})()
    expected, found = (
        under(kind, model, True).transform(given(new), 1) for kind in (loss(), general)
    )
    np.testing.assert_allclose(found, expected, atol=1e-5)


@FORMS
def test_rows_minimise_a_loss_of_the_users_own(given, rng):
    model = ts.CP([90.0, 40.0], [rng.standard_normal((side, 2)) for side in (3, 9, 8)])
    new = model.to_dense() + 300 * (rng.random(model.shape) < 0.1)
    is_known = np.isfinite(with_gaps(new).to_dense()) | (given is not with_gaps)
    design = np.einsum("r,jr,kr->jkr", model.weights, *model.factors[1:])
    rows = under(PseudoHuber(), model).transform(given(new), 0)
    for row, start, x, known in zip(rows, model.factors[0], new, is_known, strict=True):
        best = minimize(lambda a, x=x, at=known: np.hypot(1, design @ a - x)[at].sum(), start)
        np.testing.assert_allclose(row, best.x, atol=1e-6)


@FORMS
def test_newton_steps_serve_a_tucker_model(given, rng):
    factors = [rng.standard_normal((7, 2)), None, rng.standard_normal((6, 3))]
    model, new = ts.Tucker(50 * rng.standard_normal((2, 4, 3)), factors), rng.random((7, 4, 5))
    expected = model.transform(given(new), 2)
    model._likelihood = NewtonRows(Squares())
    np.testing.assert_allclose(model.transform(given(new), 2), expected, atol=1e-10)


@pytest.mark.parametrize("kind", ["cp", "tucker"])
def test_few_slices_and_many_get_the_same_rows_of_arrays_changed_in_place(kind, rng):
    factors = [rng.standard_normal((side, 3)) for side in (6, 7, 8)]
    model = ts.CP(None, factors) if kind == "cp" else ts.Tucker(rng.random((3, 3, 3)), factors)
    new = rng.standard_normal((6, 4000, 8))
    before = model.transform(new[:, :2], 1)
    next(iter(model))[...] *= 2
    np.testing.assert_allclose(model.transform(new[:, :2], 1), before / 2)
    np.testing.assert_allclose(model.transform(new, 1)[:2], before / 2)
    new[1, 0, 2] = np.inf
    with pytest.raises(ValueError, match="infinity"):
        model.transform(new[:, :2], 1)
