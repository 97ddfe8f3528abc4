"""HDF5, netCDF, Zarr and MATLAB files, each against the library that wrote it."""

import gzip
import json
import os
import shutil
import sys
import tracemalloc

import h5py
import hdf5storage
import netCDF4
import numpy as np
import pandas
import pytest
import scipy.io
import scipy.sparse
import sparse
import xarray
import zarr

import tensketch as ts
from plain import assert_close, low_rank
from tensketch._cli import main
from tensketch._io.arrays import formats

NAMES = "time", "level", "site"
WRITERS = {
    "4.nc": lambda data, path: data.to_netcdf(path),
    "3.nc": lambda data, path: data.to_netcdf(path, format="NETCDF3_CLASSIC"),
    "64.nc": lambda data, path: data.to_netcdf(path, engine="scipy", unlimited_dims=["time"]),
    "2.zarr": lambda data, path: data.to_zarr(path, zarr_format=2),
    "3.zarr": lambda data, path: data.to_zarr(path, zarr_format=3, consolidated=False),
}

# Zarr moved this warning's class after 3.1.0, so it is known by its words.
pytestmark = pytest.mark.filterwarnings("ignore:.*does not have a Zarr V3 specification")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def field(rng):
    coords = {
        "time": pandas.date_range("2020-01-30", periods=6, freq="12h"),
        "level": np.float32([0.1, 0.2, 0.3, 0.4]),
        "site": ["Oslo", "Tromsø", "007"],
    }
    return xarray.DataArray(low_rank(rng, (6, 4, 3), 2, 0.01), coords, NAMES, name="wind")


@pytest.fixture
def streamed(monkeypatch):
    monkeypatch.setattr(formats, "DEFAULT_MEMORY", 0)


@pytest.mark.parametrize("name", WRITERS)
@pytest.mark.parametrize("memory", [0, 1 << 20])
def test_values_names_and_coordinates(name, memory, field, monkeypatch):
    monkeypatch.setattr(formats, "DEFAULT_MEMORY", memory)
    data = field.to_dataset().assign(level_bounds=(("level", "end"), np.ones((4, 2))))
    data.level.attrs["bounds"] = "level_bounds"
    WRITERS[name](data, name)
    x = ts.read(name)
    xarray.testing.assert_equal(x.to_xarray(), field)
    np.testing.assert_equal(x[::-2, 1, 1:], field.values[::-2, 1, 1:])
    model = ts.tucker(x, 2, seed=0)
    assert model.mode_names == NAMES
    np.testing.assert_equal(model.labels, ts.tucker(field, 2).labels)
    assert model.error(field) == pytest.approx(model.report.error)


@pytest.mark.parametrize("name", WRITERS)
def test_packed_numbers_are_unpacked_and_fills_are_gaps(name, field):
    field[4, 2, 1] = np.nan
    field.encoding = {"dtype": "i2", "scale_factor": 1e-3, "add_offset": 5.0, "_FillValue": -32000}
    WRITERS[name](field.to_dataset(), name)
    np.testing.assert_allclose(np.asarray(ts.read(name)), field, atol=1e-3)
    with pytest.raises(TypeError, match=r"\(4, 2, 1\).*fill values.*Observed"):
        ts.tucker(ts.read(name), 2)
    observed = ts.read(name, missing=True)
    assert observed.mode_names == NAMES
    np.testing.assert_allclose(observed.to_dense(), field, atol=1e-3)


@pytest.mark.parametrize("format", ["NETCDF4", "NETCDF3_CLASSIC", "NETCDF3_64BIT_DATA"])
def test_the_conventions_are_read_as_netcdf4_reads_them(format):
    cases = {
        "unwritten": ("f4", {}),
        "ranged": ("i2", {"valid_range": np.int16([-2, 3]), "scale_factor": np.float32(0.5)}),
        "several": ("i4", {"missing_value": np.int32([1, 2])}),
        "unsigned": ("i1", {"_Unsigned": "true", "missing_value": np.int8(-1)}),
    }
    with netCDF4.Dataset("a.nc", "w", format=format) as file:
        file.createDimension("x", 4), file.createDimension("y", 3)
        for name, (dtype, attributes) in cases.items():
            variable = file.createVariable(name, dtype, ("x", "y"))
            variable[: 3 + (name != "unwritten")] = [[-3, -1, 1]]
            variable.setncatts(attributes)
    with netCDF4.Dataset("a.nc") as file:
        for name in cases:
            expected = file[name][:].astype(float).filled(np.nan)
            assert np.isnan(expected).any()
            np.testing.assert_equal(np.asarray(ts.read("a.nc", variable=name)), expected)
    os.truncate("a.nc", os.path.getsize("a.nc") - 1)
    with pytest.raises(ValueError, match=r"a\.nc.*(cut off|damaged)"):
        ts.read("a.nc", variable="unsigned")


