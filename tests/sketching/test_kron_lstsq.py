import functools

import numpy as np
import pytest
import scipy.sparse

import tensketch as ts
from plain import assert_close, sparse_from
from tensketch._numerics.row_kronecker import random_rows, top_rows
from tensketch._runtime.random import Random


@pytest.fixture(params=["auto", "tensorsketch", "leverage"])
def method(request):
    return request.param


@pytest.fixture
def matrices(rng):
    return [
        rng.standard_normal(shape) ** 3 * np.logspace(0, -2, shape[1])
        for shape in ((31, 3), (20, 2), (25, 4))
    ]


def test_a_consistent_system_is_solved_in_every_form(matrices, method, rng):
    x = rng.standard_normal((24, 2))
    b = functools.reduce(np.kron, matrices) @ x
    tensor = b.reshape(31, 20, 25, 2)
    for given in (b, tensor, sparse_from(tensor), scipy.sparse.csr_array(b)):
        np.testing.assert_allclose(
            ts.kron_lstsq(matrices, given, method=method, seed=0), x, atol=1e-5
        )
    for given in (b[:, 0], tensor[..., 0], sparse_from(b[:, 0]), sparse_from(tensor[..., 0])):
        found = ts.kron_lstsq(matrices, given, method=method, seed=0)
        np.testing.assert_allclose(found, x[:, 0], atol=1e-5)


@pytest.mark.parametrize("is_coherent", [False, True])
@pytest.mark.parametrize("size", [24 * 4, 24 * 16 + 1])
def test_the_excess_residual_is_as_documented(size, is_coherent, matrices, method, rng):
    if not is_coherent:
        matrices = [np.sign(matrix) for matrix in matrices]
    design = functools.reduce(np.kron, matrices)
    b = design @ rng.standard_normal(24) + rng.standard_normal(len(design))
    least = np.linalg.lstsq(design, b)[1][0]
    solutions = [
        ts.kron_lstsq(matrices, b, size=size, method=method, seed=seed) for seed in range(15)
    ]
    excess = np.median([np.sum((design @ x - b) ** 2) / least - 1 for x in solutions])
    # Leverage sampling does better than the formula where a few rows matter most.
    least_ratio = 0 if is_coherent and method == "leverage" else 0.4
    assert least_ratio < excess / (24 / (size - 24)) < 2


def test_sparse_and_dense_right_hand_sides_agree(matrices, method, rng):
    b = rng.standard_normal((31, 20, 25)) * (rng.random((31, 20, 25)) < 0.2)
    b[4] = 0
    expected = ts.kron_lstsq(matrices, b, method=method, seed=1)
    np.testing.assert_allclose(
        ts.kron_lstsq(matrices, sparse_from(b), method=method, seed=1), expected, rtol=1e-7
    )


def test_missing_rank_gives_the_least_norm(method, rng):
    a, c = np.tile(rng.standard_normal((30, 1)), 2), rng.standard_normal((20, 2))
    b = np.kron(a, c) @ rng.standard_normal(4)
    expected = np.linalg.lstsq(np.kron(a, c), b)[0]
    np.testing.assert_allclose(ts.kron_lstsq([a, c], b, method=method, seed=0), expected)
    assert not ts.kron_lstsq([0 * a, c], b, method=method).any()
    np.testing.assert_allclose(ts.kron_lstsq([a, c], b * 1e-200, method=method), expected * 1e-200)


def test_bad_problems_are_named(matrices, method):
    b = np.ones((31, 20, 25))
    with pytest.raises(ValueError, match="the smallest size that works is 24"):
        ts.kron_lstsq(matrices, b, size=23, method=method)
    with pytest.raises(ValueError, match=r"b has shape \(25, 20, 31\)"):
        ts.kron_lstsq(matrices, b.T, method=method)
    with pytest.raises(ValueError, match="NaN"):
        ts.kron_lstsq(matrices, b * np.nan, method=method)
    with pytest.raises(ValueError, match="matrix 1 must have rows and columns"):
        ts.kron_lstsq([matrices[0], np.ones(3)], b, method=method)


def test_rows_are_chosen_by_leverage(rng):
    bases = [np.linalg.qr(rng.standard_normal((side, 2)) ** 3)[0] for side in (9, 7, 8)]
    design = functools.reduce(np.kron, bases)
    scores = (design**2).sum(axis=1)
    top = np.ravel_multi_index(top_rows(bases, 37).rows, (9, 7, 8))
    np.testing.assert_array_equal(top, np.argsort(-scores)[:37])

    sample = random_rows(bases, 200_000, Random(0))
    taken = np.ravel_multi_index(sample.rows, (9, 7, 8))
    assert len(set(taken)) == len(taken)
    weighted = design[taken] * sample.weights[:, None]
    assert_close(np.trace(weighted.T @ weighted), np.array(8.0))
    np.testing.assert_allclose(weighted.T @ weighted, np.eye(8), atol=0.02)


def test_the_default_is_the_least_squares_solution(matrices, dtype, rng):
    b = rng.standard_normal((31 * 20 * 25, 2)).astype(dtype)
    expected = np.linalg.lstsq(functools.reduce(np.kron, matrices), b.astype(float))[0]
    for given in (b, scipy.sparse.csr_array(b)):
        assert_close(ts.kron_lstsq(matrices, given), expected)
    assert not ts.kron_lstsq(matrices, scipy.sparse.csr_array(b.shape)).any()
    with pytest.raises(ValueError, match="takes no size"):
        ts.kron_lstsq(matrices, b, method="exact", size=100)


@pytest.mark.parametrize("blur", [0, 1e-3])
def test_a_few_heavy_rows_are_not_lost(blur, method, rng):
    factors = [np.eye(40, 6) + blur * rng.standard_normal((40, 6)) for _ in range(2)]
    design, wanted = np.kron(*factors), rng.standard_normal(36)
    b = design @ wanted + 10 * blur * rng.standard_normal(1600)
    least = np.sum((design @ np.linalg.lstsq(design, b)[0] - b) ** 2)
    for seed in range(10):
        found = ts.kron_lstsq(factors, b, method=method, seed=seed)
        assert np.sum((design @ found - b) ** 2) < 1.2 * least + 1e-18


def test_the_units_of_the_columns_do_not_matter(method, rng):
    units = np.logspace(-10, 10, 3)
    a, wanted = rng.standard_normal((30, 3)), rng.standard_normal(9)
    found = ts.kron_lstsq([a * units, a], np.kron(a, a) @ wanted, method=method, seed=0)
    np.testing.assert_allclose(found * np.repeat(units, 3), wanted)
