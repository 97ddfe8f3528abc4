import numpy as np
import pytest
import scipy.sparse

import tensketch as ts
from plain import assert_close, random_sparse, unfold
from tensketch import _core
from tensketch._numerics.hashing import TensorHash, sketch_dense, sketch_sparse
from tensketch._runtime.random import Random
from tensketch._runtime.threads import using_threads

HASH = TensorHash(Random(3), 101)


def plain_sketch(dense, modes):
    """The sketch, with its buckets first, by adding one entry at a time."""
    buckets, signs = 0, 1.0
    for mode in modes:
        cells = HASH.cells(mode, np.arange(dense.shape[mode])).astype(np.int64)
        buckets = np.add.outer(buckets, cells % 2**31)
        signs = np.multiply.outer(signs, (-1.0) ** (cells >> 31))
    moved = np.moveaxis(dense, modes, range(len(modes)))
    rows = moved.reshape(buckets.size, -1) * signs.reshape(-1, 1)
    sketch = np.zeros((HASH.size, rows.shape[1]))
    np.add.at(sketch, buckets.ravel() % HASH.size, rows)
    return sketch.reshape(HASH.size, *moved.shape[len(modes) :])


def tables_for(shape, modes):
    return HASH.tables({mode: np.arange(shape[mode]) for mode in modes})


@pytest.mark.parametrize(
    ("shape", "width"), [((501, 703), 1), ((61, 43, 59), 13), ((9, 31, 17, 23), 70)]
)
def test_products_with_the_sketch_of_every_unfolding(shape, width, cpu_level, dtype, threads, rng):
    x = random_sparse(rng, shape, 100_003)
    for mode, side in enumerate(shape):
        others = [other for other in range(len(shape)) if other != mode]
        sketch, tables = 2 * plain_sketch(x.to_dense(), others), tables_for(shape, others)
        for transposed, expected in ((False, sketch.T), (True, sketch)):
            matrix = rng.standard_normal((side if transposed else 101, width)).astype(dtype)
            found = _core.sketch_times(x._coo, tables, mode, transposed, 2.0, matrix, threads)
            assert found.dtype == dtype
            assert_close(found, expected @ matrix, dtype)


@pytest.mark.parametrize(
    ("modes", "shape"),
    [(modes, (61, 3, 2503)) for modes in ([0, 1, 2], [0, 2], [1, 0], [2])] + [([1], (7, 31, 2503))],
)
def test_sketches_of_sparse_and_dense_tensors(modes, shape, cpu_level, dtype, thread_counts, rng):
    x = random_sparse(rng, shape, 100_003, dtype)
    dense, tables = x.to_dense(), tables_for(shape, modes)
    expected = plain_sketch(dense, modes) / 2
    kept = {mode: np.arange(side) for mode, side in enumerate(shape) if mode not in modes}
    for threads in thread_counts:
        with using_threads(threads):
            assert_close(sketch_sparse(x._coo, tables, kept, expected.shape[1:], 0.5), expected)
            for array in (dense, np.asfortranarray(dense), np.repeat(dense, 2, axis=2)[:, :, ::2]):
                assert_close(sketch_dense(array, tables, 0.5), expected)
        buckets, values = _core.hash_entries(x._coo, tables, threads)
        assert_close(np.bincount(buckets, values, 101) / 2, expected.reshape(101, -1).sum(axis=1))


@pytest.mark.parametrize("kind", [scipy.sparse.csr_array, scipy.sparse.csc_array])
@pytest.mark.parametrize("index_type", [np.int32, np.int64])
def test_sketch_of_a_compressed_matrix(kind, index_type, dtype, threads, rng):
    dense = random_sparse(rng, (70_001, 53), 100_003, dtype).to_dense()
    dense[:, :3] = dense[-9:] = 0
    matrix, is_csr = kind(dense), kind is scipy.sparse.csr_array
    starts, indices = matrix.indptr.astype(index_type), matrix.indices.astype(index_type)
    tables = [0 if is_csr else 1], *tables_for(dense.shape, [0])[1:]
    arguments = matrix.data, matrix.shape[is_csr], tables, threads
    found = kind(_core.sketch_compressed(starts, indices, *arguments), (101, 53))
    assert found.nnz == np.count_nonzero(found.toarray())
    assert_close(found.toarray(), plain_sketch(dense, [0]), dtype)
    with pytest.raises(ValueError, match="out of range"):
        _core.sketch_compressed(starts, indices + matrix.shape[is_csr], *arguments)
    with pytest.raises(ValueError, match="malformed"):
        _core.sketch_compressed(starts[::-1].copy(), indices, *arguments)


@pytest.mark.parametrize("width", [1, 7, 71])
def test_khatri_rao_product(width, cpu_level, dtype, threads, rng):
    x = random_sparse(rng, (61, 43, 59), 100_003, dtype)
    a, c = rng.standard_normal((61, width)), rng.standard_normal((59, width))
    found = _core.khatri_rao_times(x._coo, [2, 0], [c, a], [(1, np.arange(43))], 2.0, 43, threads)
    assert_close(
        found, 2 * np.einsum("ijk,ir,kr->jr", x.to_dense().astype(float), a, c, optimize=True)
    )


@pytest.mark.parametrize("shape", [(1201, 40), (17, 9, 1201), (50, 60, 7, 5)])
def test_fibre_lookup_and_gram_products(shape, cpu_level, dtype, threads, rng):
    x = random_sparse(rng, shape, 70_001, dtype)
    dense = x.to_dense().astype(float)
    for mode, side in enumerate(shape):
        others = [other for other in range(len(shape)) if other != mode]
        tree = _core.Csf(x._coo, [*others, mode], threads)
        paths = np.array([rng.integers(shape[other], size=601) for other in others])
        found = scipy.sparse.csr_array(_core.find_fibres(tree, paths, 2.0, threads), (601, side))
        np.testing.assert_array_equal(
            found.toarray(), 2 * np.moveaxis(dense, mode, -1)[tuple(paths)]
        )
        assert len(_core.find_fibres(tree, np.full_like(paths, -1), 1.0, threads)[0]) == 0

        matrix, wide = rng.standard_normal((side, 5)), 2 * unfold(dense, mode)
        assert_close(_core.leaf_gram_times(tree, 2.0, matrix, threads), wide @ (wide.T @ matrix))


@pytest.mark.parametrize(
    ("order", "size"), [(1, 3), (2, 1), (3, 1024), (4, 2), (5, 101), (6, 100_003), (7, 33)]
)
def test_whole_sketches_of_any_order_and_size(order, size, cpu_level, dtype, threads, rng):
    """The first mode has long runs and short ones. The largest buckets are rounded most."""
    coords = rng.integers(301, size=(order, 70_001))
    coords[0] = np.minimum(rng.zipf(1.5, 70_001), 301) - 1
    x = ts.SparseTensor(coords, rng.standard_normal(70_001).astype(dtype))
    slices, ids = x._coo.slices, x._coo.ids
    buckets = [rng.choice([0, size // 2, size - 1, rng.integers(size)], len(s)) for s in slices]
    minus = [rng.integers(2, size=len(s)) for s in slices]
    tables = [(b + (m << 31)).astype(np.uint32) for b, m in zip(buckets, minus, strict=True)]
    places, signs = (sum(t[i] for t, i in zip(c, ids, strict=True)) for c in (buckets, minus))
    expected = np.bincount(places % size, 3.0 * (-1.0) ** signs * x.values, size)
    for step in (1, -1):
        hash = list(range(order))[::step], tables[::step], size
        assert_close(_core.sketch_to_dense(x._coo, hash, [], 3.0, size, threads), expected)
