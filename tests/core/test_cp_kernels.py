import numpy as np
import pytest
import scipy.optimize

import tensketch as ts
from plain import assert_close, mttkrp, random_sparse
from tensketch import _core
from tensketch._numerics.row_solves import RowPenalty, exact_rows, solve_factor
from tensketch._runtime.threads import using_threads
from tensketch._sources.adapt import as_source


@pytest.mark.parametrize(
    ("shape", "rank"),
    [
        ((301, 703), 5),
        ((61, 43, 59), 71),
        ((2, 13, 1, 11, 521), 17),
        ((3, 5, 2, 3, 1, 3, 2, 5, 3, 2, 7), 9),
        ((853, 1, 859), 33),
    ],
)
def test_sparse_mttkrp(shape, rank, cpu_level, dtype, thread_counts, rng):
    x = random_sparse(rng, shape, 60_007, dtype)
    factors = [rng.standard_normal((side, rank)).astype(dtype) for side in shape]
    levels = rng.permutation(len(shape)).tolist()
    dense = x.to_dense()
    expected = [mttkrp(dense, factors, mode) / 2 for mode in levels]
    for threads in thread_counts:
        paths = _core.CsfPaths(_core.Csf(x._coo, levels, threads), threads)
        for level, product in enumerate(expected):
            found = _core.mttkrp(paths, [factors[m] for m in levels], level, 0.5, threads)
            assert found.dtype == dtype
            assert_close(found, product, dtype)
            assert_close(_core.mttkrp(x._coo, factors, levels[level], 0.5, threads), product, dtype)
    with pytest.raises(ValueError, match="does not match"):
        _core.mttkrp(paths, [factors[m][1:] for m in levels], 0, 1.0, threads)


@pytest.mark.parametrize("shape", [(5, 7, 3), (301, 37), (37, 53, 131), (3, 21, 19, 23)])
@pytest.mark.parametrize("kind", ["array", "blocks", "sparse blocks"])
def test_dense_and_block_mttkrp(shape, kind, cpu_level, dtype, threads, rng):
    dense = rng.integers(-9, 10, shape).astype(dtype)
    halves = [((0,) * len(shape), dense[:2]), ((2,) + (0,) * (len(shape) - 1), dense[2:])]
    if kind == "sparse blocks":
        halves = [(at, ts.SparseTensor(np.nonzero(b), b[b != 0], b.shape)) for at, b in halves]
    factors = [rng.standard_normal((side, 7)).astype(dtype) for side in shape]
    with using_threads(threads):
        source = as_source(dense if kind == "array" else ts.Stream(shape, lambda: halves))
        for mode in [*range(len(shape))] * 2:
            expected = mttkrp(dense, factors, mode) * source.scale
            assert_close(source.mttkrp(factors, mode), expected, dtype)
            factors[mode] = factors[mode] + 1


@pytest.mark.parametrize(("rows", "rank"), [(1, 1), (131, 7), (4099, 35)])
def test_relaxed_least_squares_step(rows, rank, cpu_level, dtype, threads, rng):
    design = rng.standard_normal((9 * rank, rank))
    product, old = rng.standard_normal((2, rows, rank)).astype(dtype)
    normal, (scales, unit) = design.T @ design, rng.random((2, rank)) + 0.5
    with using_threads(threads):
        found = solve_factor(product, normal, old, scales, unit, RowPenalty.none(rank), 1.5)
    expected = 1.5 * product @ np.linalg.inv(normal) / unit - 0.5 * old * scales
    assert_close(found.factor, expected, dtype)
    assert_close(found.gram, expected.T @ expected, dtype)
    assert_close(found.inner, np.sum(expected * product, axis=0), dtype)


def test_hals_converges_to_non_negative_least_squares(cpu_level, dtype, threads, rng):
    design, targets = rng.standard_normal((40, 5)), rng.standard_normal((131, 40))
    product, unit = (targets @ design).astype(dtype), rng.random(5) + 0.5
    with using_threads(threads):
        found = solve_factor(
            product,
            design.T @ design,
            0 * product,
            unit,
            unit,
            RowPenalty.none(5, True),
            rounds=100,
        )
    expected = np.array([scipy.optimize.nnls(design, target)[0] for target in targets])
    assert_close(found.factor * unit, expected, dtype)


@pytest.mark.parametrize("nonnegative", [False, True])
def test_hals_converges_to_the_penalised_rows(nonnegative, cpu_level, dtype, threads, rng):
    design, targets = rng.standard_normal((40, 7)), rng.standard_normal((131, 40))
    product, unit = (targets @ design).astype(dtype), rng.random(7) + 0.5
    normal, penalty = design.T @ design, RowPenalty(nonnegative, *5 * rng.random((2, 7)))
    with using_threads(threads):
        found = solve_factor(product, normal, 0 * product, unit, unit, penalty, rounds=100)
        expected = exact_rows(product, normal, penalty)
    assert 0.1 < np.mean(expected == 0) < 0.9
    assert_close(found.factor * unit, expected, dtype)


def test_a_busy_leaf_is_summed_closely_in_float32(threads):
    side, values = 700, np.full(700 * 700, 0.1)
    coords = [*np.indices((side, side)).reshape(2, -1), np.zeros(len(values), int)]
    coo = _core.Coo(coords, values, [side, side, 1], threads)
    paths = _core.CsfPaths(_core.Csf(coo, [0, 1, 2], threads), threads)
    factors = [np.ones((len(slices), 2), np.float32) for slices in coo.slices]
    found = _core.mttkrp(paths, factors, 2, 1.0, threads)
    np.testing.assert_allclose(found, values.sum(), rtol=1e-4)  # one running sum is off by 3e-3
