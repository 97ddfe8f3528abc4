import math

import numpy as np
import pytest
import scipy.optimize

from tensketch import _core
from tensketch._numerics.entries import grouped


def random_entries(rng, shape, count):
    ids = [rng.integers(side, size=count).astype(np.uint32) for side in shape]
    ids[0].sort()  # long runs take a path of their own
    return ids, rng.poisson(2.0, count) * rng.random(count)


@pytest.mark.parametrize(
    ("shape", "rank", "count"),
    [
        ((7, 9001), 3, 70_001),
        ((61, 2, 59), 17, 40_003),
        ((2, 3, 1, 5, 4, 7), 41, 131),
        ((3, 2), 8, 0),
    ],
)
def test_shares(shape, rank, count, cpu_level, dtype, threads, rng):
    ids, values = random_entries(rng, shape, count)
    weights, *factors = (
        rng.random(size).astype(dtype) for size in [rank, *((n, rank) for n in shape)]
    )
    values, tolerance = values.astype(dtype), 300 * float(np.finfo(dtype).eps)
    terms = math.prod(
        (f[i] for f, i in zip(factors, ids, strict=True)), start=weights.astype(float)
    )
    x, m = values.astype(float) / 2, terms.sum(axis=1)

    def by_slice(shares, mode):
        return np.transpose([np.bincount(ids[mode], column, shape[mode]) for column in shares.T])

    modes = list(range(len(shape)))
    found, sums = _core.sum_responsibilities(ids, values, 0.5, weights, factors, modes, threads)
    for mode in modes:
        np.testing.assert_allclose(found[mode], by_slice(terms * (x / m)[:, None], mode), tolerance)
    assert sums[0] == pytest.approx(x @ np.log(m), abs=tolerance * x.sum())
    assert sums[1:] == pytest.approx([x @ m, m.sum(), (x - m) @ (x - m)], rel=tolerance)
    (rates,), _ = _core.sum_responsibilities(ids, None, 1.0, weights, factors, [1], threads)
    np.testing.assert_allclose(rates, by_slice(terms, 1), tolerance)


@pytest.mark.parametrize(("rows", "rank"), [(1, 1), (9001, 11), (131, 37)])
def test_steps(rows, rank, cpu_level, dtype, threads, rng):
    counts, last = rng.random((2, rows, rank)).astype(dtype)
    scales, least = (rng.random((2, rank)) * [[2], [0.1]]).astype(dtype)
    fitted, ahead, sums = _core.step_counts(counts, scales, least, last, 0.7, threads)
    expected = np.maximum(counts * scales, least)
    ratios = np.clip(expected / np.maximum(last, least), 1 / 4, 4)
    growth = np.where(ratios > 1, 1 + 0.7 * (ratios - 1), 1 / (1 + 0.7 * (1 / ratios - 1)))
    tolerance = 100 * np.finfo(dtype).eps
    np.testing.assert_allclose(fitted, expected, tolerance)
    np.testing.assert_allclose(ahead, np.maximum(expected * growth, least), tolerance)
    np.testing.assert_allclose(sums, list(map(math.fsum, ahead.T)), tolerance)


@pytest.mark.parametrize("has_gaps", [False, True])
@pytest.mark.parametrize(("rank", "count"), [(1, 50), (5, 3001), (13, 70)])
def test_rows_are_the_likeliest(rank, count, has_gaps, threads, rng):
    (own, *ids), values = random_entries(rng, (11, 9, 14), count)
    factors = [rng.gamma(0.3, size=(side, rank)) for side in (9, 14)]
    exposure = np.zeros(0) if has_gaps else factors[0].sum(axis=0) * factors[1].sum(axis=0)
    rows = _core.solve_count_rows(grouped(own, count, 12), ids, factors, values, exposure, threads)
    assert rows.min() >= 0
    assert not rows[11].any()
    for number, row in enumerate(rows[:4]):
        h, x = (factors[0][ids[0]] * factors[1][ids[1]])[own == number], values[own == number]
        total = h.sum(axis=0) if has_gaps else exposure

        def loss(a, h=h, x=x, total=total):
            rates = np.maximum(h @ a, 1e-300)
            return total @ a - x @ np.log(rates), total - (x / rates) @ h

        best = scipy.optimize.minimize(loss, np.ones(rank), jac=True, bounds=[(1e-12, None)] * rank)
        assert loss(row)[0] <= best.fun + 1e-9 * x.sum()
