"""The kernels for observed entries, against plain NumPy."""

import math

import numpy as np
import pytest
from scipy.optimize import nnls

import tensketch as ts
from tensketch import _core
from tensketch._numerics.row_solves import RowPenalty
from tensketch._runtime.threads import load_blas, using_threads
from tensketch._sources.memory.observed import Observations
from tensketch._sources.memory.observed_rows import CpRows


def entries(rng, shape, count):
    """Skewed, so that some slices are long and some are empty."""
    ids = [(side * rng.random(count) ** 3).astype(np.uint32) for side in shape]
    return ids, rng.standard_normal(count)


def plain_rows(design, values, ids, slices, ridge):
    rows = np.zeros((slices, design.shape[1]))
    for i in np.unique(ids):
        h = design[ids == i]
        rows[i] = np.linalg.solve(h.T @ h + np.diag(ridge), h.T @ values[ids == i])
    return rows


def cp_design(factors, ids, mode):
    return math.prod(f[ids[m]].astype(float) for m, f in enumerate(factors) if m != mode)


@pytest.mark.parametrize(
    ("shape", "rank", "count"), [((2, 301), 1, 700), ((7, 41, 17), 19, 30011), ((5,) * 6, 8, 900)]
)
def test_cp_rows(shape, rank, count, rng, cpu_level, dtype, threads):
    ids, values = entries(rng, shape, count)
    factors = [rng.standard_normal((side, rank)).astype(dtype) for side in shape]
    weights, ridge, keep = rng.random(rank), 1 + rng.random(rank), rng.random(count) < 0.9
    tol = 2e-3 if dtype == np.float32 else 1e-9
    found = _core.predict_cp(ids, factors, weights, threads)
    np.testing.assert_allclose(found, cp_design(factors, ids, None) @ weights, atol=tol)
    # Summing over processes takes another path, and two equal shares double every sum.
    for mode, sum_over, shares in [(0, None, 1), (1, None, 1), (1, lambda sums: 2 * sums, 2)]:
        lists = _core.SliceLists(ids, shape, values.astype(dtype), keep, mode, 0.5, threads)
        penalty = (False, ridge * shares, np.zeros(rank))
        unit, squares, sums, explained, _ = _core.solve_cp_slices(
            lists, factors, weights, penalty, 0, 1.3, None, sum_over, threads, None
        )
        design, x, own = cp_design(factors, ids, mode)[keep], values[keep] / 2, ids[mode][keep]
        rows = 1.3 * plain_rows(design, x, own, shape[mode], ridge) - 0.3 * factors[mode] * weights
        rows[np.bincount(own, minlength=shape[mode]) == 0] = 0
        np.testing.assert_allclose(unit * np.sqrt(squares), rows, atol=tol)
        np.testing.assert_allclose(sums, np.abs(rows).sum(axis=0), rtol=tol)
        residual = x - np.einsum("er,er->e", design, rows[own])
        assert explained / shares == pytest.approx(x @ x - residual @ residual, rel=tol)


@pytest.mark.parametrize("rounds", [0, 300])
def test_rows_with_signs_and_l1(rounds, rng, cpu_level, dtype):
    shape, rank = (11, 9, 8), 5
    ids, values = entries(rng, shape, 2000)
    factors = [rng.standard_normal((side, rank)).astype(dtype) for side in shape]
    lists, design = (
        _core.SliceLists(ids, shape, values, None, 0, 1.0, 1),
        cp_design(factors, ids, 0),
    )

    def solved(nonnegative, l1):
        penalty = (nonnegative, np.zeros(rank), np.full(rank, l1))
        found = _core.solve_cp_slices(
            lists, factors, np.ones(rank), penalty, rounds, 1.0, None, None, 1, None
        )
        return found[0] * np.sqrt(found[1])

    for i, (signed, sparse) in enumerate(zip(solved(True, 0.0), solved(False, 6.0), strict=True)):
        h, x = design[ids[0] == i], values[ids[0] == i]
        np.testing.assert_allclose(signed, nnls(h, x)[0], atol=1e-4)
        slopes = h.T @ (x - h @ sparse)
        np.testing.assert_allclose(slopes[sparse != 0], 6 * np.sign(sparse[sparse != 0]), atol=2e-2)
        assert np.abs(slopes).max() < 6.02


def test_a_slice_with_too_few_observations_gets_the_shortest_row(rng, cpu_level):
    ids = [np.zeros(2, np.uint32), np.arange(2, dtype=np.uint32)]
    factors, values = [np.ones((1, 5)), rng.standard_normal((2, 5))], np.array([1.0, 2.0])
    lists = _core.SliceLists(ids, (1, 2), values, None, 0, 1.0, 1)
    found = _core.solve_cp_slices(
        lists, factors, np.ones(5), RowPenalty.none(5), 0, 1, None, None, 1, None
    )
    np.testing.assert_allclose(
        found[0][0] * found[1] ** 0.5, np.linalg.pinv(factors[1]) @ values, atol=1e-2
    )


