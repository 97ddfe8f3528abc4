import numpy as np
import pytest
from numpy.lib.stride_tricks import as_strided

from plain import assert_close, rebuild
from tensketch import _core
from tensketch._numerics.linalg import (
    column_lengths,
    column_peaks,
    column_sums,
    complete_basis,
    cross,
    energy,
    fibres,
    in_precision,
    mode_product,
    qr,
    times,
    unfolded,
    weighed,
)
from tensketch._numerics.rows import add_rows, joined_rows, take_rows, with_empty_slices
from tensketch._runtime.threads import using_threads


@pytest.mark.parametrize(("rows", "left", "right"), [(1, 1, 1), (131, 3, 2), (20_011, 13, 37)])
def test_tall_products(rows, left, right, cpu_level, dtype, threads, rng):
    a, b, small = (
        rng.standard_normal(shape).astype(dtype)
        for shape in ((rows, left), (rows, right), (left, right))
    )
    assert_close(_core.cross_product(a, b, threads), a.T.astype(float) @ b, dtype)
    assert_close(_core.tall_product(a, small, threads), a.astype(float) @ small, dtype)


@pytest.mark.parametrize("shape", [(0, 3), (1, 1), (131,), (57, 2, 3), (20_011, 3), (20_011, 13)])
@pytest.mark.parametrize("is_padded", [False, True])
def test_rows_are_moved(shape, is_padded, cpu_level, dtype, threads, rng):
    plain = rng.standard_normal(shape).astype(dtype)
    tall = _core.padded(plain, threads) if is_padded and plain.ndim == 2 else plain
    numbers = rng.permutation(len(plain)).astype(np.int32)
    numbers, others = np.split(numbers, [len(plain) // 2 + 1])
    with using_threads(threads):
        taken, alike = take_rows(tall, numbers), take_rows(tall, numbers, pads=True)
        placed = joined_rows([(numbers, alike)], len(tall), pads=True)
        add_rows(placed, numbers[::-1], tall[: len(numbers)])
        whole = joined_rows([(numbers, alike), (others, plain[others])], len(tall), pads=True)
    np.testing.assert_array_equal(whole, plain, strict=True)
    if is_padded and plain.ndim == 2 and len(plain) > 2:
        wide = as_strided(whole, (len(plain), whole.strides[0] // whole.itemsize))
        assert not wide[:, shape[1] :].any()
    expected = np.zeros_like(plain)
    expected[numbers] = plain[numbers]
    expected[numbers[::-1]] += plain[: len(numbers)]
    np.testing.assert_array_equal(taken, plain[numbers], strict=True)
    np.testing.assert_array_equal(placed, expected, strict=True)
    assert placed.strides == tall.strides or len(tall) < 2


@pytest.mark.parametrize("shape", [(7, 5, 3), (3001, 19, 17), (3, 19, 17_001)])
def test_energies_and_mode_products_of_cores(shape, dtype, threads, rng):
    core = rng.standard_normal(shape).astype(dtype)
    with using_threads(threads):
        assert energy(core.T) == pytest.approx(np.sum(core.astype(float) ** 2), rel=1e-14)
        for mode, side in enumerate(shape):
            matrix = rng.standard_normal((11, side)).astype(dtype)
            expected = rebuild(core, [matrix if m == mode else None for m in range(3)])
            assert_close(mode_product(core, matrix, mode), expected, dtype)


def test_rows_that_do_not_exist_are_refused():
    tall = np.ones((5, 3))
    for numbers in [5], [-1]:
        with pytest.raises(ValueError, match="do not match"):
            take_rows(tall, np.array(numbers))
        with pytest.raises(ValueError, match="do not match"):
            add_rows(tall, np.array(numbers, np.int32), np.ones((1, 3)))
        with pytest.raises(ValueError, match="do not match"):
            joined_rows([(np.array(numbers), np.ones((1, 3)))], 5)
    with pytest.raises(ValueError, match="does not match"):
        add_rows(np.asfortranarray(tall), np.array([0], np.int32), np.ones((1, 3)))


@pytest.mark.parametrize("share", [0.0005, 0.3, 0.999])
@pytest.mark.parametrize("rest", [(), (7,), (3, 5)])
def test_spread_puts_slices_among_zeros(share, rest, dtype, threads, rng):
    rows = np.sort(rng.choice(40_009, int(40_009 * share), replace=False))
    array = rng.standard_normal((*rest[::-1], len(rows))).astype(dtype).T
    expected = np.zeros((40_009, *rest), dtype)
    expected[rows] = array
    with using_threads(threads):
        found = with_empty_slices(array, rows, 40_009, 0)
    np.testing.assert_array_equal(found, expected, strict=True)
    assert found.flags.writeable


@pytest.mark.parametrize("rows", [[2, 1], [1, 1], [-1, 0], [0, 5], [0]])
def test_spread_refuses_rows_out_of_place(rows):
    with pytest.raises(ValueError, match=r"rise|match"):
        _core.place_rows(np.ones((2, 3)), np.array(rows), 5, 1)


@pytest.mark.parametrize("rows", [9, 10, 20_011])
@pytest.mark.parametrize(
    "spectrum",
    [np.ones(9), np.logspace(0, -3, 9), np.logspace(0, -20, 9), np.eye(9)[0], np.zeros(9)],
)
def test_qr_at_any_conditioning(rows, spectrum, cpu_level, dtype, threads, rng):
    tall = (rng.standard_normal((rows, 9)) * spectrum @ rng.standard_normal((9, 9))).astype(dtype)
    with using_threads(threads):
        basis, triangle = qr(tall)
    assert basis.dtype == dtype
    assert_close(basis.T.astype(float) @ basis, np.eye(9), dtype)
    assert_close(basis @ triangle, tall.astype(float), dtype)


def test_qr_fills_missing_rank_with_dense_directions():
    tall = np.zeros((50, 3))
    tall[4] = 1
    assert np.count_nonzero(np.abs(qr(tall)[0][:, 1:]) > 1e-6) > 90


def test_completed_basis(rng):
    basis = np.linalg.qr(rng.standard_normal((12, 5)))[0]
    for cols in (6, 12):
        completed = complete_basis(basis, cols)
        np.testing.assert_array_equal(completed[:, :5], basis)
        assert_close(completed.T @ completed, np.eye(cols))


@pytest.mark.parametrize("shape", [(1, 1), (131, 3), (9_001, 25)])
def test_column_passes(shape, dtype, threads, rng):
    wide = rng.standard_normal((shape[0], 2 * shape[1] + 1)).astype(dtype)
    plain = wide[:, : shape[1]]
    weights, order = rng.standard_normal(shape[1]), rng.permutation(shape[1])
    for matrix in (plain, plain.copy(), plain.copy("F"), plain[::-1], wide[:, 1::2]):
        exact = matrix.astype(np.float64)
        with using_threads(threads):
            peaks = exact[np.abs(exact).argmax(axis=0), range(shape[1])]
            assert np.array_equal(column_peaks(matrix), peaks)
            assert_close(column_lengths(matrix, 4.0), 4 * np.linalg.norm(exact, axis=0), np.float64)
            assert_close(column_sums(matrix), exact.sum(axis=0), np.float64)
            assert_close(cross(matrix, matrix[:, :2]), exact.T @ exact[:, :2], dtype)
            assert_close(times(matrix, weights[:, None]), exact @ weights[:, None], dtype)
            for wanted in (np.float32, np.float64):
                found = weighed(matrix, weights, wanted, scale=4.0, order=order)
                assert np.array_equal(found, (4 * exact * weights)[:, order].astype(wanted))
                converted = in_precision(matrix, wanted)
                assert (converted.dtype, converted.flags.c_contiguous) == (wanted, True)
                assert np.array_equal(converted, matrix.astype(wanted))


@pytest.mark.parametrize("shape", [(5, 7, 3), (1, 9), (67, 33, 1024), (1, 256, 1024)])
def test_unfoldings(shape, dtype, rng):
    plain = rng.standard_normal(shape).astype(dtype)
    for tensor in (plain, plain.T, plain[::-1], np.broadcast_to(plain[:1], shape)):
        for mode, side in enumerate(tensor.shape):
            before = (slice(None),) * mode
            slices = np.array([tensor[*before, index].ravel() for index in range(side)])
            assert np.array_equal(unfolded(tensor, mode), slices)
            found = fibres(tensor, mode)
            assert found.flags.c_contiguous
            assert np.array_equal(found, slices.T)


def test_of_two_equal_peaks_the_positive_one_counts():
    assert column_peaks(np.array([[-2.0, 2.0, 0.0], [2.0, -2.0, 0.0]])).tolist() == [2, 2, 0]


def test_columns_that_do_not_exist_are_refused():
    with pytest.raises(ValueError, match="columns do not match"):
        weighed(np.ones((3, 2)), np.ones(3))
