"""`ts.IncrementalTucker`, against the default in memory and against NumPy."""

import pickle

import numpy as np
import pytest

import tensketch as ts
from plain import assert_well_formed, low_rank, sparse_from, true_error


def moving_spot(length=60):
    """Its subspaces never stop turning, which is the hard case."""
    t, i, j = np.ogrid[:length, :40, :150]
    return np.exp(-((i - 20 - 15 * np.cos(t / 9)) ** 2 + (j - 75 - 60 * np.sin(t / 13)) ** 2) / 60)


def scenes(rng):
    """The subspaces change at once, and the data grows louder."""
    return np.concatenate([low_rank(rng, (15, 40, 150), 3, 0.1) * 1.2**n for n in range(4)])


DATA = {
    "spot": lambda rng: moving_spot(),
    "scenes": scenes,
    "noisy": lambda rng: low_rank(rng, (60, 40, 150), 5, 0.1),
}


def fed(stream, dense, thickness=1, mode=0):
    for slab in np.split(dense, range(thickness, dense.shape[mode], thickness), mode):
        stream.append(slab)
    return stream


def numbers(model):
    return model.core.size + sum(factor.size for factor in model.factors)


def assert_same(found, expected):
    np.testing.assert_equal([found.core, *found.factors], [expected.core, *expected.factors])
    assert found.report.error == expected.report.error


@pytest.mark.parametrize(("mode", "thickness"), [(0, 1), (0, 17), (1, 1), (-1, 4)])
@pytest.mark.parametrize("name", DATA)
def test_a_rank_is_fitted_nearly_as_well_as_in_memory(name, mode, thickness, rng):
    dense = DATA[name](rng)
    model = fed(ts.IncrementalTucker((6, 5, 7), mode=mode), dense, thickness, mode).recover()
    assert_well_formed(model)
    assert (model.shape, model.rank) == (dense.shape, (6, 5, 7))
    error = true_error(dense, model)
    assert error <= 1.05 * ts.tucker(dense, (6, 5, 7), seed=0).report.error
    assert model.report.error == pytest.approx(error, rel=0.02)
    assert model.report.error_is_estimate


@pytest.mark.parametrize("rel_error", [0.5, 0.11, 0.05, 1e-9])
@pytest.mark.parametrize("name", DATA)
def test_an_error_is_met_at_every_recovery_with_few_numbers(name, rel_error, rng):
    dense, stream = DATA[name](rng), ts.IncrementalTucker(rel_error=rel_error)
    for start, end in (0, 1), (1, 23), (23, 60):
        model = fed(stream, dense[start:end]).recover()
        error = true_error(dense[:end], model)
        assert error <= rel_error
        assert model.report.error == pytest.approx(error, rel=0.02, abs=1e-13)
    assert numbers(model) <= 1.5 * numbers(ts.tucker(dense, rel_error=rel_error, seed=0))


@pytest.mark.parametrize("scale", [1, 1e-200, 1e200])
@pytest.mark.parametrize("shape", [(300, 9), (9, 400), (30, 7, 1, 200), (12, 5, 4, 3, 4, 5)])
def test_exact_ranks_at_any_order_and_scale(shape, scale, rng):
    ranks = tuple(min(side, 2) for side in shape)
    dense = low_rank(rng, shape, ranks, 0)
    dense[:2], dense[2], dense[-1] = 0, dense[2] * 1e-30, dense[-1] * 1e3
    model = fed(ts.IncrementalTucker(ranks), dense * scale).recover()
    assert np.linalg.norm(model.to_dense() / scale - dense) < 1e-12 * np.linalg.norm(dense)
    assert model.report.error < 1e-12


def test_precisions_single_slices_sparse_slabs_and_zeros(rng):
    counts = rng.integers(200, size=(9, 6, 7))
    expected = fed(ts.IncrementalTucker(3), counts.astype(float)).recover()
    for form in np.uint8, np.float32, lambda a: sparse_from(1.0 * a), np.ndarray.tolist:
        stream, reused = ts.IncrementalTucker((3, 3, 3)), np.empty((6, 7), int)
        for frame in counts:
            reused[:] = frame
            stream.append(form(reused))
        model = stream.recover()
        assert model.dtype == (np.float32 if form is np.float32 else np.float64)
        np.testing.assert_allclose(model.to_dense(), expected.to_dense(), atol=1e-3)
    for goal in {"rank": 2}, {"rel_error": 0.1}:
        model = fed(ts.IncrementalTucker(**goal), np.zeros((5, 4, 90))).recover()
        assert_well_formed(model)
        assert (model.norm(), model.report.error) == (0, 0)


