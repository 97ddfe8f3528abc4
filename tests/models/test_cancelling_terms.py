"""CP models whose terms are far larger than their sum."""

import functools

import numpy as np
import pytest
import scipy.linalg

import tensketch as ts


@pytest.mark.parametrize("order", [2, 3, 4])
@pytest.mark.parametrize("size", [1e3, 1e6, 1e9])
def test_norms_errors_and_scores_are_those_of_the_rebuilt_tensor(order, size):
    rng = np.random.default_rng(order)
    columns = rng.standard_normal((order, 9, 1))
    factors = [np.hstack([c, c + rng.standard_normal((9, 1)) / size]) for c in columns]
    model = ts.CP([size, -size], factors)
    dense = model.to_dense()
    x = dense + 0.1 * dense.std() * rng.standard_normal(dense.shape)
    x[3] = 0  # an empty slice, whose energy is found apart
    sparse = ts.SparseTensor(np.nonzero(x), x[x != 0], x.shape)

    assert model.norm() == pytest.approx(np.linalg.norm(dense), rel=1e-5)
    error = np.linalg.norm(x - dense) / np.linalg.norm(x)
    assert model.error(sparse) == pytest.approx(error, rel=1e-4)
    lost, whole = (np.square(a).reshape(9, -1).sum(axis=1) for a in (x - dense, dense))
    np.testing.assert_allclose(model.surprise(sparse, 0), np.sqrt(lost / whole), rtol=1e-3)


@pytest.mark.parametrize("order", [2, 3, 4])
@pytest.mark.parametrize("twin", ["none", "exact", "cancelling"])
def test_errors_by_rank_are_those_of_the_best_refitted_factor(order, twin):
    rng = np.random.default_rng(order)
    weights, factors = np.array([9.0, 8, 3, 2, 1]), list(rng.standard_normal((order, 7, 5)))
    for factor in factors * (twin != "none"):
        factor[:, 1] = factor[:, 0] + (twin == "cancelling") * 1e-3 * rng.standard_normal(7)
    if twin == "cancelling":
        weights[:2] = 1e3, -1e3
    model = ts.CP(weights, factors)
    x = model.to_dense()

    def error(rank, mode):
        others = [f[:, :rank] for m, f in enumerate(model.factors) if m != mode]
        design = functools.reduce(scipy.linalg.khatri_rao, others)
        fibres = np.moveaxis(x, mode, -1).reshape(len(design), -1)
        fitted = design @ np.linalg.lstsq(design, fibres, rcond=1e-9)[0]
        return np.linalg.norm(fibres - fitted) / np.linalg.norm(x)

    wanted = {rank: min(error(rank, mode) for mode in range(order)) for rank in range(1, 6)}
    assert model.error_by_rank() == pytest.approx(wanted, abs=1e-4)
