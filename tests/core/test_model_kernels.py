"""The core's rebuilding of models and its passes over their cells, against plain NumPy."""

import numpy as np
import pytest
from scipy import stats

import tensketch as ts
from tensketch import _core


def assert_near(found, expected, dtype=np.float64):
    assert found.shape == expected.shape
    reach = 200 * np.finfo(dtype).eps * np.abs(expected).max(initial=0)
    np.testing.assert_allclose(found, expected, rtol=0, atol=reach)


# Each array's modes (i, j, k, l) and bonds. `_` is an axis of length 1.
NETWORKS = ["ia,jb,kc,abc", "jb,ibk", "ia,kc,ajcl", "ia,jab,kbc,lc_", "ka,ib,_abc,ld,jcd_", "la,ia"]


def network(spec, sides, rng, dtype):
    modes = sorted(set(spec) & set("ijkl"))
    sizes = dict(zip("abcd_", (3, 9, 1, 17, 1), strict=True)) | dict(
        zip(modes, sides, strict=False)
    )
    arrays = [rng.standard_normal([sizes[c] for c in own]).astype(dtype) for own in spec.split(",")]
    numbers = {c: n for n, c in enumerate(modes)} | {c: -2 - n for n, c in enumerate("abcd")}
    labels = tuple(numbers.get(c, -1) for c in spec.replace(",", ""))
    exact = [array.astype(np.float64) for array in arrays]
    plain = np.einsum(f"{spec.replace('_', 'z')}->{''.join(modes)}", *exact, optimize=True)
    return arrays, labels, plain


@pytest.mark.parametrize("spec", NETWORKS)
def test_blocks_of_networks(spec, cpu_level, dtype, rng):
    for sides in (37, 5, 203, 2), (1, 4001, 1, 1), (1, 1, 1, 1), (3, 0, 2, 2), (1, 2, 1, 700):
        arrays, labels, plain = network(spec, sides, rng, dtype)
        for given, threads in (arrays, 3), (list(map(np.asfortranarray, arrays)), 1):
            block, has_left_range = _core.network_block(given, labels, threads)
            assert block.dtype == dtype
            assert not has_left_range
            assert_near(block, plain, dtype)


@pytest.mark.parametrize("spec", NETWORKS)
def test_cells_and_norms_of_networks(spec, cpu_level, rng):
    arrays, labels, plain = network(spec, (41, 30, 23, 5), rng, np.float64)
    for count, threads in (0, 1), (1, 1), (9, 2), (101, 1), (20_001, 3):
        coords = np.array([rng.integers(side, size=count) for side in plain.shape])
        for exponent in None, 3:
            found = _core.network_cells(arrays, labels, coords, exponent, threads)[0]
            np.testing.assert_allclose(
                found / 2 ** (exponent or 0), plain[tuple(coords)], atol=1e-11
            )
    assert _core.network_norm(arrays, labels, threads) == pytest.approx(
        np.linalg.norm(plain), 1e-13
    )
    for index in -1, plain.shape[0]:
        coords[0, -1] = index
        with pytest.raises(ValueError, match="out of range"):
            _core.network_cells(arrays, labels, coords, None, threads)


@pytest.mark.parametrize("gap", [1e-1, 1e-4, 1e-9])
def test_the_norm_of_terms_that_cancel_keeps_its_digits(gap, rng):
    shapes = (1, 5, 3), (3, 6, 3), (3, 7, 3), (3, 4, 1)
    big, small = (ts.TensorTrain([rng.random(shape) for shape in shapes]) for _ in range(2))
    found = (big + gap * small - big).norm()
    assert found == pytest.approx(gap * np.linalg.norm(small.to_dense()), 1e-13 / gap)


@pytest.mark.parametrize("rank", [1, 11, 24])
def test_kruskal(rank, cpu_level, dtype, rng):
    threads = 1 + rank % 3
    for sides in (37, 5, 203), (1, 9001, 1), (1, 1, 1), (3, 0, 2), (2, 1, 700):
        weights = rng.standard_normal(2 * rank).astype(dtype)[::2]
        factors = [rng.standard_normal((2 * side, rank)).astype(dtype)[::-2] for side in sides]
        factors[0] = np.asfortranarray(factors[0])
        plain = np.einsum("r,ir,jr,kr->ijk", weights, *factors, dtype=np.float64)
        assert_near(_core.kruskal_block([weights, *factors], threads), plain, dtype)
        coords = np.indices(sides).reshape(3, -1)
        assert_near(_core.kruskal_cells([weights, *factors], coords, threads), plain.ravel())


def test_passes_over_cells(dtype, threads, rng):
    x, m = rng.standard_normal((2, 53, 71, 73)).astype(dtype)
    for axis in range(3):
        squares = np.square([np.float64(x) - m, m, x]) / 4
        plain = np.moveaxis(squares, 1 + axis, 1).sum(axis=(2, 3))
        assert_near(_core.squares_by_slice(x, m, axis, 0.5, threads), plain)
    views = [x.T, x[::-2, 3:, ::3], x[:0], x[:, 1]]
    for view, copy in zip(views, _core.copies(views, threads), strict=True):
        assert copy.flags.c_contiguous
        assert np.array_equal(view, copy)
        assert copy.dtype == dtype
    for place in 0, 77_777, x.size - 1:
        m.flat[place] = -100 - place
        assert _core.has_any_below(m, -99.0 - place, threads)
        assert not _core.has_any_below(m, -100.0 - place, threads)
    x[x > 0] = np.nan
    plain = np.where(np.isnan(x), m, x)
    assert _core.copy_known(x, m, threads)
    assert np.array_equal(m, plain)
    x.flat[-1] = -np.inf
    assert not _core.copy_known(x, m, threads)


@pytest.mark.parametrize("count", [0, 1, 40, 999, 2000])
def test_the_highest_come_first_and_ties_keep_their_order(count, dtype, rng):
    for values in rng.integers(50, size=999).astype(dtype), np.arange(999, dtype=dtype):
        expected = np.argsort(-values, kind="stable")[:count]
        np.testing.assert_array_equal(_core.highest(values, count), expected)


@pytest.mark.parametrize("shape", [(40, 5), (3, 7), (300, 1)])
def test_leverages_of_rows_beside_a_factor_that_may_lack_rank(shape, threads, rng):
    factor, rows = rng.standard_normal(shape), rng.standard_normal((9, shape[1]))
    factor[:, -1] = factor[:, 0]
    plain = np.einsum("ir,rs,is->i", rows, np.linalg.pinv(factor.T @ factor, 1e-12), rows)
    np.testing.assert_allclose(_core.leverages(rows, factor, threads), plain, 1e-9)


@pytest.mark.parametrize(("count", "rank"), [(12, 1), (40, 4), (5000, 9)])
def test_a_row_is_distant_from_hotellings_limit_on(count, rank, rng):
    usual, chance = rng.uniform(-1, 1, (count, rank)), 0.001 / count
    centred, way = usual - usual.mean(axis=0), rng.standard_normal(rank)
    limit = stats.f.isf(chance, rank, count - rank) * rank / (count - rank) * (1 + 1 / count)
    way *= np.sqrt(limit / (way @ np.linalg.solve(centred.T @ centred, way)))
    rows = usual.mean(axis=0) + np.outer([0.9999, 1.0001], way)
    # Two rows far out would hide each other, if they counted among the usual.
    factor = np.vstack([usual, 50 * rows])
    flags = _core.flag_distant(rows, factor, count - 1, chance, 0.0, 1)
    assert flags.tolist() == [False, True]