def test_cells_never_written_are_refused_through_other_readers():
    with netCDF4.Dataset("a.nc", "w") as file:
        file.createDimension("x", 4)
        file.createDimension("y", 3)
        file.createVariable("v", "f4", ("x", "y"))[:3] = 1
    with h5py.File("a.nc") as file, xarray.open_dataarray("a.nc") as lazy:
        for given in (file["v"], lazy):
            with pytest.raises(TypeError, match=r"first masked at \(3, 0\)"):
                ts.tucker(given, 1)


def test_a_netcdf4_variable_brings_its_coordinates(field):
    field.to_netcdf("a.nc")
    with netCDF4.Dataset("a.nc") as file:
        for x in (file["wind"], ts.Observed.from_array(file["wind"])):
            assert (field - ts.tucker(x, 2, seed=0).to_xarray()).shape == field.shape


def test_hdf5_groups_links_scales_and_a_users_block(field):
    with h5py.File("a.dat", "w", userblock_size=1024) as file:
        array = file.create_dataset("run/1/x", data=field.values, dtype=">f4", compression="gzip")
        file["run/2/x"], file["run/2/y"], file["note"] = np.ones((2, 2)), np.eye(3, dtype=bool), "a"
        file["latest"], file["depth"] = h5py.SoftLink("/run/1/x"), [10, 20, 30, 40]
        file["depth"].make_scale("depth")
        array.dims[1].attach_scale(file["depth"])
    for variable in ("/run/1/x", "1/x", "latest"):
        x = ts.read("a.dat", variable=variable)
        np.testing.assert_equal(np.asarray(x), field.values.astype(np.float32))
    assert x.to_xarray().depth.values.tolist() == [10, 20, 30, 40]
    np.testing.assert_equal(ts.read("a.dat", variable="y"), np.eye(3))
    with pytest.raises(ValueError, match=r"holds run/1/x, run/2/x, run/2/y; .*variable=.*\(2, 2\)"):
        ts.read("a.dat")
    with pytest.raises(ValueError, match="no array of numbers named 'note'; it holds depth, run"):
        ts.read("a.dat", variable="note")


def test_an_open_file_names_its_arrays(field):
    field.to_dataset(name="wind").to_netcdf("a.nc")
    np.savez("a.npz", wind=field.values)
    for opener, name in ((h5py.File, "a.nc"), (netCDF4.Dataset, "a.nc"), (np.load, "a.npz")):
        with opener(name) as file, pytest.raises(TypeError, match=r"pass one of .*'wind'"):
            ts.tucker(file, 1)


def test_zarr_arrays_members_and_zips(field):
    zarr.save_array("plain", np.eye(3))
    np.testing.assert_equal(ts.read("plain"), np.eye(3))
    WRITERS["2.zarr"](field.to_dataset(), "a.zarr")
    shutil.make_archive("inside", "zip", "a.zarr")
    shutil.make_archive("around", "zip", ".", "a.zarr")
    for path in ("a.zarr/", "a.zarr/wind", "inside.zip", "around.zip"):
        xarray.testing.assert_equal(ts.read(path).to_xarray(), field)
    with open("a.zarr/wind/0.0.0", "wb") as chunk:
        chunk.write(b"spoilt")
    with pytest.raises(ValueError, match="wind is damaged"):
        ts.read("a.zarr")


@pytest.mark.parametrize("name", ["4.nc", "3.nc"])
def test_a_compressed_file_is_unpacked(name, field, streamed):
    WRITERS[name](field, name)
    with open(name, "rb") as plain, gzip.open("a.gz", "wb") as packed:
        packed.write(plain.read())
    xarray.testing.assert_equal(ts.read("a.gz").to_xarray(), field)


def test_a_large_array_is_never_held_whole():
    with h5py.File("a.h5", "w") as file:
        file.create_dataset("x", (400, 300, 300), "f4", chunks=(10, 300, 300))[:] = np.ones(
            (300, 300), "f4"
        )
    tracemalloc.start()
    model = ts.tucker(ts.read("a.h5"), 1, method="two-pass", seed=0)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert model.report.error < 1e-3
    assert peak < 400 * 300 * 300 * 4


