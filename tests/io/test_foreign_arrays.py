"""Dense and sparse arrays of other libraries mean here what they mean there."""

import itertools
import tracemalloc

import dask
import dask.array as da
import h5py
import netCDF4
import numpy as np
import pytest
import scipy.io
import sparse
import xarray
import zarr

import tensketch as ts
from plain import assert_close, low_rank, run_python

NAMES = "time", "y", "x"
REFUSAL = r"first masked at \(4, 2, 3\).*Observed"


@pytest.fixture
def cube(rng):
    return low_rank(rng, (6, 6, 6), 2, 0.01)


def netcdf_variable(file, values, **options):
    for name, side in zip(NAMES, values.shape, strict=True):
        file.createDimension(name, side)
    variable = file.createVariable("v", "f8", NAMES, **options)
    variable[:] = values
    return variable


def ways_to_pass(variable):
    yield variable
    yield variable[:]
    yield list(variable[:])
    yield [list(frame) for frame in variable[:]]
    yield ts.Stream.from_array(variable, memory=1000)
    yield ts.Stream(variable.shape, [((0, 0, 0), variable[:3]), ((3, 0, 0), variable[3:])])
    yield da.from_array(variable, chunks=3, lock=True)


@pytest.mark.parametrize("fill", [-9999.0, None])
def test_missing_cells_are_refused_however_they_arrive(cube, fill, tmp_path):
    gappy = np.ma.masked_array(cube)
    gappy[4, 2, 3] = np.ma.masked
    with netCDF4.Dataset(tmp_path / "a.nc", "w") as file:
        variable = netcdf_variable(file, gappy, fill_value=fill)
        for given in ways_to_pass(variable):
            with pytest.raises(TypeError, match=REFUSAL):
                ts.tucker(given, 2)
        with pytest.raises(TypeError, match=REFUSAL):
            ts.ttm(variable, np.eye(6), 0)


def test_fill_values_are_refused_when_no_reader_masks_them(cube, tmp_path):
    cube[4, 2, 3] = np.nan
    data = xarray.DataArray(cube, dims=NAMES, name="v")
    with pytest.raises(ValueError, match=r"NaN at \(4, 2, 3\).*Observed"):
        ts.tucker(data, 2)
    data.encoding = {"_FillValue": 1e20, "dtype": "f4"}
    data.to_netcdf(tmp_path / "4.nc")
    data.to_netcdf(tmp_path / "3.nc", engine="scipy")
    with (
        h5py.File(tmp_path / "4.nc") as hdf,
        xarray.open_dataarray(tmp_path / "4.nc", mask_and_scale=False) as raw,
        scipy.io.netcdf_file(tmp_path / "3.nc", mmap=False) as classic,
    ):
        for given in (hdf["v"], raw, raw.chunk(2), raw.compute(), classic.variables["v"]):
            with pytest.raises(TypeError, match=REFUSAL):
                ts.tucker(given, 2)


def test_a_mask_that_hides_nothing_is_no_obstacle(cube, tmp_path):
    with netCDF4.Dataset(tmp_path / "a.nc", "w") as file:
        for given in ways_to_pass(netcdf_variable(file, cube)):
            model = ts.tucker(given, 2, seed=0)
            assert model.error(cube) < 0.02


def test_gcxs_is_read_along_any_axes(rng):
    dense = rng.random((3, 4, 5)) * (rng.random((3, 4, 5)) < 0.4)
    for axes in [(0,), (1,), (2,), (0, 2), (1, 2)]:
        given = sparse.GCXS(sparse.COO(dense), compressed_axes=axes)
        assert_close(ts.tucker(given, (3, 4, 5)).to_dense(), dense)


@pytest.mark.filterwarnings("ignore:Sparse")
def test_torch_repeats_are_summed_in_a_wide_type():
    torch = pytest.importorskip("torch")
    for dtype in (torch.uint8, torch.int8, torch.bool, torch.bfloat16, torch.float16):
        places = torch.zeros(2, 3000, dtype=torch.long)
        x = torch.sparse_coo_tensor(places, torch.ones(3000, dtype=dtype), (2, 2))
        assert ts.tucker(x, 1)[0, 0] == pytest.approx(3000)


@pytest.mark.parametrize("fit", [ts.tucker, ts.cp, ts.tt])
def test_dimensions_are_matched_by_name(fit, cube):
    data = xarray.DataArray(cube, dims=NAMES, coords={"y": np.arange(6) / 2})
    model = fit(data, 2, seed=0)
    for names in itertools.permutations(NAMES):
        turned = data.transpose(*names)
        for given in (turned, turned.chunk(3), ts.Stream.from_array(turned, memory=1000)):
            assert model.error(given) == pytest.approx(model.error(cube))
    assert fit(turned, init=model).mode_names == NAMES
    if fit is not ts.tt:
        assert_close(model.transform(turned[:, :, :2], 0), model.transform(cube[:2], 0))
    with pytest.raises(ValueError, match="cannot be matched"):
        model.error(xarray.DataArray(cube, dims=("a", "time", "b")))


