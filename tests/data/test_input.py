"""The rules for input, in the order of the table in docs/input.md."""

import pickle
import tracemalloc

import numpy as np
import pytest
import scipy.sparse

import tensketch as ts
from plain import (
    assert_close,
    assert_well_formed,
    low_rank,
    random_sparse,
    rebuild,
    sparse_from,
    true_error,
)


@pytest.fixture
def noisy(rng):
    return low_rank(rng, (14, 11, 12), 3, 0.2)


def test_repeats_are_summed_before_the_norm():
    x = ts.SparseTensor([[0, 0, 1, 1, 1], [0, 0, 1, 2, 2]], [1, 2, 4, 7, -7])
    assert (x.nnz, x.norm(), x.shape) == (2, 5, (2, 3))
    assert ts.tucker(x, 1).report.error == pytest.approx(3 / 5)


def test_entries_not_stored_are_zeros():
    x = ts.SparseTensor([[0, 0, 1], [0, 1, 0]], [1, 1, 1])  # rank one if the last were missing
    values = np.linalg.svd(x.to_dense(), compute_uv=False)
    assert ts.tucker(x, 1, tol=0).report.error == pytest.approx(values[1] / x.norm())


def test_empty_slices_change_nothing_but_the_factors_length(noisy):
    x = sparse_from(noisy)
    spread = ts.SparseTensor(x.coords * 1000 + 7, x.values, (200_000,) * 3)
    model = ts.tucker(spread, 3, seed=0, tol=1e-9)
    assert model.report.error == pytest.approx(ts.tucker(x, 3, seed=0, tol=1e-9).report.error)
    assert [np.count_nonzero(factor.any(axis=1)) for factor in model.factors] == list(x.shape)


@pytest.mark.parametrize(
    ("shape", "rank"),
    [
        ((1, 9, 1, 8), (1, 2, 1, 2)),
        ((1, 1), (1, 1)),
        ((3,) * 12, (2,) * 12),
        ((2,) * 16, (1,) * 16),
    ],
)
def test_short_modes_and_high_orders(shape, rank, form, rng):
    dense = low_rank(rng, shape, rank)
    assert true_error(dense, ts.tucker(form(dense), rank, seed=0)) < 1e-12


def test_a_shape_whose_product_passes_two_to_the_63(rng):
    small = sparse_from(low_rank(rng, (4,) * 6, 2))
    x = ts.SparseTensor(small.coords * 30_000, small.values, (100_000,) * 6)
    model = ts.tucker(x, 2, seed=0)
    assert model.error(x) < 1e-12
    assert_close(model.at(x.coords), x.values)


@pytest.mark.parametrize("index_type", ["i1", "u1", "i2", ">u2", "u4", "u8", "f2", "f8"])
def test_narrow_index_types(index_type):
    x = ts.SparseTensor(np.array([[127, 0, 127]] * 12, index_type), [1.0, 2.0, 3.0])
    assert x.shape == (128,) * 12
    assert x.values.tolist() == [2, 4]
    assert x.coords.dtype == np.int64


@pytest.mark.parametrize("value_type", ["?", "u1", "i1", ">i4", "i8", ">f8", "g"])
def test_integers_and_booleans_become_float64(value_type, form, rng):
    dense = rng.integers(0, 2 if value_type == "?" else 127, (9, 8, 7)).astype(value_type)
    model = ts.tucker(form(dense), 2, seed=0)
    assert model.core.dtype == np.float64
    assert model.report.error == pytest.approx(true_error(dense.astype(float), model))


def test_float32_stays_float32_with_accurate_sums(form, rng):
    dense = (1 + 1e-3 * rng.standard_normal((150, 150, 100))).astype(np.float32)
    model = ts.tucker(form(dense), 1, seed=0)
    assert model.core.dtype == model.factors[0].dtype == model.to_dense().dtype == np.float32
    assert model.report.error == pytest.approx(true_error(dense, model), rel=1e-5)
    assert model.report.error < 1.001e-3


def test_repeats_in_float32_are_summed_accurately():
    x = ts.SparseTensor(np.zeros((2, 10**6), int), np.full(10**6, 0.1, np.float32))
    assert x.values[0] == pytest.approx(1e5, rel=1e-6)


@pytest.mark.parametrize(
    "layout",
    [
        np.asfortranarray,
        lambda a: np.ascontiguousarray(a.transpose(1, 2, 0)).transpose(2, 0, 1),
        lambda a: np.repeat(a, 2, axis=2)[:, :, ::2],
        lambda a: a[::-1, :, ::-1].copy()[::-1, :, ::-1],
        lambda a: np.frombuffer(b"x" + a.tobytes(), offset=1).reshape(a.shape),
    ],
)
def test_any_memory_layout(layout, noisy):
    array = layout(noisy)
    array.flags.writeable = False
    model = ts.tucker(array, 3, seed=0, tol=1e-9)
    assert model.report.error == pytest.approx(ts.tucker(noisy, 3, seed=0, tol=1e-9).report.error)
    np.testing.assert_array_equal(array, noisy)


