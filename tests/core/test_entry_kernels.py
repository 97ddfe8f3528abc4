import numpy as np
import pytest

from plain import assert_close, random_sparse, random_tree, tree_dense
from tensketch import _core
from tensketch._numerics.entries import Vectors, grouped, multiply_by_slices, sum_outer_products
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
def test_environments_as_the_cores_change(structure, form, rng):
    shape = (7, 4, 5, 3, 6)
    dense = random_sparse(rng, shape, 900).to_dense()
    source, model = as_source(form(dense)), random_tree(rng, shape, structure, 2)
    tree, cores = model._form
    for node in rng.integers(len(cores), size=20):
        found = source.environment(tree, cores, node)
        cores[node] = rng.standard_normal(cores[node].shape)
        expected = np.vdot(dense, tree_dense(model)) * source.scale
        assert np.vdot(found, cores[node]) == pytest.approx(expected, rel=1e-10)
        other = rng.integers(len(cores))
        cores[other] = cores[other] + (rng.random() < 0.3)
