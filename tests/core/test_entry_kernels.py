import numpy as np
import pytest
from numpy.lib.stride_tricks import sliding_window_view

from plain import assert_close, random_sparse, random_tree, tree_dense
from tensketch import _core
from tensketch._numerics.entries import (
    Axis,
    Band,
    Vectors,
    add_to_rows,
    grouped,
    multiply_by_slices,
    numbered_pairs,
    sum_outer_products,
    summed_rows,
)
from tensketch._runtime.random import Random
from tensketch._runtime.threads import using_threads
from tensketch._sources.adapt import as_source


@pytest.mark.parametrize(("slices", "widths"), [(1, (3, 5, 2)), (7, (19, 33)), (9001, (1,))])
def test_passes_over_entries(slices, widths, cpu_level, dtype, threads, rng):
    count = 5003
    ids, values = rng.integers(slices, size=count) // 2, rng.standard_normal(count)
    vectors, products = [], np.ones((count, 1))
    for number, width in enumerate(widths):
        table = rng.standard_normal((count if number == 1 else 11, width)).astype(dtype)
        rows, signs = rng.integers(11, size=count), rng.integers(2, size=count)
        vectors.append(
            Vectors(table, None if number == 1 else (rows + (signs << 31)).astype(np.uint32))
        )
        plain = table if number == 1 else table[rows] * (1 - 2 * signs[:, None])
        products = (products[:, :, None] * plain[:, None]).reshape(count, -1)
    core = rng.standard_normal((slices, *widths, 7)).astype(dtype)
    with using_threads(threads):
        groups = grouped(ids, count, slices)
        sums = sum_outer_products(groups, values, 0.5, vectors)
        found = multiply_by_slices(groups, vectors, core).table
    expected = np.zeros((slices, products.shape[1]))
    np.add.at(expected, ids, products * values[:, None] / 2)
    assert (sums.dtype, found.dtype) == (dtype, dtype)
    assert_close(sums, expected.reshape(slices, *widths), dtype)
    assert_close(found, np.einsum("ek,ekc->ec", products, core.reshape(slices, -1, 7)[ids]), dtype)


def signed(rng, bound, count):
    buckets, flips = rng.integers(bound, size=count), rng.integers(2, size=count)
    return (buckets + (flips << 31)).astype(np.uint32), buckets, 1 - 2 * flips


def test_pairs_of_overlapping_rows(cpu_level, dtype, threads, rng):
    table = sliding_window_view(rng.standard_normal(40).astype(dtype), 13)
    (first, a, a_signs), (second, b, b_signs) = (signed(rng, len(table), 1001) for _ in range(2))
    values = rng.standard_normal(1001)
    with using_threads(threads):
        vectors = [Vectors(table, first, second), Vectors(table, second)]
        (found,) = sum_outer_products(grouped(None, 1001, 1), values, 1.0, vectors)
    right = table[b] * b_signs[:, None]
    assert_close(found, (table[a] * a_signs[:, None] + right).T * values @ right, dtype)


@pytest.mark.parametrize(("span", "starts"), [(1, [0]), (19, [0]), (5, [0, 4, 9])])
def test_rows_of_a_band_are_added(span, starts, dtype, threads, rng):
    count, width = 70_001, starts[-1] + span
    table = sliding_window_view(rng.standard_normal(30 + span), span)
    matrix = np.zeros((31, width))
    for row, start in enumerate(np.repeat(starts, [11, 10, 10] if starts[1:] else 31)):
        matrix[row, start : start + span] = table[row]
    (cells, rows, signs), *axes = (signed(rng, bound, count) for bound in (31, 7, 23))
    values, band = rng.standard_normal(count).astype(dtype), Band(table, np.uint32(starts), width)
    found, expected = np.ones((2, 7, 40, width))
    with using_threads(threads):
        add_to_rows(
            found, values, 0.5, [Axis(axes[0][0], 0, 7), Axis(axes[1][0], 17, 40)], band, cells
        )
    weights = values * signs * axes[0][2] * axes[1][2] / 2
    np.add.at(expected, (axes[0][1], 17 + axes[1][1]), matrix[rows] * weights[:, None])
    assert_close(found, expected)
    assert_close(band.signed_rows(cells), matrix[rows] * signs[:, None])
    with pytest.raises(ValueError, match="out of range"):
        add_to_rows(
            found, values, 1, [Axis(axes[0][0], 0, 7), Axis(axes[1][0], 18, 40)], band, cells
        )