def test_a_memory_map_is_not_copied(tmp_path, rng):
    np.save(
        tmp_path / "x.npy", np.asfortranarray(rng.integers(256, size=(400, 300, 350), dtype="u1"))
    )
    mapped = np.load(tmp_path / "x.npy", mmap_mode="r")
    ts.tucker(mapped[:5, :5, :5], 2)
    tracemalloc.start()
    model = ts.tucker(mapped, 2, seed=0, max_sweeps=1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < mapped.nbytes
    assert model.report.error == pytest.approx(0.5, abs=0.01)


def test_sparse_input_is_neither_changed_nor_shared():
    table = np.array([[2, 0, 5], [0, 1, 6], [2, 0, 7]])
    before = table.copy()
    x = ts.SparseTensor(table[:, :2].T, table[:, 2])
    np.testing.assert_array_equal(table, before)
    table[:] = 0
    assert x.values.tolist() == [6, 12]
    with pytest.raises(ValueError, match="read-only"):
        x.values[0] = 1


@pytest.mark.parametrize(
    ("scale", "value_type"), [(1e300, "f8"), (1e-300, "f8"), (1e36, "f4"), (1e-34, "f4")]
)
def test_extreme_magnitudes(scale, value_type, form, noisy):
    usual = ts.tucker(form(noisy.astype(value_type)), 3, seed=0)
    x = form((noisy * scale).astype(value_type))
    model = ts.tucker(x, 3, seed=0)
    assert model.report.error == pytest.approx(usual.report.error, rel=1e-5)
    assert model.error(x) == pytest.approx(usual.report.error, rel=1e-5)
    assert model.norm() / scale == pytest.approx(usual.norm(), rel=1e-5)
    assert model.truncate(2).error(x) == pytest.approx(usual.truncate(2).report.error, rel=1e-4)


def test_results_that_would_overflow_are_refused():
    with pytest.raises(ValueError, match=r"repeated at \(0, 1\) sum to infinity"):
        ts.SparseTensor([[0, 0], [1, 1]], [1e308, 1e308])
    with pytest.raises(OverflowError, match="too large for float32"):
        ts.tucker(np.full((9, 9), 3e38, np.float32), 1)


@pytest.mark.parametrize("goal", [{"rank": 2}, {"rel_error": 0.1}, {"rank": 2, "modes": [1]}])
def test_all_zeros(goal, form):
    x = form(np.zeros((4, 5, 6)))
    model = ts.tucker(x, **goal)
    assert_well_formed(model)
    assert model.report.error == model.error(x) == model.norm() == 0
    assert model.shape == (4, 5, 6)


@pytest.mark.parametrize("method", ["auto", "hooi"])
def test_a_true_rank_below_the_one_asked_for(method, form, dtype, rng):
    one_entry = np.zeros((9, 8, 7))
    one_entry[3, 0, 6] = 2
    for dense in (low_rank(rng, (9, 8, 7), 2), np.ones((9, 8, 7)), one_entry):
        model = ts.tucker(form(dense.astype(dtype)), 5, method=method, seed=0)
        assert model.rank == (5, 5, 5)
        assert_well_formed(model)
        assert_close(rebuild(*model), dense, dtype)


def test_a_rank_too_high_is_clipped_with_a_warning(form, noisy):
    with pytest.warns(UserWarning, match=r"from 12 to 11 in mode 1 \(its length\)$") as caught:
        assert ts.tucker(form(noisy), 12).rank == (12, 11, 12)
    assert caught[0].filename == __file__
    with pytest.warns(UserWarning, match=r"9 to 6 in mode 2 \(the product of the other ranks\)"):
        assert ts.tucker(form(noisy), (2, 3, 9)).rank == (2, 3, 6)


@pytest.mark.parametrize(
    ("bad", "name"), [(np.nan, "NaN"), (np.inf, "infinity"), (-np.inf, "infinity")]
)
def test_values_that_are_not_finite(bad, name, form, dtype):
    dense = np.ones((130, 100, 90), dtype)
    dense[125, 2, 3] = bad
    with pytest.raises(ValueError, match=rf"found {name} at \(125, 2, 3\)"):
        ts.tucker(form(dense), 1)


def test_masked_complex_and_other_values():
    with pytest.raises(TypeError, match=r"masked array, first masked at \(1, 0\)"):
        ts.tucker(np.ma.masked_equal([[1, 2], [3, 4]], 3), 1)
    with pytest.raises(TypeError, match=r"values is a masked array, first masked at \(1,\)"):
        ts.SparseTensor([[0, 1]], np.ma.masked_equal([1, 2], 2))
    with pytest.raises(TypeError, match=r"complex values, first at \(0, 1\)"):
        ts.tucker(np.array([[1, 2j], [3, 4]]), 1)
    with pytest.raises(TypeError, match="complex values"):
        ts.tucker(scipy.sparse.csr_array([[1, 2j]]), 1)
    with pytest.raises(TypeError, match="must hold real numbers, not dict"):
        ts.tucker({}, 1)
    with pytest.raises(TypeError, match=r"read it with ts\.read"):
        ts.tucker("x.tns", 1)
    with pytest.raises(ValueError, match="from 2 to 255 modes, not 1"):
        ts.tucker(np.ones(3), 1)
    with pytest.raises(ValueError, match="mode 1 has length 0"):
        ts.tucker(np.ones((3, 0)), 1)


@pytest.mark.parametrize(
    ("coords", "shape", "message"),
    [
        (
            [[0, 1, 2], [0, 5, 1]],
            (3, 5),
            r"index 5 in mode 1 \(entry 1\) is out of range.* length 5",
        ),
        ([[0, 1, -2], [0, 1, 1]], None, r"index -2 in mode 0 \(entry 2\) is negative"),
        ([[0, 1, 2], [0, 1.5, 1]], None, r"index 1.5 in mode 1 \(entry 1\) is not a whole number"),
        ([[0, 1, 2], [0, np.nan, 1]], None, "index nan in mode 1"),
        ([[0, 1, 2], [0, 1e30, 1]], None, r"index 1e\+30 in mode 1"),
        (np.array([[0, 1, 2**63]], "u8"), None, f"index {2**63} in mode 0"),
        ([[0, 1, 2], [0, 1]], None, "mode 1 has 2 indices, but there are 3 values"),
        ([[0, 1], [1, 1], [2, 0]], None, "pass its transpose"),
        ([[0, 1, 2]], (3, 3), r"coords has 1 modes, but shape \(3, 3\) has 2"),
        ([[0, 1, 2]], (0,), "the length of mode 0 must be at least 1"),
    ],
)
def test_bad_indices(coords, shape, message):
    with pytest.raises(ValueError, match=message):
        ts.SparseTensor(coords, [1, 2, 3], shape)


def test_a_job_that_cannot_fit_is_refused(rng):
    with pytest.raises(MemoryError, match=r"needs [\d.]+ [TPE]iB.*lower rank"):
        ts.tucker(random_sparse(rng, (100,) * 8, 1000), 40)
    long = ts.SparseTensor([[0, 2**45], [0, 1]], [1, 2])
    with pytest.raises(MemoryError, match=r"needs 256\.0 TiB.*renumber the indices"):
        ts.tucker(long, 1)
    with pytest.raises(MemoryError, match="compress more modes"):
        ts.tucker(long, 1, modes=[1])
    with pytest.raises(MemoryError, match="dense tensor needs"):
        long.to_dense()


@pytest.mark.parametrize("seed", [None, 7, np.int64(7), np.random.default_rng(7)])
def test_the_reported_seed_repeats_the_run(seed, form, threads, rng):
    x = form(random_sparse(rng, (60, 50, 70), 100_000).to_dense())
    options = {"threads": threads, "max_sweeps": 2}
    first = ts.tucker(x, 3, seed=seed, **options)
    assert type(first.report.seed) is int
    again = ts.tucker(x, 3, seed=first.report.seed, **options)
    assert pickle.dumps(tuple(first)) == pickle.dumps(tuple(again))
    if isinstance(x, np.ndarray):  # there the default draws nothing
        options["method"] = "hooi"
        first = ts.tucker(x, 3, seed=seed, **options)
        again = ts.tucker(x, 3, seed=first.report.seed, **options)
        assert pickle.dumps(tuple(first)) == pickle.dumps(tuple(again))
    other = ts.tucker(x, 3, seed=first.report.seed + 1, **options)
    assert not np.array_equal(first.core, other.core)


@pytest.mark.parametrize("kind", ["coo_array", "csr_array", "csc_matrix", "lil_array", "dia_array"])
def test_scipy_sparse_input(kind, rng):
    dense = low_rank(rng, (20, 15), 3, 0.1) * (rng.random((20, 15)) < 0.7)
    model = ts.tucker(getattr(scipy.sparse, kind)(dense), 3, seed=0)
    assert model.report.error == pytest.approx(true_error(dense, model))


def test_sparse_tensors_pickle_with_their_labels():
    x = ts.SparseTensor(
        [[0, 1], [1, 0]], [1, 2], mode_names=["a", "b"], labels=[["007", "NA"], None]
    )
    again = pickle.loads(pickle.dumps(x))
    np.testing.assert_array_equal(again.to_dense(), x.to_dense())
    assert (again.mode_names, again.labels[0].tolist()) == (("a", "b"), ["007", "NA"])
    assert repr(again) == "SparseTensor(shape=(2, 2), nnz=2, dtype=float64)"
    with pytest.raises(ValueError, match="mode 0 has length 2, but 3 labels"):
        ts.SparseTensor(x.coords, x.values, labels=[["a", "b", "c"], None])