def test_only_the_growing_factor_adds_memory(rng):
    stream, sizes = ts.IncrementalTucker(3), []
    for _ in range(4):
        sizes.append(fed(stream, rng.standard_normal((500, 20, 30)), 3).nbytes)
    assert sizes[-1] - sizes[0] < 8 * 12 * (1500 + 5 * 12)  # rows of width 12, and a few rotations


@pytest.mark.parametrize("goal", [{"rank": 4}, {"rel_error": 0.2}], ids=str)
@pytest.mark.parametrize("stop", [0, 1, 20, 21])
def test_recovering_saving_and_pickling_change_nothing(goal, stop, tmp_path):
    dense = moving_spot(40)[:, ::3, ::9]
    expected, stream = (
        fed(ts.IncrementalTucker(**goal), dense).recover(),
        ts.IncrementalTucker(**goal),
    )
    if stop:
        fed(stream, dense[:stop]).recover()
    stream.save(tmp_path / "stream.npz")
    for copy in ts.load(tmp_path / "stream.npz"), pickle.loads(pickle.dumps(stream)), stream:
        assert_same(fed(copy, dense[stop:]).recover(), expected)


def test_a_refused_slab_leaves_it_as_it_was(rng):
    dense = rng.standard_normal((600, 6, 7))
    stream, spoilt = fed(ts.IncrementalTucker(2), dense[:5]), dense.copy()
    spoilt[-1, 2, 3] = np.nan
    for slab, message in [
        (spoilt, r"NaN.*\(604, 2, 3\)"),
        (spoilt[-1], r"NaN.*\(5, 2, 3\)"),
        (np.full((1, 6, 7), np.inf), "infinit"),
        (np.ones((2, 7, 6)), r"shape \(2, 7, 6\).*only mode 0 grows"),
        (np.ones(7), "3 modes"),
        (1j * dense, "complex"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            stream.append(slab)
    assert stream.shape == (5, 6, 7)
    assert_same(
        fed(stream, dense[5:30]).recover(), fed(ts.IncrementalTucker(2), dense[:30]).recover()
    )


def test_mistakes():
    with pytest.raises(ValueError, match="either rank or rel_error"):
        ts.IncrementalTucker()
    with pytest.raises(ValueError, match="mode 3 does not exist"):
        ts.IncrementalTucker((2, 2, 2), mode=3)
    with pytest.raises(ValueError, match="no slabs yet"):
        ts.IncrementalTucker(2).recover()
    with pytest.warns(UserWarning, match="clipped from 5 to 3 in mode 2"):
        ts.IncrementalTucker(5).append(np.ones((1, 9, 3)))
    with pytest.warns(ts.AccuracyWarning, match="rounding error of float32"):
        fed(ts.IncrementalTucker(rel_error=1e-12), np.ones((3, 4, 5), np.float32)).recover()


def slabs(dense, order=None, thickness=5):
    starts = range(0, len(dense), thickness)
    return (
        ((starts[n], 0, 0), dense[starts[n] :][:thickness]) for n in order or range(len(starts))
    )


@pytest.mark.parametrize("length", [60, None])
@pytest.mark.parametrize("goal", [{"rank": 6}, {"rel_error": 0.1}], ids=str)
def test_a_stream_of_slabs_that_is_read_once(length, goal):
    dense, seen = moving_spot(), []
    model = ts.tucker(ts.Stream((length, 40, 150), slabs(dense)), **goal, progress=seen.append)
    assert (model.report.method, len(seen)) == ("incremental", 12)
    assert_same(model, fed(ts.IncrementalTucker(**goal), dense, 5).recover())


@pytest.mark.parametrize("modes", [(0,), (1, 2), (0, 2)])
def test_modes_that_are_left_out_and_slabs_that_never_come(modes):
    dense = moving_spot()
    model = ts.tucker(ts.Stream((70, 40, 150), slabs(dense), summed=True), 5, modes=modes)
    whole = np.pad(dense, ((0, 10), (0, 0), (0, 0)))
    assert [factor is not None for factor in model.factors] == [m in modes for m in range(3)]
    assert true_error(whole, model) <= 1.05 * ts.tucker(whole, 5, modes=modes).report.error
    assert model.report.error == pytest.approx(true_error(whole, model), rel=0.02)


@pytest.mark.parametrize("in_order", [0, 1, 10])
def test_blocks_out_of_order_are_sketched_and_the_error_counts_all_of_them(in_order, rng):
    dense = low_rank(rng, (60, 40, 50), 3, 0.1)
    order = [*range(in_order), *range(11, in_order - 1, -1)]
    model = ts.tucker(ts.Stream(dense.shape, slabs(dense, order)), 3, seed=0)
    assert model.report.method == "one-pass"
    assert model.report.error == pytest.approx(true_error(dense, model), rel=0.04)
    assert model.report.error < 0.13


def test_the_default_sketch_uses_its_memory_and_warns_if_that_is_too_little(rng):
    dense, backwards = low_rank(rng, (100, 90, 80), 4, 0.05), range(19, -1, -1)
    ample = ts.tucker(ts.Stream(dense.shape, slabs(dense, backwards)), 4, seed=0)
    with pytest.warns(ts.AccuracyWarning, match="a larger one would do much better"):
        tight = ts.tucker(ts.Stream(dense.shape, slabs(dense, backwards), memory=10**6), 4, seed=0)
    assert true_error(dense, ample) < 0.065 < 0.1 < true_error(dense, tight)


def test_sparse_maps_get_enough_columns_for_a_few_large_entries():
    x = ts.SparseTensor(np.tile(np.arange(200), (3, 1)), 1 / np.maximum(np.arange(200) - 4, 1))
    method, best = ts.methods.OnePass(maps="sparse-khatri-rao"), ts.tucker(x, 6).report.error
    errors = [ts.tucker(x, 6, method=method, seed=seed).report.error for seed in range(3)]
    assert np.median(errors) < 1.5 * best


def test_streams_of_unknown_length(rng):
    dense = low_rank(rng, (23, 8, 9), 2, 0.1)
    again = ts.Stream((None, 8, 9), lambda: slabs(dense, [4, 0, 2, 1, 3]))
    assert again.shape == (None, 8, 9)
    for fit in ts.tucker, ts.cp, ts.tt:
        model = fit(again, 2, seed=0)
        assert model.report.error == pytest.approx(
            np.linalg.norm(dense - model.to_dense()) / np.linalg.norm(dense)
        )
    with pytest.raises(ValueError, match="in order along mode 0"):
        ts.tucker(ts.Stream((None, 8, 9), slabs(dense, [0, 2, 1])), 2)
    once = ts.Stream((None, 8, 9), slabs(dense))
    with pytest.raises(ValueError, match="length of mode 0 is None"):
        ts.cp(once, 2)
    with pytest.warns(UserWarning, match="from 30 to 23 in mode 0"):
        assert ts.tucker(once, (30, 8, 9)).report.error < 1e-12  # the refusal read nothing
    with pytest.raises(ValueError, match="at most one"):
        ts.Stream((None, None, 3), [])


def test_a_stream_of_slabs_resumes_from_its_checkpoint(tmp_path):
    dense, path, seen = moving_spot(), tmp_path / "state.npz", []

    def fit(blocks, **keywords):
        return ts.tucker(ts.Stream((None, 40, 150), blocks), 4, seed=0, **keywords)

    def broken():
        yield from slabs(dense, range(7))
        raise OSError

    with pytest.raises(OSError):  # noqa: PT011
        fit(broken(), checkpoint=path)
    with pytest.raises(ValueError, match="the data differs"):
        fit(slabs(dense + 1), checkpoint=path)
    assert_same(fit(slabs(dense), checkpoint=path, progress=seen.append), fit(slabs(dense)))
    assert 0 < len(seen) < 12


@pytest.mark.parametrize("frames", [False, True])
def test_slabs_of_xarray_give_their_coordinates(frames, rng, tmp_path):
    import xarray

    coords = {"y": np.linspace(0, 1, 5), "x": list("abcd")}
    field = xarray.DataArray(rng.random((6, 5, 4)), coords, ["t", "y", "x"])
    stream = ts.IncrementalTucker((6, 5, 4))
    stream.append(field[:2])
    stream.save(tmp_path / "stream.npz")
    stream = ts.load(tmp_path / "stream.npz")
    for slab in field[2:] if frames else [field[2:]]:
        stream.append(slab.T)
    xarray.testing.assert_allclose(stream.recover().to_xarray(), field)