@pytest.mark.parametrize("version", ["7", "7.3"])
def test_matlab_axes_structs_and_cells(version, field, streamed):
    def save(contents):
        if version == "7":
            return scipy.io.savemat("a.mat", contents)
        return hdf5storage.savemat("a.mat", contents, format="7.3", truncate_existing=True)

    x, cells = field.values, np.empty(2, object)
    cells[:] = np.ones((2, 3)), x.astype(np.float32)
    record = {"field": 2 * x, "waves": 1j * x}
    save({"X": x, "title": "wind", "hours": np.arange(6.0), "s": record, "c": cells})
    np.testing.assert_equal(np.asarray(plain := ts.read("a.mat", variable="X")), x)
    assert ts.tucker(ts.Stream.from_array(plain, memory=500), 2).error(x) < 0.02
    np.testing.assert_equal(np.asarray(ts.read("a.mat", variable="s.field")), 2 * x)
    np.testing.assert_equal(np.asarray(ts.read("a.mat", variable="c{2}")), cells[1])
    with pytest.raises(TypeError, match="complex"):
        ts.read("a.mat", variable="s.waves")
    with pytest.raises(ValueError, match=r"named 'title'; it holds .*s\.field"):
        ts.read("a.mat", variable="title")
    os.remove("a.mat")
    save({"X": {"subs": np.array([[1.0, 2, 3]]), "vals": 5.0, "size": np.array([2.0, 3, 4])}})
    assert ts.read("a.mat").to_dense()[0, 1, 2] == 5
    cells[:] = np.ones((2, 1)), np.ones((3, 1))
    save({"M": {"lambda": 2.0, "u": cells}})
    assert_close(ts.read("a.mat").to_dense(), np.full((2, 3), 2.0))


def test_a_sparse_matrix_of_matlab_73():
    matrix = scipy.sparse.csc_array(np.array([[0, 1.5, 0], [2, 0, 3]]))
    hdf5storage.savemat("a.mat", {"n": 1.0}, format="7.3")
    with h5py.File("a.mat", "r+") as file:
        group = file.create_group("A")
        group.attrs.update(MATLAB_class=np.bytes_("double"), MATLAB_sparse=np.uint64(2))
        group.update(
            data=matrix.data, ir=matrix.indices.astype("u8"), jc=matrix.indptr.astype("u8")
        )
    np.testing.assert_equal(ts.read("a.mat").to_dense(), matrix.toarray())


@pytest.mark.parametrize("name", ["parabola", "sqr", "some_functions"])
def test_matlabs_private_bytes_are_no_variable(name):
    path = os.path.join(os.path.dirname(scipy.io.__file__), f"matlab/tests/data/{name}.mat")
    if not os.path.exists(path):
        pytest.skip("this SciPy has no test data")
    with pytest.raises(ValueError, match=r"holds (no tensor|a, b, c;)"):
        ts.read(path)


@pytest.mark.parametrize("dtype", ["u4", "u8", "i1", "f4"])
@pytest.mark.parametrize("comments", [0, 2500, 40_000])
def test_matrix_market_as_scipy_writes_it(dtype, comments):
    matrix = np.arange(6, dtype=dtype).reshape(2, 3)
    scipy.io.mmwrite("a.mtx", scipy.sparse.coo_array(matrix), comment="c\n" * comments)
    np.testing.assert_equal(ts.read("a.mtx").to_dense(), matrix)


def test_files_of_pydata_sparse(rng):
    dense = rng.random((3, 4, 5)) * (rng.random((3, 4, 5)) < 0.4)
    entries = sparse.COO(dense)
    by_axes = [sparse.GCXS(entries, compressed_axes=axes) for axes in [(1,), (0, 2)]]
    for x in (entries, entries[0], entries[0].asformat("gcxs"), *by_axes):
        sparse.save_npz("a.npz", x)
        np.testing.assert_equal(ts.read("a.npz").to_dense(), x.todense())
        sparse.save_npz("a.npz", x + 1)
        with pytest.raises(ValueError, match="filled with 1"):
            ts.read("a.npz")


