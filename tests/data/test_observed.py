"""The container of data with gaps."""

import pickle

import numpy as np
import pytest
import scipy.io
import scipy.sparse

import tensketch as ts


@pytest.fixture
def holed(rng):
    array = rng.standard_normal((5, 4, 3))
    array[0, 0, 0] = 0
    array[1:][rng.random((4, 4, 3)) < 0.4] = np.nan
    return array


def test_zeros_and_repeats_are_kept_in_their_order():
    x = ts.Observed([[2, 0, 2, 1], [0, 1, 0, 1]], [2, 0, 3, np.nan])
    assert (x.shape, x.values.tolist()) == ((3, 2), [2, 0, 3])
    assert x.coords.tolist() == [[2, 0, 2], [0, 1, 0]]
    assert x.norm() == pytest.approx(13**0.5)
    np.testing.assert_array_equal(x.to_dense(), [[np.nan, 0], [np.nan] * 2, [2.5, np.nan]])


def test_the_input_is_copied_and_stays_writeable():
    coords, values = np.array([[0, 1], [1, 0]], np.int32), np.array([1.0, 2.0])
    x = ts.Observed(coords, values)
    coords[0, 0], values[0] = 1, 9
    assert (x.coords[0, 0], x.values[0]) == (0, 1)


def test_every_way_to_mark_a_gap(holed, dtype, monkeypatch):
    monkeypatch.setattr("tensketch._data.gaps._SLAB_CELLS", 25)
    holed, known = holed.astype(dtype), ~np.isnan(holed)
    spoilt = np.where(known, holed, dtype(np.inf))
    for arguments in (
        [holed],
        [np.asfortranarray(holed)],
        [spoilt, known],
        [spoilt, known.astype(float)],
        [holed, np.ones(holed.shape, bool)],
        [np.ma.array(spoilt, mask=~known)],
    ):
        x = ts.Observed.from_array(*arguments)
        assert x.dtype == dtype
        np.testing.assert_array_equal(x.to_dense(), holed)


def test_xarray_keeps_its_labels_through_a_split_and_a_pickle(holed):
    xarray = pytest.importorskip("xarray")
    array = xarray.DataArray(holed, {"c": ["x", "y", "z"]}, ["a", "b", "c"])
    x = ts.Observed.from_array(array.fillna(7), array.notnull().transpose("c", "a", "b"))
    np.testing.assert_array_equal(x.to_dense(), holed)
    assert b"_data.observed" not in pickle.dumps(x)
    for part in (*x.split(0.5, seed=0), pickle.loads(pickle.dumps(x))):
        assert (part.mode_names, list(part.labels[2])) == (("a", "b", "c"), ["x", "y", "z"])


@pytest.mark.parametrize("reader", ["netCDF4", "raw netCDF4", "scipy", "decoding scipy"])
def test_packed_netcdf_variables(reader, tmp_path):
    with scipy.io.netcdf_file(tmp_path / "x.nc", "w") as file:
        file.createDimension("day", 2)
        file.createDimension("site", 2)
        variable = file.createVariable("rain", "i2", ("day", "site"))
        variable[:] = [[0, -99], [4, 6]]
        variable._FillValue, variable.scale_factor = np.int16(-99), 0.5
    if "netCDF4" in reader:
        opened = pytest.importorskip("netCDF4").Dataset(tmp_path / "x.nc")
        opened.set_auto_maskandscale(reader == "netCDF4")
    else:
        opened = scipy.io.netcdf_file(tmp_path / "x.nc", mmap=False, maskandscale=reader != "scipy")
    with opened:
        x = ts.Observed.from_array(opened.variables["rain"])
    assert (x.values.tolist(), x.mode_names) == ([0, 2, 3], ("day", "site"))


def test_the_stored_entries_of_a_sparse_matrix_are_observations():
    matrix = scipy.sparse.coo_array(([0.0, 2.0], ([0, 1], [1, 0])), shape=(2, 3))
    assert ts.Observed.from_array(matrix).values.tolist() == [0, 2]


def test_a_split_is_a_seeded_partition():
    x = ts.Observed([np.arange(200), np.arange(200) * 2**40], np.arange(200))
    train, test = x.split(0.1, seed=3)
    assert (test.nnz, test.shape, train.shape) == (20, x.shape, x.shape)
    assert sorted([*train.values, *test.values]) == list(range(200))
    np.testing.assert_array_equal(test.coords[1], test.values * 2**40)
    np.testing.assert_array_equal(test.values, x.split(0.1, seed=3)[1].values)
    assert list(test.values) != list(x.split(0.1, seed=4)[1].values)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ts.Observed.from_array(np.full((2, 2), np.nan)), "no observations"),
        (lambda: ts.Observed([[], []], []), "no observations"),
        (lambda: ts.Observed.from_array(np.ones((2, 3)), np.ones((3, 2))), r"\(3, 2\).*\(2, 3\)"),
        (lambda: ts.Observed.from_array(np.ones((1, 2)), [[1, 0.5]]), r"0.5 at \(0, 1\)"),
        (lambda: ts.Observed.from_array([[1, np.nan], [np.inf, 2]]), r"infinity at \(1, 0\)"),
        (lambda: ts.Observed([[0, 3], [0, 1]], [1, -np.inf]), r"infinity at \(3, 1\)"),
        (lambda: ts.Observed([[0, 3], [0, 1]], [1, 2], (3, 2)), "index 3 in mode 0"),
        (lambda: ts.Observed([[0, 1], [0, -1]], [1, 2]), "index -1 in mode 1"),
        (lambda: ts.Observed([[0, 1], [0, 1]], [1, 2]).split(1), "below 1"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