def test_blocks_are_matched_by_name(cube):
    data = xarray.DataArray(cube, dims=NAMES)
    blocks = [((0, 0, 0), data[:3]), ((3, 0, 0), data[3:].transpose("time", "x", "y"))]
    assert ts.tucker(ts.Stream(cube.shape, lambda: blocks), 2).error(cube) < 0.02
    assert ts.tucker([data[0], *(frame.T for frame in data[1:])], 2).error(cube) < 0.02


def test_a_sketch_matches_its_blocks_by_name(rng, tmp_path):
    cube = low_rank(rng, (6, 6, 6), 2, 0)
    data = xarray.DataArray(cube, {"time": range(6), "y": np.arange(6) / 2}, NAMES)
    sketch, other = (ts.TuckerSketch((None, 6, 6), 4, seed=0) for _ in range(2))
    sketch.update(data[:2])
    sketch.save(tmp_path / "s.npz")
    sketch = ts.load(tmp_path / "s.npz")
    sketch.update(data[2:5].transpose("x", "time", "y"))
    sketch.update(data[5].T)
    rebuilt = sketch.recover(2).to_xarray()
    xarray.testing.assert_allclose(rebuilt, data.drop_vars("time"), atol=1e-9)
    with pytest.raises(ValueError, match="label '0' in mode 0"):
        sketch.update(data[:1], (1, 0, 0))
    other.update(data.transpose("time", "x", "y"))
    with pytest.raises(ValueError, match="put them in the same order"):
        sketch + other
    train = ts.TTSketch(cube.shape, 4, seed=0)
    train.update(data[:2])
    train.update(data[2:].T, (2, 0, 0))
    xarray.testing.assert_allclose(train.recover().to_xarray(), rebuilt, atol=1e-6)


def test_a_lazy_variable_is_read_in_blocks_and_not_kept(tmp_path):
    ones = np.broadcast_to(np.float32(1), (100, 100, 100))
    xarray.DataArray(ones, dims=NAMES).to_netcdf(tmp_path / "a.nc")
    with xarray.open_dataarray(tmp_path / "a.nc") as data:
        tracemalloc.start()
        model = ts.tucker(ts.Stream.from_array(data, memory=1 << 20), 1, seed=0)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert peak < ones.nbytes
        assert model.mode_names == NAMES
        assert model.error(data) < 1e-5
        assert not data.variable._in_memory


@pytest.mark.parametrize("second", [3, 4])
def test_a_dask_chunk_of_the_wrong_shape_is_refused(second):
    x = np.ones((8, 5, 4))
    parts = [da.from_delayed(dask.delayed(p), (4, 5, 4), float) for p in (x[:3], x[second:])]
    array, sketch = da.concatenate(parts), ts.TuckerSketch(x.shape, 2, seed=0)
    for call in (
        lambda: ts.tucker(array, 1),
        lambda: ts.tucker(ts.Stream.from_array(array), 1),
        lambda: ts.ttm(array, np.eye(5), 1),
        lambda: sketch.update(array),
    ):
        with pytest.raises(ValueError, match=r"has shape \([35], 5, 4\), but was declared as"):
            call()


def test_a_checkpoint_knows_dask_data_by_its_content(cube, tmp_path):
    store, options = str(tmp_path / "x.zarr"), {"seed": 0, "checkpoint": tmp_path / "state.npz"}
    zarr.save_array(store, cube)
    first = ts.tucker(da.from_zarr(store), 2, **options)
    renamed = da.from_delayed(dask.delayed(np.copy)(cube), cube.shape, float)
    np.testing.assert_equal(ts.tucker(renamed, 2, **options).core, first.core)
    zarr.open_array(store, mode="r+")[5, 5, 5] += 1
    with pytest.raises(ValueError, match="another run: the data"):
        ts.tucker(da.from_zarr(store), 2, **options)


@pytest.mark.parametrize("source", [np.asarray, ts.Stream.from_array, da.from_array])
@pytest.mark.parametrize("fit", [ts.tucker, ts.cp, ts.tt])
def test_a_checkpoint_tells_an_array_from_its_transpose(fit, source, cube, tmp_path):
    for number, init in enumerate([None, fit(cube, 2, seed=1)]):
        options = {"seed": 0, "init": init, "checkpoint": tmp_path / f"{number}.npz"}
        first = fit(source(cube), 2, **options)
        assert fit(source(cube), 2, **options).report.error == first.report.error
        with pytest.raises(ValueError, match="another run: the data"):
            fit(source(cube.T), 2, **options)


def test_a_checkpoint_makes_the_reader_import_nothing(tmp_path):
    printed = run_python(f"""
        import json, sys, numpy as np, tensketch as ts
        x, path = np.random.default_rng(0).random((5, 5, 5)), {str(tmp_path / "c.npz")!r}
        run = lambda: ts.cp(x, 2, method="als", seed=0, checkpoint=path)
        run()
        saved = dict(np.load(path))
        settings = json.loads(str(saved["settings"]))
        settings["stages"][0] = {{"object": ["numpy.matlib.matrix", {{}}]}}
        as_pickle = np.frombuffer(b"cnumpy.matlib\\ndtype\\n.", np.uint8)
        for change in ({{"stage_0": as_pickle}}, {{"settings": json.dumps(settings)}}):
            np.savez(path, **saved | change)
            try:
                run()
            except ValueError as error:
                print("damaged" in str(error))
        print("numpy.matlib" in sys.modules)
    """)
    assert printed.split() == ["True", "False"]
