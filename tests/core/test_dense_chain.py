import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from plain import assert_close, rebuild, unfold
from tensketch import _core
from tensketch._numerics.dense_chain import (
    checked_product,
    dense_chain,
    dense_gram,
    khatri_rao_dense,
    sampled_gram,
    sketched_gram,
)
from tensketch._runtime.random import Random
from tensketch._runtime.threads import load_blas, using_threads
from tensketch._sources.memory.dense import DenseSource

LAYOUTS = {
    "C": np.ascontiguousarray,
    "Fortran": np.asfortranarray,
    "padded": lambda a: np.pad(a, 1)[(slice(1, -1),) * a.ndim],
    "strided": lambda a: np.repeat(a[::-1], 2, axis=-1)[::-1][..., ::2],
    "int16": lambda a: a.astype(np.int16),
    "float64": lambda a: a.astype(np.float64),
}


def whole_numbers(rng, shape, dtype):
    return rng.integers(-99, 100, shape).astype(dtype)


def plain_chain(array, matrices):
    return rebuild(
        array, [matrices[axis].T if axis in matrices else None for axis in range(array.ndim)]
    )


@pytest.mark.parametrize(
    ("shape", "ranks"),
    [
        ((37, 53, 131), (5, 13, 10)),
        ((41, 67, 35, 3), (31, 1, 24, 3)),
        ((7, 40_001), (9, 2)),
        ((139, 7_001), (3, 41)),
        ((7_201, 3, 11), (37, 2, 5)),
        ((23, 31, 67), (7, 12, 19)),
        ((67, 5, 71), (131, 2, 61)),
        ((35, 3, 43), (61, 1, 133)),
        ((173, 3, 45), (37, 2, 5)),
        ((1, 19, 1, 1061), (2, 3, 1, 27)),
    ],
)
def test_mode_products_and_chains(shape, ranks, cpu_level, dtype, thread_counts, rng):
    plain = whole_numbers(rng, shape, dtype)
    every = {
        axis: rng.standard_normal(pair).astype(dtype)
        for axis, pair in enumerate(zip(shape, ranks, strict=True))
    }
    arrays = [layout(plain) for layout in LAYOUTS.values()]
    for matrices in [every, *({axis: matrix} for axis, matrix in every.items())]:
        expected = plain_chain(plain, matrices)
        for array, threads in itertools.product(arrays, thread_counts):
            with using_threads(threads):
                found = dense_chain(array, matrices)
            assert found.dtype == dtype
            assert_close(found, expected, dtype)


