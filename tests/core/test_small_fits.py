"""The fits that run whole in the core, against plain NumPy."""

import numpy as np
import pytest
from scipy.optimize import nnls

import tensketch as ts
from plain import assert_close, cp_dense, mttkrp
from tensketch import _core


@pytest.mark.parametrize(
    ("shape", "rank"), [((5, 3), 1), ((5, 6, 7), 3), ((67, 1, 9, 5), 11), ((3, 2, 5, 4, 3), 9)]
)
def test_a_cp_sweep(shape, rank, cpu_level, rng):
    x, weights = rng.normal(size=shape), rng.random(rank)
    start = [rng.normal(size=(side, rank)) for side in shape]
    *found, residual = _core.SmallAls(x, [False] * len(shape)).sweep(weights, start, 1.3)
    factors = list(start)
    for mode in range(len(shape)):
        normal = np.prod([f.T @ f for m, f in enumerate(factors) if m != mode], axis=0)
        best = mttkrp(x, factors, mode) @ np.linalg.inv(normal)
        rows = 1.3 * best - 0.3 * factors[mode] * weights
        weights = np.linalg.norm(rows, axis=0)
        factors[mode] = rows / weights
    np.testing.assert_allclose(cp_dense(*found), cp_dense(weights, factors), atol=1e-8)
    assert residual == pytest.approx(np.sum((x - cp_dense(*found)) ** 2), rel=1e-10)


def test_a_non_negative_search_ends_on_the_best_rows(cpu_level, rng):
    x = rng.random((7, 9, 11)) ** 4
    start = [rng.random((side, 3)) for side in x.shape]
    als = _core.SmallAls(x, [True] * 3)
    weights, factors, *_ = als.search(np.zeros(3), start, 5000, 1e-14, 0.3, 0.01, 12, 32)
    design = np.einsum("jr,kr->jkr", *factors[1:]).reshape(-1, 3)
    expected = np.array([nnls(design, face.ravel())[0] for face in x])
    assert not expected.all()
    assert_close(factors[0] * weights, expected, np.float32)
    with pytest.raises(ValueError, match="do not match"):
        _core.SmallAls(x, [True] * 3).sweep(weights, factors[::-1], 1.0)


@pytest.mark.parametrize(
    ("shape", "ranks"),
    [
        ((16, 16, 3, 3), {0: 8, 1: 8}),
        ((5, 6, 7), {0: 3, 1: 2, 2: 4}),
        ((3, 13, 2, 9), {3: 5, 1: 3}),
    ],
)
def test_small_tucker_ends_where_hooi_stays(shape, ranks, cpu_level, dtype, rng):
    x = rng.normal(size=shape).astype(dtype)
    model = ts.tucker(x, list(ranks.values()), modes=list(ranks), seed=0)
    assert (model.report.converged, model.dtype) == (True, dtype)
    error = np.linalg.norm(x - model.to_dense()) / np.linalg.norm(x)
    assert model.report.error == pytest.approx(error, rel=1e-6)
    factors = {mode: model.factors[mode].astype(float) for mode in ranks}
    for mode, factor in factors.items():
        assert_close(factor.T @ factor, np.eye(ranks[mode]), dtype)
    for mode in [*ranks] * 20:
        chain = x.astype(float)
        for other in ranks.keys() - {mode}:
            chain = np.moveaxis(np.tensordot(chain, factors[other], (other, 0)), -1, other)
        left, values, _ = np.linalg.svd(np.moveaxis(chain, mode, 0).reshape(shape[mode], -1))
        factors[mode] = left[:, : ranks[mode]]
    assert error < 1.0005 * np.sqrt(1 - np.sum(values[: ranks[mode]] ** 2) / np.sum(x**2.0))