@pytest.mark.parametrize(
    ("name", "module", "extra"),
    [("a.h5", "h5py", "hdf5"), ("a.nc", "netCDF4", "netcdf"), ("a.zarr", "zarr", "zarr")],
)
def test_a_missing_extra_is_named(name, module, extra, monkeypatch):
    ts.write(name, np.eye(2))
    monkeypatch.setitem(sys.modules, module, None)
    for call in (lambda: ts.read(name), lambda: ts.write(name, np.eye(2))):
        with pytest.raises(ImportError, match=rf'pip install "tensketch\[{extra}\]"'):
            call()
    assert os.listdir() == [name]


@pytest.mark.parametrize("name", ["4.nc", "2.zarr"])
def test_the_commands_read_them(name, field, capsys):
    WRITERS[name](xarray.Dataset({"u": field, "v": 2 * field}), name)
    assert main(["info", name]) == 1
    assert "holds u, v; choose one with variable= (--variable)" in capsys.readouterr().err
    given = [name, "--variable", "v"]
    assert main(["info", *given, "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["modes"] == list(NAMES)
    assert main(["sketch", *given, "--k", "3", "-o", "s.npz"]) == 0
    recoveries = ["recover", "s.npz", "--second-pass"]
    assert main(["recover", "s.npz", "--rank", "2", "-o", "m.npz"]) == 0
    xarray.testing.assert_equal(ts.load("m.npz").to_xarray().time, field.time)
    for command in (["tucker"], ["cp"], ["tt"], recoveries):
        assert main([*command, *given, "--rank", "2", "-o", "m.npz"]) == 0
        assert ts.load("m.npz").error(2 * field) < 0.6
        assert ts.load("m.npz").mode_names == NAMES


def test_a_group_has_its_own_coordinates():
    inner = xarray.Dataset({"v": (("t", "x"), np.eye(2))}, {"t": [10, 20]})
    for outer in (xarray.Dataset(coords={"t": [1, 2]}), xarray.Dataset({"w": ("t", [0, 0])})):
        outer.assign_coords(x=[7, 8]).to_netcdf("a.nc")
        inner.to_netcdf("a.nc", mode="a", group="g")
        labels = ts.read("a.nc", variable="g/v").labels
        assert [texts.tolist() for texts in labels] == [["10", "20"], ["7", "8"]]
        with netCDF4.Dataset("a.nc") as file:
            np.testing.assert_equal(ts.tucker(file["g/v"], 1).labels, labels)


def test_a_dimension_may_be_used_twice():
    with netCDF4.Dataset("a.nc", "w") as file:
        file.createDimension("x", 3)
        file.createVariable("covariance", "f8", ("x", "x"))[:] = np.tri(3)
    np.testing.assert_equal(np.asarray(ts.read("a.nc")), np.tri(3))


def test_netcdf_and_hdf5_are_told_apart():
    with netCDF4.Dataset("a.dat", "w") as file:
        file.history = "y" * 70_000
        file.createDimension("t", 4), file.createDimension("x", 2)
        file.createVariable("v", "i2", ("t", "x"))[:3] = 1
    assert ts.read("a.dat", missing=True).nnz == 6
    with h5py.File("a.dat") as old, h5py.File("b.h5", "w") as new:
        old.copy("v", new)
    assert ts.read("b.h5").shape == (4, 2)


def test_cells_that_hdf5_does_not_hold_are_no_data():
    os.mkdir("run")
    layout = h5py.VirtualLayout((3, 4), "f8")
    for row in range(2):
        with h5py.File(f"run/{row}.h5", "w") as file:
            file["x"] = np.zeros(4)
        layout[row] = h5py.VirtualSource(f"{row}.h5", "x", (4,))
    with h5py.File("run/a.h5", "w") as file:
        file.create_virtual_dataset("unmarked", layout)
        file.create_virtual_dataset("marked", layout, fillvalue=-1)
        file.create_dataset("chunked", (3, 4), "i2", chunks=(2, 3))[:2] = 0
        file.create_dataset("blank", (3, 4), "f4")
    expected = np.repeat([[0], [0], [np.nan]], 4, axis=1)
    for name in ("marked", "chunked"):
        np.testing.assert_equal(np.asarray(ts.read("run/a.h5", variable=name)), expected)
        with h5py.File("run/a.h5") as file, pytest.raises(TypeError, match=r"masked at \(2, 0\)"):
            ts.tucker(file[name], 1)
    assert ts.read("run/a.h5", variable="blank").mask.all()
    with pytest.raises(ValueError, match="have no source"):
        ts.read("run/a.h5", variable="unmarked")
    os.remove("run/1.h5")
    with pytest.raises(ValueError, match=r"lost its source 1\.h5"):
        ts.read("run/a.h5", variable="marked", missing=True)


def test_an_array_in_a_linked_file_counts():
    with h5py.File("frames.h5", "w") as frames, h5py.File("a.h5", "w") as file:
        frames["images"], file["entry/turn"] = np.ones((2, 3, 4)), np.eye(3)
        file["entry/images"] = h5py.ExternalLink("frames.h5", "images")
    with pytest.raises(ValueError, match="holds entry/images, entry/turn; choose"):
        ts.read("a.h5")
    assert ts.read("a.h5", variable="images").shape == (2, 3, 4)
    os.remove("frames.h5")
    with pytest.raises(ValueError, match=r"link into frames\.h5, which is lost"):
        ts.read("a.h5")
    assert ts.read("a.h5", variable="turn").shape == (3, 3)


def test_zarrs_fill_values_and_lost_chunks():
    named = {"data": np.eye(3), "attributes": {"_ARRAY_DIMENSIONS": ["a", "b"]}}
    for version in (2, 3):
        zarr.open_group(f"{version}.zarr", mode="w", zarr_format=version).create_array("v", **named)
    assert ts.read("3.zarr", missing=True).nnz == 9
    with pytest.warns(UserWarning, match="zeros of v are read as gaps"):
        assert ts.read("2.zarr", missing=True).nnz == 3
    xarray.Dataset({"v": (("a", "b"), np.zeros((2, 2), int))}).to_zarr("z.zarr", zarr_format=2)
    with pytest.raises(ValueError, match=r"lacks 1 of its 1 chunks.*lost or left out"):
        ts.read("z.zarr")
    xarray.DataArray([[1, 2]], {"a": [0], "b": [5, 6]}).to_zarr("c.zarr", zarr_format=2)
    assert ts.read("c.zarr").labels[0].tolist() == ["0"]
    os.remove("c.zarr/b/0")
    with pytest.raises(ValueError, match="b lacks 1 of its 1 chunks"):
        ts.read("c.zarr")
    ts.write("a.zarr", np.zeros((2, 3)))
    os.remove("a.zarr/tensor/0.0")
    with pytest.raises(ValueError, match="damaged: tensor lacks 1 of its 1 chunks"):
        ts.read("a.zarr")


@pytest.mark.parametrize("version", ["4", "5", "7.3"])
def test_matlabs_version_is_not_in_its_text(version):
    x = np.arange(6.0).reshape(2, 3)
    (hdf5storage if version == "7.3" else scipy.io).savemat("a.mat", {"X": x}, format=version)
    with open("a.mat", "r+b") as file:
        file.write(b"Another writer's MAT-file".ljust(116) * (version != "4"))
    np.testing.assert_equal(ts.read("a.mat"), x)
    if version != "7.3":
        scipy.io.savemat("a.mat", {"X": scipy.sparse.coo_array(x)}, format=version)
        np.testing.assert_equal(ts.read("a.mat").to_dense(), x)


@pytest.mark.parametrize("version", ["5", "7.3"])
def test_matlabs_struct_arrays_and_plain_structs(version):
    x, trials = np.arange(24.0).reshape(2, 3, 4), np.zeros((1, 2), [("x", object)])
    trials[0, 0], trials[0, 1] = (x,), (2 * x,)
    contents = {
        "trials": trials,
        "s": {"lambda": np.ones((1, 4)), "u": x},
        "image": {"data": x[0], "size": np.array([[4.0, 3]])},
        "flags": x > 3,
    }
    (hdf5storage if version == "7.3" else scipy.io).savemat("a.mat", contents, format=version)
    for name, own in {"trials(2).x": 2 * x, "s.u": x, "image.data": x[0], "flags": x > 3}.items():
        np.testing.assert_array_equal(ts.read("a.mat", variable=name), own, strict=True)
    with pytest.raises(ValueError, match=r"trials\(1\)\.x.*choose one with variable="):
        ts.read("a.mat")


def test_what_fill_predicts_is_not_packed_as_its_source_was():
    data = xarray.DataArray([[1.0, 2.0], [3.0, np.nan]], name="v")
    data.to_netcdf("a.nc", encoding={"v": {"dtype": "i1", "scale_factor": 0.025, "_FillValue": 0}})
    ts.CP(None, [[[1.0], [3.0]], [[1.0], [2.0]]]).fill(xarray.load_dataarray("a.nc")).to_netcdf(
        "b.nc"
    )
    assert xarray.load_dataarray("b.nc")[1, 1] == pytest.approx(6)
