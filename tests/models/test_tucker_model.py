import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import tensketch as ts
from plain import (
    assert_close,
    assert_well_formed,
    decaying,
    low_rank,
    random_sparse,
    rebuild,
    true_error,
)

SHAPE = (5, 4, 6, 3)


@pytest.fixture(params=[None, 1], ids=["full", "partial"])
def parts(request, rng):
    core = rng.standard_normal((3, 4, 2, 3))
    factors = [rng.standard_normal(pair) for pair in zip(SHAPE, core.shape, strict=True)]
    return core, [None if mode == request.param else f for mode, f in enumerate(factors)]


def test_any_factors_give_the_same_tensor_in_standard_form(parts):
    model, dense = ts.Tucker(*parts), rebuild(*parts)
    core, factors = model
    assert_well_formed(model)
    assert_close(rebuild(core, factors), dense)
    assert_close(model.to_dense(), dense)
    assert_close(np.asarray(model), dense)
    assert model.norm() == pytest.approx(np.linalg.norm(dense))
    assert (model.shape, model.rank, model.report) == (SHAPE, (3, 4, 2, 3), None)
    assert repr(model) == "Tucker(shape=(5, 4, 6, 3), rank=(3, 4, 2, 3))"
    np.testing.assert_array_equal(ts.Tucker(core, factors).core, core)


@pytest.mark.parametrize(
    ("core", "factors", "message"),
    [
        (np.ones((2, 2)), [np.eye(2)], "2 modes, but there are 1 factors"),
        (np.ones((2, 2)), [np.eye(2), np.eye(3)], r"factor 1 has shape \(3, 3\)"),
        (np.ones((2, 2)), [None, None], "and a factor"),
        (np.ones((1, 1)), [[[1]], [[np.nan]]], r"NaN at \(0, 0\) in factor 1"),
    ],
)
def test_parts_that_do_not_fit_are_refused(core, factors, message):
    with pytest.raises(ValueError, match=message):
        ts.Tucker(core, factors)


def test_entries(parts, rng):
    model, dense = ts.Tucker(*parts), rebuild(*parts)
    coords = np.array([rng.integers(side, size=50) for side in SHAPE])
    assert_close(model.at(coords), dense[tuple(coords)])
    assert model.at((1, 2, 3, 0)) == pytest.approx(dense[1, 2, 3, 0])
    assert model.at(np.zeros((4, 0), int)).shape == (0,)
    with pytest.raises(ValueError, match="index 4 in mode 1"):
        model.at([[0], [4], [0], [0]])
    with pytest.raises(ValueError, match="a row for each of the 4 modes"):
        model.at(coords.T)


index_items = st.one_of(
    st.integers(-4, 4),
    st.slices(5),
    st.sampled_from([None, Ellipsis, [0, 2, 0], [-1], [], np.array([[0], [1]])]),
    st.sampled_from([np.arange(4) > 1, np.arange(5) > 2, np.eye(4, 6, dtype=bool)]),
)


@settings(max_examples=500)
@given(key=st.lists(index_items, max_size=5).map(tuple))
def test_indexing_follows_numpy(parts, key):
    model, dense = ts.Tucker(*parts), rebuild(*parts)
    try:
        found = model[key]
    except IndexError:
        found = None
    if found is None and any(isinstance(item, list) and not item for item in key):
        return  # NumPy does not check indices that are broadcast against an empty list
    if found is None:
        with pytest.raises(IndexError):
            dense[key]
    else:
        assert np.shape(found) == dense[key].shape
        np.testing.assert_allclose(found, dense[key], atol=1e-11)


def test_a_huge_model_is_sliced_without_being_rebuilt(rng):
    model = ts.Tucker(np.ones((2, 2, 2)), [rng.standard_normal((100_000, 2))] * 3)
    assert_close(model[7, :3, -1], model.at([[7] * 3, range(3), [99_999] * 3]))
    assert model[np.arange(50_000), np.arange(50_000), 3].shape == (50_000,)
    with pytest.raises(MemoryError, match="take a smaller slice"):
        model.to_dense()


def test_error_against_other_data(parts, form, rng):
    model = ts.Tucker(*parts)
    other = random_sparse(rng, SHAPE, 6).to_dense()  # most of its slices are empty
    assert model.error(form(other)) == pytest.approx(true_error(other, model))
    close = model.to_dense() + 1e-9 * other
    assert model.error(form(close)) == pytest.approx(true_error(close, model), rel=1e-4)
    assert model.error(form(0 * other)) == np.inf
    with pytest.raises(ValueError, match=r"shape \(5, 4, 6, 2\)"):
        model.error(form(other[..., :2]))


def test_truncate_keeps_the_error_true(rng):
    dense = decaying(rng, (20, 22, 24), 0.6) + 1e-4 * rng.standard_normal((20, 22, 24))
    model = ts.tucker(dense, 10, seed=0)
    for smaller in (model.truncate((3, 4, 5)), model.truncate(rel_error=0.1).truncate(4)):
        assert_well_formed(smaller)
        assert smaller.report.error == pytest.approx(true_error(dense, smaller))
        assert not smaller.report.error_is_estimate
    assert model.truncate(rel_error=0.1).rank == (5, 5, 5)
    assert true_error(model.to_dense(), model.truncate(rel_error=0.1)) <= 0.1
    with pytest.warns(UserWarning, match=r"12 to 10 in mode 0 \(the model's rank\)"):
        assert model.truncate((12, 5, 5)).rank == (10, 5, 5)
    with pytest.raises(ValueError, match="either rank or rel_error"):
        model.truncate()


@pytest.mark.parametrize("mode", [0, 2, -1])
def test_transform_gives_the_rows_of_new_slices(mode, parts, form, rng):
    model = ts.Tucker(*parts)
    rows = rng.standard_normal((7, model.rank[mode]))
    rows[3] = 0
    factors = model.factors
    factors[mode] = rows
    assert_close(model.transform(form(rebuild(model.core, factors)), mode), rows)


def test_transform_refuses_other_shapes_and_whole_modes(rng):
    model = ts.tucker(low_rank(rng, (6, 7, 8), 2), 2, modes=[0, 1])
    with pytest.raises(ValueError, match=r"must match \(6, 7, 8\) in every mode other than 0"):
        model.transform(np.ones((2, 7, 9)), 0)
    with pytest.raises(ValueError, match="not compressed"):
        model.transform(np.ones((6, 7, 1)), 2)


def test_models_pickle():
    model = ts.tucker(ts.datasets.flights(), 2, seed=0)
    again = pickle.loads(pickle.dumps(model))
    assert again.report == model.report
    assert again.mode_names == model.mode_names
    np.testing.assert_array_equal(again[3], model[3])
    assert repr(again).endswith(f"rank=(2, 2, 2, 2), error={model.report.error:.4g})")


def test_a_large_core_truncates_as_well_as_a_small_one(rng):
    core = rng.standard_normal((3, 4, 5, 2))
    bases = [np.linalg.qr(rng.standard_normal((n, r)))[0] for n, r in ((41, 3), (43, 4), (45, 5))]
    large = ts.Tucker(rebuild(core, [*bases, None]), [np.eye(41), np.eye(43), np.eye(45), None])
    found = large.truncate((2, 2, 3))
    expected = ts.Tucker(core, [*bases, None]).truncate((2, 2, 3))
    assert found.core.flags.c_contiguous
    np.testing.assert_allclose(found.to_dense(), expected.to_dense(), atol=1e-9)