def test_an_axis_moves_and_weighs_its_buckets(dtype, threads, rng):
    (cells, buckets, signs), (rows, chosen, more) = (signed(rng, n, 70_001) for n in (50, 9))
    moves = rng.integers(37, size=50, dtype=np.uint32), rng.standard_normal(50)
    values, table = rng.standard_normal(70_001).astype(dtype), rng.standard_normal((9, 5))
    found, expected = np.zeros((2, 37, 5))
    with using_threads(threads):
        add_to_rows(found, values, 1, [Axis(cells, 0, 37, *moves)], Band.dense(table), rows)
    weights = values * signs * more * moves[1][buckets]
    np.add.at(expected, moves[0][buckets], table[chosen] * weights[:, None])
    assert_close(found, expected)
    with pytest.raises(ValueError, match="out of range"):
        add_to_rows(found, values, 1, [Axis(cells + 1, 0, 37, *moves)], Band.dense(table), rows)


@pytest.mark.parametrize(("places", "width"), [(3, 11), (20_001, 3), (20_001, 17)])
def test_rows_are_summed(places, width, cpu_level, dtype, threads, rng):
    ids, rows = rng.integers([[places], [50]], size=(2, 70_001), dtype=np.uint32)
    table, values = rng.standard_normal((50, width)).astype(dtype), rng.standard_normal(70_001)
    with using_threads(threads):
        found = summed_rows(ids, places, Vectors(table, rows), values, 0.5)
    expected = [np.bincount(ids, column[rows] * values / 2, places) for column in table.T]
    assert found.dtype == dtype
    assert_close(found, np.transpose(expected), dtype)


@pytest.mark.parametrize("bounds", [(1, 9), (301, 200), (7, 200_000)])
def test_distinct_pairs_are_numbered(bounds, threads, rng):
    first, second = (rng.integers(bound, size=70_001, dtype=np.uint32) for bound in bounds)
    with using_threads(threads):
        numbers, firsts, seconds = numbered_pairs(first, bounds[0], second, bounds[1])
    np.testing.assert_equal((firsts[numbers], seconds[numbers]), (first, second))
    assert len(firsts) == len(np.unique(first.astype(int) * bounds[1] + second))
    assert (np.diff(firsts.astype(int)) >= 0).all()


def test_hashed_differences(cpu_level, threads, rng):
    totals, parts = rng.integers(2**32, size=(2, 70_001), dtype=np.uint32)
    expected = Random(3, 4).signed_buckets((totals.astype(int) - parts) % 2**30, 1001)
    np.testing.assert_equal(_core.hash_differences(3, 4, 1001, totals, parts, threads), expected)


def test_chained_cells(threads, rng):
    cells = rng.integers(13, size=(2, 70_001)) + (rng.integers(2, size=(2, 70_001)) << 31)
    tables = rng.integers(101, size=(2, 13)) + (rng.integers(2, size=(2, 13)) << 31)
    found = _core.chain_cells(
        list(cells.astype(np.uint32)), list(tables.astype(np.uint32)), 101, threads
    )
    looked_up = np.take_along_axis(tables, cells % 2**31, axis=1)
    np.testing.assert_equal(found % 2**31, (looked_up % 2**31).sum(axis=0) % 101)
    np.testing.assert_equal(found >> 31, ((looked_up >> 31) + (cells >> 31)).sum(axis=0) % 2)


def test_rows_out_of_range_are_refused():
    rows = np.array([0, 5], np.uint32)
    with pytest.raises(ValueError, match="out of range"):
        grouped(rows, 2, 5)
    with pytest.raises(ValueError, match="out of range"):
        sum_outer_products(grouped(None, 2, 1), np.ones(2), 1.0, [Vectors(np.ones((5, 2)), rows)])
    with pytest.raises(ValueError, match="out of range"):
        _core.chain_cells([rows], [rows], 9, 1)


@pytest.mark.parametrize("structure", ["train", "balanced", {2: (0, {4: (3,)}, 1)}])
@pytest.mark.parametrize("count", [30, 900])
def test_environments_as_the_cores_change(structure, count, form, rng):
    shape = (7, 4, 5, 3, 6)
    dense = random_sparse(rng, shape, count).to_dense()
    dense[tuple(np.arange(7) % side for side in shape)] = 1  # no slice is empty
    source, model = as_source(form(dense)), random_tree(rng, shape, structure, 2)
    tree, cores = model._form
    for node in rng.integers(len(cores), size=20):
        found = source.environment(tree, cores, node)
        cores[node] = rng.standard_normal(cores[node].shape)
        expected = np.vdot(dense, tree_dense(model)) * source.scale
        assert np.vdot(found, cores[node]) == pytest.approx(expected, rel=1e-10)
        other = rng.integers(len(cores))
        cores[other] = cores[other] + (rng.random() < 0.3)