def test_the_gaps_give_the_rows_that_the_observations_do(
    rng, cpu_level, dtype, threads, monkeypatch
):
    array = rng.standard_normal((13, 3, 17))
    array[rng.random(array.shape) < 0.1] = array[4] = np.nan
    factors = [rng.standard_normal((side, 5)).astype(dtype) for side in array.shape]
    x, penalty = ts.Observed.from_array(array), RowPenalty(False, np.ones(5), np.zeros(5))
    with using_threads(threads):
        direct = CpRows(Observations(x))
        monkeypatch.setattr("tensketch._sources.memory.tuning.Gaps.least_cells", 1)
        source = Observations(x)
        monkeypatch.setattr(source, "lists", None)  # so that it can only read the gaps
        for mode in range(3):
            pair = (
                rows.solve(np.ones(5), factors, mode, penalty) for rows in (direct, CpRows(source))
            )
            for one, other in zip(*pair, strict=True):
                np.testing.assert_allclose(one, other, rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize("ranks", [(3, 5, 9), (None, 2, 3), (2, None, 5), (None, None, 1)])
def test_tucker_rows_and_gradient(ranks, rng, cpu_level, threads):
    shape = (4, 7, 23)
    ids, values = entries(rng, shape, 20011)
    factors = [r and rng.standard_normal((side, r)) for side, r in zip(shape, ranks, strict=True)]
    rows = [(np.eye(n) if f is None else f)[i] for f, n, i in zip(factors, shape, ids, strict=True)]
    core = rng.standard_normal([row.shape[1] for row in rows])
    design = np.einsum("ea,ebc->eabc", rows[0], rows[1][:, :, None] * rows[2][:, None])
    residual = 0.5 * values - np.tensordot(design, core, 3)
    for modes in ([0, 1, 2], [1, 0, 2]):
        matrix = core.transpose(modes).reshape(-1, ranks[2])
        lists = _core.SliceLists(ids, shape, values, None, modes[0], 1.0, threads)
        squares, gradient = _core.core_gradient(lists, matrix, modes, factors, 0.5, threads)
        assert squares == pytest.approx(residual @ residual)
        expected = np.tensordot(residual, design, 1).transpose(modes).reshape(matrix.shape)
        np.testing.assert_allclose(gradient, expected, atol=1e-6)

    lists, ridge = _core.SliceLists(ids, shape, values, None, 2, 1.0, threads), np.ones(ranks[2])
    found = _core.solve_tucker_slices(lists, matrix, modes, factors, ridge, 0, 1.0, None, threads)
    design = np.einsum("ea,eb,abc->ec", rows[0], rows[1], core, optimize=True)
    np.testing.assert_allclose(found, plain_rows(design, values, ids[2], 23, ridge), atol=1e-8)


def test_an_id_out_of_range_is_refused():
    ids = [np.array([0, 3], np.uint32)] * 2
    with pytest.raises(ValueError, match="out of range"):
        _core.SliceLists(ids, (4, 3), np.ones(2), None, 0, 1.0, 1)
    with pytest.raises(ValueError, match="out of range"):
        _core.predict_cp(ids, [np.ones((3, 1))] * 2, np.ones(1), 1)


@pytest.mark.parametrize("rank", [1, 11])
def test_cp_rows_are_drawn_from_their_posterior(rank, rng, cpu_level, dtype, threads):
    shape = 37, 9, 8
    ids, values = entries(rng, shape, 900)
    factors = [rng.standard_normal((side, rank)).astype(dtype) for side in shape]
    root, pull, noise = (rng.standard_normal((rows, rank)) for rows in (2 * rank, 1, shape[0]))
    lists = _core.SliceLists(ids, shape, values, None, 0, 1.0, threads)
    options = RowPenalty.none(rank), 0, 1.0, None, None, threads
    posterior = np.vstack([root.T @ root, pull]), noise
    unit, squares, *_ = _core.solve_cp_slices(lists, factors, np.ones(rank), *options, posterior)
    design = cp_design(factors, ids, 0)
    for i in np.unique(ids[0]):
        h, x = design[ids[0] == i], values[ids[0] == i]
        lower = np.linalg.cholesky(h.T @ h + root.T @ root)
        row = np.linalg.solve(lower.T, np.linalg.solve(lower, h.T @ x + pull[0]) + noise[i])
        np.testing.assert_allclose(unit[i] * np.sqrt(squares), row, atol=1e-3)


@pytest.mark.parametrize("shape", [(3, 7), (2, 5, 9), (3, 41, 331)])
def test_the_gaps_of_an_array_are_filled_by_least_squares(shape, threads, rng):
    load_blas()
    x, is_gap = rng.normal(size=shape).astype(np.float32), rng.random(shape) < 0.4
    roots = {mode: rng.normal(size=(n, 2 * n)) / n**0.5 for mode, n in enumerate(shape)}
    weights, filled = {m: (r @ r.T).astype(np.float32) for m, r in roots.items()}, x.copy()
    _core.fill_gaps(filled, is_gap, weights, 20, threads)
    slope = sum(np.moveaxis(np.tensordot(q, filled, (1, m)), 0, m) for m, q in weights.items())
    assert np.array_equal(filled[~is_gap], x[~is_gap])
    assert abs(slope[is_gap]).max() < 1e-3
