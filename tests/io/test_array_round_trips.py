"""What is written reads back the same, here and in each format's own library."""

import datetime
from concurrent.futures import ThreadPoolExecutor

import dask.array as da
import h5py
import netCDF4
import numpy as np
import pandas
import pytest
import scipy.io
import xarray
import zarr

import tensketch as ts

TYPES = "? i1 u1 i2 u2 i4 u4 i8 u8 f2 f4 f8 >f4 >i2".split()  # noqa: SIM905
LABELLED = "nc", "h5", "zarr", "npz"


def in_hdf5(path, name):
    with h5py.File(path) as file:
        return file[name][...]


def in_npz(path, _):
    with np.load(path) as file:
        return file["tensor"]


def in_mat(path, _):
    found = scipy.io.loadmat(path)["X"]
    return found[0, 0]["data"] if found.dtype.names else found


OWN_READERS = {
    "nc": lambda path, name: xarray.load_dataset(path)[name].values,
    "zarr": lambda path, name: zarr.open_group(path, mode="r")[name][...],
    "h5": in_hdf5,
    "npz": in_npz,
    "mat": in_mat,
    "npy": lambda path, _: np.load(path),
}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def extreme_array(rng, dtype):
    """With the ends of the type's range, and netCDF's default fills, which lie next to them."""
    dtype, shape = np.dtype(dtype), rng.integers(1, 5, rng.integers(1, 5))
    shape[rng.integers(len(shape))] = 7
    if dtype.kind == "b":
        return rng.random(shape) < 0.5
    info = np.finfo(dtype) if dtype.kind == "f" else np.iinfo(dtype)
    near = (
        [np.nan, info.tiny, 0.1]
        if dtype.kind == "f"
        else [info.min + 1, info.min + 2, info.max - 1]
    )
    values = np.resize(np.array([info.min, info.max, 0, 1, *near], dtype), shape.prod())
    return rng.permutation(values).astype(dtype).reshape(shape, order=rng.choice(["C", "F"]))


@pytest.mark.parametrize("ending", [*OWN_READERS, "raw"])
def test_every_type_and_shape(ending, rng):
    for dtype in TYPES:
        x, path = extreme_array(rng, dtype), f"x.{ending}"
        if (ending, dtype) == ("mat", "f2"):
            with pytest.raises(ValueError, match="cannot hold float16"):
                ts.write(path, x)
            continue
        ts.write(path, x, overwrite=ending == "raw")
        back = ts.read(path, **{"shape": x.shape, "dtype": dtype} if ending == "raw" else {})
        assert isinstance(back, np.ndarray)
        assert (back.shape, back.dtype.str[1:]) == (x.shape, x.dtype.str[1:])
        np.testing.assert_array_equal(back, x)
        if ending != "raw":
            np.testing.assert_array_equal(OWN_READERS[ending](path, "tensor").reshape(x.shape), x)


COORDINATES = [
    None,
    ["007", "é", "=1"],
    np.float32([0.1, 0.2, 0.3]),
    np.uint64([0, 1, 2**64 - 2]),
    pandas.date_range("2020-01-30", periods=3, freq="90min"),
    pandas.date_range("2020-03-28", periods=3, tz="Europe/Oslo"),
    pandas.to_timedelta([1, 2, 5], "h"),
    [datetime.date(2020, 1, day) for day in (1, 2, 9)],
    xarray.date_range("2001-02-28", periods=3, calendar="360_day", use_cftime=True),
]
ATTRIBUTES = {
    "units": "°C",
    "level": np.float32(0.5),
    "run": 7,
    "flags": np.int16([1, 2]),
    "checked": True,
    "history": ["a", "b"],
    "a/b": {"none": None},
}


@pytest.mark.parametrize("ending", LABELLED)
def test_names_labels_and_attributes(ending, rng):
    for number, labels in enumerate(COORDINATES):
        name = [None, "sst", "tensor", "a/b", "t"][number % 5]
        coords = {"km/h": ("km/h", [1.5, 2.5], {"units": "km/h", "is_up": False})}
        coords |= {} if labels is None else {"t": labels}
        x = xarray.DataArray(rng.random((3, 2, 4)), coords, ("t", "km/h", "y"), name, ATTRIBUTES)
        x[1, 1, 1] = np.nan
        ts.write(path := f"{number}.{ending}", x)
        xarray.testing.assert_identical((back := ts.read(path)).to_xarray(), x)
        np.testing.assert_equal(back.labels, ts.Observed.from_array(x).labels)
        if ending != "npz" and number in (1, 4, 6, 8):
            options = {"engine": "zarr" if ending == "zarr" else "netcdf4"}
            own = xarray.load_dataarray(path, **options)
            np.testing.assert_equal(own.values, x.values)
            assert own.indexes["t"].equals(x.indexes["t"])
            assert own.attrs["units"] == "°C"


@pytest.mark.parametrize("ending", LABELLED)
def test_a_saved_model_keeps_the_name_units_and_binned_labels(ending):
    days = pandas.to_datetime(["2024-01-05", "2024-02-07", "2024-03-09"])
    frame = pandas.DataFrame({"day": days, "shop": list("aba")})
    binned = ts.SparseTensor.from_frame(frame, ["day", "shop"], bins={"day": "month"})
    ts.write(f"binned.{ending}", binned)
    np.testing.assert_equal(ts.read(f"binned.{ending}").labels, binned.labels)
    lat = {"lat": ("lat", [1.0, 2.0], {"units": "degrees_north"})}
    field = xarray.DataArray(np.ones((3, 2)), lat, ("t", "lat"), "sst", {"units": "K"})
    field.to_netcdf("in.nc")
    ts.tucker(ts.read("in.nc"), 1).save("model.npz")
    ts.write(f"out.{ending}", ts.load("model.npz"))
    xarray.testing.assert_identical(ts.read(f"out.{ending}").to_xarray().round(9), field)


