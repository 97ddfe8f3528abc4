"""The core's algebra of small matrices, against plain NumPy."""

import numpy as np
import pytest
from scipy.optimize import nnls

from tensketch import _core
from tensketch._sources.memory.ragged import Layout


def with_spectrum(rng, rows, values):
    left, right = (np.linalg.qr(rng.normal(size=(n, len(values)))).Q for n in (rows, len(values)))
    return left * values @ right.T, left @ right.T


@pytest.mark.parametrize("side", [1, 3, 13, 70])
def test_inverses_and_their_condition(side, cpu_level, rng):
    root = with_spectrum(rng, side, np.logspace(0, -3, side))[0]
    units = 10.0 ** rng.integers(-9, 9, side)
    normal = root.T @ root
    inverse, condition = _core.invert_definite(normal * units * units[:, None])
    np.testing.assert_allclose(inverse * units * units[:, None] @ normal, np.eye(side), atol=1e-8)
    true = np.linalg.cond(normal / np.sqrt(np.outer(*[normal.diagonal()] * 2)))
    assert 0.6 * true < condition < 1.001 * true
    stack = np.array([normal + np.eye(side), np.eye(side)])
    np.testing.assert_allclose(_core.invert_definite(stack)[0], np.linalg.inv(stack), atol=1e-12)


def test_matrices_that_are_not_definite():
    inverse, condition = _core.invert_definite(np.diag([2.0, 0, 4]))
    np.testing.assert_allclose(inverse, np.diag([0.5, 0, 0.25]))
    assert condition == pytest.approx(1)
    for matrix in np.ones((2, 2)), -np.eye(2), np.full((2, 2), np.nan):
        assert not _core.invert_definite(np.array([matrix, np.eye(2)]))[1] < 1e15


@pytest.mark.parametrize("rank", [1, 2, 5, 11])
@pytest.mark.parametrize("least", [1, 0.1, 1e-3, 1e-6])
def test_polar_factors(rank, least, cpu_level, threads, rng):
    lengths = rank + np.r_[0, rng.integers(150, size=20)]
    pairs = [with_spectrum(rng, rows, np.geomspace(1, least, rank)) for rows in lengths]
    tall = np.vstack([matrix * 10.0 ** rng.integers(-200, 200) for matrix, _ in pairs])
    found, singular = _core.polar_slices(tall, lengths.cumsum(), threads)
    assert not singular
    np.testing.assert_allclose(found, np.vstack([polar for _, polar in pairs]), atol=1e-8)


def test_singular_slices_get_orthonormal_columns_too(rng):
    slices = [np.zeros((4, 3)), np.ones((5, 3)), rng.normal(size=(6, 3)) * [1, 0, 1]]
    slices.append(with_spectrum(rng, 7, [1, 1e-9, 0])[0])
    layout = Layout(np.array([4, 5, 6, 7]))
    for matrix, polar in zip(slices, layout.split(layout.polar(np.vstack(slices))), strict=True):
        np.testing.assert_allclose(polar.T @ polar, np.eye(3), atol=1e-12)
        assert np.vdot(polar, matrix) == pytest.approx(np.linalg.norm(matrix, "nuc"), rel=1e-9)


def test_each_slice_times_its_own_matrix(cpu_level, threads, rng):
    layout = Layout(rng.integers(1, 90, 100))
    tall, squares = rng.normal(size=(layout.ends[-1], 7)), rng.normal(size=(100, 7, 7))
    found = _core.multiply_slices(tall, layout.ends, squares.reshape(-1, 7), threads)
    np.testing.assert_allclose(found, np.einsum("ir,irs->is", tall, squares[layout.owners]))


def test_a_chain_of_products(cpu_level, rng):
    x, a, c = rng.normal(size=(3, 1, 5, 7)), rng.normal(size=(9, 3)), rng.normal(size=(5, 2))
    found = _core.small_chain(x, [a, None, c.T])
    np.testing.assert_allclose(found, np.einsum("ijkl,ai,kc->ajcl", x, a, c))
    with pytest.raises(ValueError, match="does not match"):
        _core.small_chain(x, [c])


def test_the_best_non_negative_core(cpu_level, rng):
    roots = [rng.normal(size=(3 * side, side)) / side**0.5 for side in (3, 5)]
    (first, a), (last, b) = (np.linalg.eigh(root.T @ root) for root in roots)
    design, core = np.kron(np.kron(roots[0], np.eye(2)), roots[1]), rng.random((3, 2, 5))
    target = rng.normal(size=len(design))
    descent = design.T @ (target - design @ core.ravel())
    divisors = np.einsum("i,j,k", first, np.ones(2), last) + 9
    found = _core.nonnegative_core(core, descent, [a, None, b], divisors, 9.0, 500)
    np.testing.assert_allclose(found, nnls(design, target)[0].reshape(core.shape), atol=1e-9)
