"""CP models whose terms are far larger than their sum."""

import numpy as np
import pytest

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