@given(data=st.data(), shape=st.lists(st.integers(1, 23), min_size=1, max_size=4))
def test_any_tile_gives_the_same_product(data, shape):
    load_blas()
    rng = np.random.default_rng(0)
    array = data.draw(st.sampled_from(list(LAYOUTS.values())))(whole_numbers(rng, shape, float))
    axes = data.draw(st.permutations(range(len(shape))))[: data.draw(st.integers(1, len(shape)))]
    matrices = {
        axis: rng.standard_normal((shape[axis], data.draw(st.sampled_from([1, 3, 26]))))
        for axis in axes
    }
    tile = [data.draw(st.integers(-(-side // 4), side)) for side in shape]
    scale = data.draw(st.sampled_from([1.0, 0.5]))
    steps = [(axis, matrix, -1) for axis, matrix in matrices.items()]
    found, is_finite, largest, squares = _core.multiply_dense(
        array, steps, tile, scale, True, True, data.draw(st.integers(1, 3))
    )
    assert is_finite
    assert (largest, squares) == (scale * np.abs(array).max(), np.sum((scale * array) ** 2))
    assert_close(found, scale * plain_chain(array, matrices))


@pytest.mark.parametrize(
    ("shape", "rank"), [((37, 53, 131), 37), ((141, 67, 35, 3), 11), ((5, 6, 7, 8, 90), 3)]
)
def test_khatri_rao_products(shape, rank, cpu_level, dtype, thread_counts, rng):
    plain = whole_numbers(rng, shape, dtype)
    every = [rng.standard_normal((side, rank)).astype(dtype) for side in shape]
    for mode in range(len(shape)):
        matrices = {axis: matrix for axis, matrix in enumerate(every) if axis != mode}
        product = np.ones((1, rank))
        for matrix in matrices.values():
            product = (product[:, None] * matrix).reshape(-1, rank)
        expected = 2 * unfold(plain, mode) @ product
        for array, threads in itertools.product((plain, np.asfortranarray(plain)), thread_counts):
            with using_threads(threads):
                assert_close(khatri_rao_dense(array, matrices, 2.0).T, expected, dtype)


def test_gram_matrices(cpu_level, dtype, thread_counts, rng):
    plain = whole_numbers(rng, (41, 67, 35, 3), dtype)
    arrays = [layout(plain) for layout in LAYOUTS.values()]
    for axis, side in enumerate(plain.shape):
        wide = unfold(plain, axis).astype(float)
        basis = rng.standard_normal((side, 5 if axis else 19)).astype(dtype)
        gram = wide @ wide.T
        for array, threads in itertools.product(arrays, thread_counts):
            with using_threads(threads):
                assert_close(dense_gram(array, axis, None, dtype, 1.0), gram, dtype)
                assert_close(
                    dense_gram(array, axis, basis, dtype, 2.0), 4 * basis.T @ gram @ basis, dtype
                )
                assert_close(dense_gram(array, axis, basis, dtype, 1.0, False), gram @ basis, dtype)


@pytest.mark.parametrize(("axis", "tile"), [(0, [143, 2, 5]), (1, [3, 143, 4]), (2, [1, 6, 143])])
def test_a_sketched_gram_matrix_is_that_of_signed_sums(axis, tile, cpu_level, dtype, threads, rng):
    def gram(unfolding, layout, threads):
        array = layout(np.moveaxis(unfolding.reshape(143, 11, 13), 0, axis))
        return _core.sketched_gram(array, axis, tile, 5, 7, 1, 0.5, True, threads)

    load_blas()
    # For the identity it is S Sᵀ, which shows the CountSketch S.
    mixing = 4 * gram(np.eye(143), np.ascontiguousarray, 1)[0]
    sizes, signs = np.count_nonzero(mixing, axis=1), mixing[np.triu_indices(143, 1)]
    assert_close(mixing @ mixing, sizes * mixing)
    assert (mixing.diagonal() == 1).all()
    assert 3 < sizes.mean() <= sizes.max() <= 5
    assert abs(signs.sum()) < 4 * np.linalg.norm(signs)
    plain = whole_numbers(rng, (143, 143), dtype)
    for layout in LAYOUTS.values():
        found, largest, squares = gram(plain, layout, threads)
        assert_close(found, plain @ mixing @ plain.T / 4, np.float32)
        assert (largest, squares) == (np.abs(plain).max() / 2, np.sum(plain.astype(float) ** 2) / 4)


@pytest.mark.parametrize("axis", range(3))
def test_a_sketched_gram_matrix_is_close_even_where_fibres_are_alike(axis, threads, rng):
    plain = 200 + whole_numbers(rng, (41, 201, 163), float)
    wide = unfold(plain, axis).astype(float)
    exact = wide @ wide.T
    with using_threads(threads):
        assert_close(sketched_gram(plain, axis, 1, Random(0), 1.0), exact, np.float32)
        missed = np.linalg.norm(sketched_gram(plain, axis, 4, Random(0), 1.0) - exact)
    # A CountSketch to m columns misses by at most sqrt(2 / m) of the energy, in the mean square.
    assert 1e-6 < missed / np.trace(exact) < 3 * np.sqrt(8 / wide.shape[1])


@pytest.mark.parametrize("layout", LAYOUTS)
def test_magnitudes(layout, cpu_level, dtype, threads, rng):
    plain = whole_numbers(rng, (41, 67, 131), dtype)
    plain[40, 66, 130] = -300
    expected = 150, np.sum(plain.astype(float) ** 2) / 4
    assert _core.measure_dense(LAYOUTS[layout](plain), 0.5, threads) == expected
    unscaled = 2 * expected[0], 4 * expected[1]
    assert _core.measure_dense(LAYOUTS[layout](plain), 1.0, threads) == unscaled
    plain[3, 4, 5] = np.nan
    assert np.isnan(_core.measure_dense(plain, 1.0, threads)[1])


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_gram_pass_measures_the_array(layout, cpu_level, dtype, threads, rng):
    plain = whole_numbers(rng, (41, 67, 131), dtype)
    plain[40, 66, 130] = -300
    array, found = LAYOUTS[layout](plain), []
    for axis, side in enumerate(plain.shape):
        basis = np.ones((side, 3), dtype) if axis != 1 else None
        with using_threads(threads):
            dense_gram(array, axis, basis, dtype, 1.0, axis > 0, lambda *both: found.append(both))
    assert found == [(300, np.sum(plain.astype(float) ** 2))] * 3


@pytest.mark.parametrize("bad", [np.nan, np.inf, 1e200])
def test_a_product_that_may_not_be_finite_says_so(bad, cpu_level, threads):
    array = np.ones((61, 53, 131))
    array[-1, -1, -1] = bad
    for axis, side in enumerate(array.shape):
        with using_threads(threads):
            assert not checked_product(array, axis, np.ones((side, 3)))[1]


@pytest.mark.parametrize("layout", LAYOUTS)
def test_an_unfolding_is_contracted_with_no_other_factor(layout, dtype, threads, rng):
    plain = whole_numbers(rng, (13, 301, 5, 17), dtype)
    with using_threads(threads):
        source = DenseSource(LAYOUTS[layout](plain))
        for mode, side in enumerate(plain.shape):
            core = rng.standard_normal([3 if m == mode else n for m, n in enumerate(plain.shape)])
            factors = [np.ones((side, 3), dtype) if m == mode else None for m in range(4)]
            found = source.contract(factors, core, mode)
            assert found.dtype == dtype
            assert_close(found, unfold(plain, mode) @ unfold(core, mode).T, dtype)


@pytest.mark.parametrize("shape", [(37, 53, 131), (41, 67, 35, 3), (7, 40_001)])
def test_a_spare_array_is_shortened_in_place(shape, dtype, thread_counts, rng):
    plain = whole_numbers(rng, shape, dtype)
    for axis, threads in itertools.product(np.flatnonzero(np.less(shape, 200)), thread_counts):
        matrix = rng.standard_normal((shape[axis], shape[axis] * 3 // 4)).astype(dtype)
        spare = plain.copy()
        with using_threads(threads):
            found = dense_chain(spare, {axis: matrix}, is_spare=True)
        assert np.shares_memory(found, spare)
        assert_close(found, plain_chain(plain, {axis: matrix}), dtype)


@pytest.mark.parametrize("shape", [(37, 5, 531), (90, 7, 41, 3), (1, 4)])
def test_slices_are_reordered_in_place(shape, dtype, thread_counts, rng):
    plain = whole_numbers(rng, shape, dtype)
    for (axis, side), threads in itertools.product(enumerate(shape), thread_counts):
        order, signs, found = rng.permutation(side), rng.choice([-1.0, 1.0], side), plain.copy()
        _core.reorder_slices(found, int(np.prod(shape[axis + 1 :])), order, signs, threads)
        expected = np.moveaxis(plain, axis, -1)[..., order] * signs
        np.testing.assert_array_equal(np.moveaxis(found, axis, -1), expected)
    with pytest.raises(ValueError, match="names no slice"):
        _core.reorder_slices(plain, 1, np.arange(shape[-1]) + 1, np.ones(shape[-1]), 1)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_gram_matrices_of_some_fibres(layout, thread_counts, rng):
    plain = whole_numbers(rng, (37, 23, 5, 3), np.float32)
    for axis, threads in itertools.product(range(plain.ndim), thread_counts):
        fibres = np.moveaxis(plain, axis, -1).reshape(-1, plain.shape[axis]).astype(float)
        chosen = rng.integers(len(fibres), size=333)
        with using_threads(threads):
            found = sampled_gram(LAYOUTS[layout](plain), axis, chosen, 0.5)
        assert_close(found, fibres[chosen].T @ fibres[chosen] / 4)
    with pytest.raises(ValueError, match="no such fibre"):
        sampled_gram(plain, 0, np.array([23 * 5 * 3]), 1.0)


def test_mismatched_steps_are_refused():
    array = np.ones((4, 5))
    for steps, tile in (
        ([(0, np.ones((5, 2)), -1)], [4, 5]),
        ([(0, np.ones((4, 2)), -1)], [4, 6]),
        ([(0, np.ones((4, 2)), 1)], [4, 5]),
        ([(0, np.ones((4, 2)), -1)] * 2, [4, 5]),
    ):
        with pytest.raises(ValueError, match=r"does not|tied"):
            _core.multiply_dense(array, steps, tile, 1.0, False, False, 1)


@pytest.mark.parametrize("idle", [(0,), (1,), (2,), (0, 2), (0, 1, 2)])
@pytest.mark.parametrize("stored", [np.float32, np.float64, np.int16])
def test_identity_matrices_are_skipped(idle, stored, dtype, rng):
    x = (9 * rng.standard_normal((7, 33, 19))).astype(stored)
    matrices = [
        (np.eye(side) if axis in idle else rng.standard_normal((side, 40))).astype(dtype)
        for axis, side in enumerate(x.shape)
    ]
    expected = np.einsum("ijk,ia,jb,kc->abc", x.astype(float), *matrices, optimize=True)
    assert_close(dense_chain(x, dict(enumerate(matrices))), expected, dtype)


@pytest.mark.parametrize("width", [17, 33, 512, 1031])
def test_each_narrow_rank(width, cpu_level, dtype, rng):
    array = rng.standard_normal((23, width))
    for rank in range(1, 14):
        matrices = {0: rng.standard_normal((23, rank)).astype(dtype)}
        for stored in (array, array.astype(dtype)):
            assert_close(dense_chain(stored, matrices), plain_chain(array, matrices), dtype)


@pytest.mark.parametrize("layout", ["C", "Fortran", "padded", "int16"])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("shape", [(211, 216, 3), (2, 301, 223), (191, 181, 4)])
def test_a_very_short_mode_of_a_large_array(rng, shape, dtype, layout):
    array, axis = LAYOUTS[layout](whole_numbers(rng, shape, dtype)), int(np.argmin(shape))
    matrices = {axis: whole_numbers(rng, (shape[axis], 2), dtype)}
    np.testing.assert_array_equal(dense_chain(array, matrices), plain_chain(array, matrices))
    rows = unfold(array.astype(np.float64), axis)
    gram = dense_gram(array, axis, None, dtype, 0.5)
    np.testing.assert_allclose(gram, rows @ rows.T / 4, atol=1e-6 * gram.max())
