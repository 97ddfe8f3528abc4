"""The passes over the cores of trains, and the sums of sketches, against NumPy."""

import numpy as np
import pytest
import scipy.linalg

from plain import assert_close
from tensketch import _core

precisions = pytest.mark.parametrize("dtype", [np.float32, np.float64])
teams = pytest.mark.parametrize("threads", [1, 3])


@precisions
@teams
def test_sums_and_products_of_cores(cpu_level, dtype, threads, rng):
    a, b = (rng.standard_normal((1301, *bonds)).astype(dtype) for bonds in ((5, 17), (3, 2)))
    joined = _core.join_cores([a, b], False, False, threads)
    product = _core.multiply_cores(a, b, threads)
    assert joined.dtype == product.dtype == dtype
    for i in 0, 700, 1300:
        np.testing.assert_array_equal(joined[i], scipy.linalg.block_diag(a[i], b[i]))
        np.testing.assert_array_equal(product[i], np.kron(a[i], b[i]))
    firsts = [a[:, :1], b[:, :1]]
    np.testing.assert_array_equal(_core.join_cores(firsts, True, False, 1), np.dstack(firsts))
    total, exponent = _core.sum_slices(a, threads)
    assert_close(np.ldexp(total[0], exponent), a.sum(axis=0, dtype=float))
    with pytest.raises(ValueError, match="do not match"):
        _core.join_cores([a, b], True, False, 1)


def test_a_sum_of_slices_does_not_overflow():
    total, exponent = _core.sum_slices(np.full((8, 1, 3), 2.0**1023), 1)
    assert np.ldexp(total, exponent - 1026).tolist() == [[[1, 1, 1]]]


@precisions
@teams
@pytest.mark.parametrize("spread", [0, 30, 700])
def test_rescaling_keeps_the_numbers(dtype, threads, spread, rng):
    core = rng.standard_normal((2001, 3, 4, 5)).astype(dtype)
    core[..., 2] = 0
    below = [rng.integers(-spread, spread + 1, size) for size in (3, 4)]
    scaled, tops = _core.rescaled(core, below, 100, threads)
    shifts = (np.add.outer(*below)[..., None] - tops).clip(-5000, 5000)
    np.testing.assert_array_equal(scaled, np.ldexp(core.astype(float), shifts))
    assert np.frexp(np.abs(scaled).max(axis=(0, 1, 2)))[1].tolist() == [0] * 5


def test_a_moderate_core_stays_as_it_is(rng):
    core = rng.random((3, 2, 4))
    same, tops = _core.rescaled(core, [np.full(2, 5000)], 100, 1)
    assert same is core
    assert tops.tolist() == [5000] * 4


@teams
@pytest.mark.parametrize(("side", "rows", "right"), [(1, 1, 1), (301, 7, 3), (45, 333, 29)])
def test_the_sketch_of_a_core(cpu_level, threads, side, rows, right, rng):
    core, below, size = rng.random((side, 11, right)), rng.random((rows, 11)), 211
    (a, b), (s, t) = ([rng.integers(top, size=n) for n in (side, rows)] for top in (size, 2))
    expected, signs = np.zeros((size, right)), np.outer(1 - 2 * s, 1 - 2 * t)
    np.add.at(expected, np.add.outer(a, b) % size, signs[..., None] * (below @ core))
    own, cells = (a + (s << 31)).astype(np.uint32), (b + (t << 31)).astype(np.uint32)
    assert_close(_core.sketch_core(core, own, below, cells, size, threads), expected)
    with pytest.raises(ValueError, match="out of range"):
        _core.sketch_core(core, own + np.uint32(size), below, cells, size, threads)


@teams
@pytest.mark.parametrize("in_place", [False, True])
def test_weighted_sums_show_an_overflow(threads, in_place, rng):
    x, y = rng.standard_normal((2, 301, 333))
    (total,), is_finite = _core.weighted_sums(2, [x], -3, [y.copy()], in_place, threads)
    assert is_finite
    assert_close(total, 2 * x - 3 * y)
    x[-1, -1] = 1e308
    assert not _core.weighted_sums(2, [x], -3, [y], in_place, threads)[1]