@pytest.mark.parametrize("ending", ["npz", "mat"])
@pytest.mark.parametrize("kind", [ts.SparseTensor, ts.Observed])
@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_lists_of_entries(ending, kind, dtype):
    x = kind([[1, 1, 2, 3], [1, 1, 2, 1]], np.array([4, 5, 0, 0.1], dtype), (6, 4))
    ts.write(f"x.{ending}", x)
    back = ts.read(f"x.{ending}")
    assert (type(back), back.shape, back.dtype) == (kind, x.shape, x.dtype)
    np.testing.assert_equal((back.coords, back.values), (x.coords, x.values))


@pytest.mark.parametrize("ending", OWN_READERS)
def test_packed_variables_and_integers_with_gaps(ending):
    whole = np.ma.masked_equal(np.arange(6).reshape(2, 3), 4)
    with netCDF4.Dataset("in.nc", "w") as file:
        file.createDimension("a", 2), file.createDimension("b", 3)
        file.createVariable("plain", "i2", ("a", "b"), fill_value=-1)[:] = whole
        file.createVariable("packed", "i2", ("a", "b"), fill_value=-1).scale_factor = 0.25
        file["packed"][:] = whole / 4

    def check(x, scale=1):
        ts.write(f"x.{ending}", x, overwrite=True)
        np.testing.assert_equal(np.asarray(ts.read(f"x.{ending}")), (whole / scale).filled(np.nan))

    check(whole), check(da.from_array(whole, chunks=2, asarray=False))
    for opener in (netCDF4.Dataset, h5py.File, lambda p: xarray.open_dataset(p, decode_cf=False)):
        with opener("in.nc") as file:
            check(file["plain"]), check(file["packed"], 4)
    with pytest.raises(ValueError, match="cannot hold these integers"):
        check(whole + 2**60)


@pytest.mark.parametrize("name", ["x.nc", "2.zarr", "3.zarr"])
def test_files_of_xarray_read_as_it_reads_them(name, rng):
    data, encoding = xarray.Dataset(), {}
    for dtype in ("i1", "u1", "i2", "u2", "i4", "f4"):
        for scale in (None, np.float32(0.5), 0.25):
            values = rng.integers(1, 20, (3, 4)).astype(float)
            values[1, rng.integers(4)] = np.nan
            data[key := f"v{len(data)}"] = ("a", "b"), values
            encoding[key] = {"dtype": dtype, "_FillValue": 99}
            encoding[key] |= {} if scale is None else {"scale_factor": scale, "add_offset": scale}
    if name == "x.nc":
        data.to_netcdf(name, encoding=encoding)
    else:
        options = {"zarr_format": int(name[0]), "consolidated": False}
        for each in encoding.values():  # JSON has no float32
            each.update({k: float(v) for k, v in each.items() if isinstance(v, np.floating)})
        data.to_zarr(name, encoding=encoding, **options)
    own = xarray.load_dataset(name, **{} if name == "x.nc" else {"consolidated": False})
    for key in rng.permutation(list(data))[: 18 if name == "x.nc" else 6]:
        ours = ts.read(name, variable=key).to_xarray()
        xarray.testing.assert_identical(ours, own[key])
        assert ours.dtype == own[key].dtype


def test_netcdf_from_several_threads():
    def job(number):
        x = xarray.DataArray(np.full((9, 9), number), {"a": range(9)}, ("a", "b"))
        ts.write(f"{number}.nc", x)
        return int(ts.read(f"{number}.nc")[3, 3])

    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(job, range(40))) == list(range(40))


@pytest.mark.parametrize("kind", [ts.SparseTensor, ts.Observed, None])
def test_a_mat_file_keeps_labels(kind, tmp_path):
    given = {"mode_names": ["who", "when"], "labels": [["zoë", "al"], [3, 1]]}
    x = (kind or ts.SparseTensor)([[0, 1], [1, 0]], [1.0, 2.0], **given)
    ts.write(tmp_path / "x.mat", x if kind else ts.tucker(x, 2))
    for variable in None, "X":
        back = ts.read(tmp_path / "x.mat", variable=variable)
        assert isinstance(back, kind or ts.LazyArray)
        assert back.mode_names == x.mode_names
        np.testing.assert_equal(back.labels, x.labels)
        np.testing.assert_allclose(back.to_dense(), x.to_dense(), atol=1e-12)


@pytest.mark.parametrize("order", "CF")
def test_an_npy_file_keeps_the_order_in_memory(order, tmp_path):
    x = np.arange(24.0).reshape((2, 3, 4), order=order)
    ts.write(tmp_path / "x.npy", x)
    back = np.load(tmp_path / "x.npy")
    assert back.strides == x.strides
    np.testing.assert_equal(back, x)


def test_nested_lists_are_written_as_entries(tmp_path):
    ts.write(tmp_path / "x.tns", [[1, 0], [0, 2]])
    assert ts.read(tmp_path / "x.tns").to_dense().tolist() == [[1, 0], [0, 2]]
