"""Models given back in the data's own terms: as xarray, and as files."""

import datetime
import os
import pickle

import numpy as np
import pandas
import pytest
import xarray

import tensketch as ts
from plain import assert_close, low_rank
from tensketch._cli import main

COORDINATES = {
    "integers": np.int16([1990, 2000, 2010, 2020]),
    "floats": np.float32([0.4, 0.3, 0.2, 0.1]),
    "text": ["007", "b", "c,d", "é"],
    "flags": [False, True],
    "times": pandas.date_range("2020-01-31", periods=4, freq="90min"),
    "spans": pandas.to_timedelta([0, 6, 12, 18], "h"),
    "calendar": xarray.date_range("2000-02-28", periods=4, calendar="360_day"),
    "zoned": pandas.date_range("2020-03-28", periods=4, tz="Europe/Oslo"),
    "periods": pandas.period_range("2020-01", periods=4, freq="M"),
    "intervals": pandas.interval_range(0, 4),
    "dates": [datetime.date(2020, 1, day) for day in (1, 2, 3, 4)],
}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def field(rng):
    coords = {
        "time": pandas.date_range("2020-01-30", periods=8, freq="12h"),
        "lat": np.float32([60.1, 50.1, 40.1]),
        "year": [1, 2, 2019, 2020],
        "site": ["a:b", "c,d", "e"],
    }
    return xarray.DataArray(low_rank(rng, (8, 3, 4, 3), 2, 0.01), coords, list(coords))


@pytest.fixture
def model(field):
    model = ts.tucker(field, 2, seed=0)
    model.save("m.npz")
    return model


def along(labels):
    return xarray.DataArray(
        np.outer(range(1, len(labels) + 1), [1.0, 2]), {"a": labels}, ("a", "b")
    )


@pytest.mark.parametrize("kind", COORDINATES)
def test_coordinates_keep_their_types(kind):
    data = along(COORDINATES[kind])
    model = ts.tucker(data, 1)
    model.save("m.npz", compact=kind == "times")
    for each in (model, ts.load("m.npz"), pickle.loads(pickle.dumps(model)), model.truncate(1)):
        rebuilt = each.to_xarray()
        xarray.testing.assert_allclose(rebuilt, data)
        assert rebuilt.a.dtype == data.a.dtype
        assert (data - rebuilt).shape == data.shape
        assert each.labels[0].dtype.kind == "T"
    label = data.indexes["a"][1]
    assert_close(model.to_xarray(a=label).values, data.values[1])
    assert_close(model.to_xarray(a=model.labels[0][1]).values, data.values[1])


def test_stacked_coordinates_come_back(field):
    stacked = field.stack(place=["lat", "site"])
    ts.cp(stacked, 2, seed=0).save("m.npz")
    assert (stacked - ts.load("m.npz").to_xarray()).unstack().sizes == field.sizes


@pytest.mark.parametrize("fit", [ts.tucker, ts.cp, ts.tt])
def test_selections_are_those_of_xarray(fit, field):
    model = fit(field, 2, seed=0)
    whole = field.copy(data=model.to_dense())
    for selection in (
        {"time": "2020-02", "year": 2},
        {"time": slice("2020-01-31", "2020-02-01"), "site": ["e", "a:b"]},
        {"time": np.datetime64("2020-01-31T12:00"), "year": slice(2, None)},
        {"time": field.time[2:4], "lat": slice(55, 40), "site": slice("c,d", "e")},
        {"time": datetime.datetime(2020, 2, 1), "lat": field.lat[1], "year": 1, "site": "e"},
    ):
        xarray.testing.assert_allclose(model.to_xarray(**selection), whole.sel(selection))
    assert model.to_xarray({1: slice(40, 55)}).lat.size == 2
    for wrong in ({"year": 3}, {"site": slice("x", "y")}, {"lat": slice(0, 1)}, {"time": "soon"}):
        with pytest.raises(KeyError, match="has no label"):
            model.to_xarray(**wrong)
    with pytest.raises(ValueError, match="no mode 'lon'; the modes are time, lat"):
        model.to_xarray(lon=1)


def test_a_float_label_is_found_in_spite_of_rounding():
    labels = [-0.3 + 3 * 0.1, 3 * 0.1, float(np.float32(60.1)), 1.7e9, 1.7e9 + 60]
    model = ts.tucker(along(labels), 1)
    assert model.to_xarray(a=[0, 0.3, 60.1]).a.values.tolist() == labels[:3]
    for absent in (0.301, 1.7e9 + 1, np.nan):
        with pytest.raises(KeyError, match="has no label"):
            model.to_xarray(a=absent)


def test_a_tables_labels_come_back_as_dates_and_numbers():
    with open("a.csv", "w") as file:
        file.write("day,size,id,n\n30.06.2020,10,007,1\n01.07.2020,2,x,2\n02.07.2020,2,x,3\n")
    ts.tucker(ts.read("a.csv", modes=["day", "size", "id"], value="n"), 2).save("m.npz")
    model = ts.load("m.npz")
    rebuilt = model.to_xarray()
    assert rebuilt.sel(day="2020-07-02", size=2, id="x").item() == pytest.approx(3)
    assert model.labels[0][0] == "30.06.2020"
    assert model.to_xarray(day=slice("01.07.2020", None)).day.size == 2
    assert model.error(rebuilt) < 1e-12


@pytest.mark.parametrize("name", ["a.nc", "a.h5", "a.zarr"])
@pytest.mark.parametrize("kind", list(COORDINATES)[:7])
def test_written_coordinates_come_back(name, kind):
    data = along(COORDINATES[kind])
    ts.write(name, data)
    xarray.testing.assert_equal(ts.read(name).to_xarray(), data)
    if name != "a.h5":
        with xarray.open_dataarray(name, engine="zarr" if "zarr" in name else None) as theirs:
            xarray.testing.assert_equal(theirs, data)


@pytest.mark.parametrize("name", ["a.nc", "a.h5", "a.zarr", "a.npy"])
def test_gaps_and_other_kinds_of_tensor_are_written(name):
    dense = np.array([[1, np.nan], [0, 4.0]])
    for x in (ts.Observed.from_array(dense), xarray.DataArray(dense).chunk(1)):
        ts.write(name, x)
        np.testing.assert_equal(ts.read(name, missing=True).to_dense(), dense)
    for x in (np.eye(2, dtype=bool), ts.SparseTensor([[0, 1], [0, 1]], [1, 1])):
        ts.write(name, x)
        np.testing.assert_equal(np.asarray(ts.read(name)), np.eye(2))
    assert os.listdir() == [name]


@pytest.mark.parametrize(
    ("text", "selection"),
    [
        ("2020-02,50.1,2019,e", {"time": "2020-02", "lat": 50.1, "year": 2019, "site": "e"}),
        ("site=a:b,year=2:2019", {"site": "a:b", "year": [2, 2019]}),
        ('year=1,year=2020,"site=c,d"', {"site": "c,d", "year": [1, 2020]}),
        ("time=2020-01-31 12:00:2020-02-01 00:00", {"time": ["2020-01-31 12:00", "2020-02-01"]}),
        (":,55.0:,2019:2020", {"lat": [50.1, 40.1], "year": [2019, 2020]}),
        (":,-1,0:2", {"lat": 40.1, "year": [1, 2]}),
    ],
)
def test_reconstruct_takes_labels(text, selection, model):
    assert main(["reconstruct", "m.npz", "--slice", text, "-o", "a.nc"]) == 0
    expected = model.to_xarray().sel(
        {name: np.float32(key) if name == "lat" else key for name, key in selection.items()}
    )
    with xarray.open_dataarray("a.nc") as found:
        xarray.testing.assert_allclose(found, expected.reset_coords(drop=True))


def test_a_number_that_is_both_a_position_and_a_label_is_pointed_out(model, capsys):
    assert main(["reconstruct", "m.npz", "--slice", ":,:,2", "-o", "a.npy"]) == 0
    assert "the label is year=2" in capsys.readouterr().err
    assert_close(np.load("a.npy"), model[:, :, 2])


@pytest.mark.parametrize("name", ["csv", "tsv.gz", "parquet", "h5", "zarr", "mat", "npz", "tns"])
def test_reconstruct_writes_what_the_name_says(name, model):
    assert main(["reconstruct", "m.npz", "--slice", "lat=50.1", "-o", f"a.{name}"]) == 0
    is_table = name in ("csv", "tsv.gz", "parquet")
    x = ts.read(
        f"a.{name}", **{"modes": ["time", "year", "site"], "value": "value"} if is_table else {}
    )
    assert_close(x if isinstance(x, np.ndarray) else x.to_dense(), model[:, 1])
    one_cell = ["reconstruct", "m.npz", "--slice", "0,0,0,0", "-o", f"a.{name}"]
    assert main(one_cell) == is_table  # a table would lose its columns
    assert main([*one_cell, "--force"]) == 0


def test_a_name_that_would_lie_is_refused(model, capsys):
    for name in ("a.xlsx", "a.json", "a.png", "a.nc.gz"):
        assert main(["reconstruct", "m.npz", "-o", name]) == 1
        assert "cannot be written" in capsys.readouterr().err
        with pytest.raises(ValueError, match="cannot be written"):
            ts.write(name, np.eye(2))
    for command in ("tucker", "cp", "tt", "sketch --k 2", "recover", "merge"):
        for name in ("a.csv", "a.nc", "a.npy", "a.npz.gz"):
            assert main([*command.split(), "x", "-o", name]) == 1
            assert "names another format" in capsys.readouterr().err
    assert os.listdir() == ["m.npz"]


def test_a_folder_that_is_no_store_is_not_replaced():
    os.makedirs("a.zarr/notes")
    with pytest.raises(IsADirectoryError, match="holds something else"):
        ts.write("a.zarr", np.eye(2))
    assert os.listdir("a.zarr") == ["notes"]
