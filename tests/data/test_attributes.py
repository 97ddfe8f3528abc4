"""A tensor's name and attributes reach its models, their files and their arrays."""

import pickle

import numpy as np
import pytest

import tensketch as ts

xarray = pytest.importorskip("xarray")

ATTRS = {"units": "K", "level": np.float32(0.1), "flags": np.array([1, 2], np.int8), "n": 3}


def field():
    values = np.einsum("ia,ja,ka->ijk", *np.random.default_rng(0).random((3, 4, 1)))
    depth = ("depth", [0.5, 1.0, 2.0, 4.0], {"units": "m", "positive": "down"})
    return xarray.DataArray(values, {"depth": depth}, ("time", "depth", "x"), "heat", dict(ATTRS))


def assert_described(array):
    assert array.name == "heat"
    assert array.depth.attrs == {"units": "m", "positive": "down"}
    np.testing.assert_equal(array.attrs, ATTRS)
    assert array.attrs["level"].dtype == np.float32
    assert array.attrs["flags"].dtype == np.int8


@pytest.mark.parametrize(
    "fit",
    [
        lambda x: ts.tucker(x, 1),
        lambda x: ts.cp(x, 1, seed=0),
        lambda x: ts.cp(x, 1, seed=0, loss="poisson"),
        lambda x: ts.tucker(ts.Stream.from_array(x), 1, seed=0),
        lambda x: ts.cp(pickle.loads(pickle.dumps(ts.Observed.from_array(x))), 1, seed=0),
    ],
)
def test_models_carry_the_name_and_the_attributes(fit, tmp_path):
    model = fit(field())
    model.save(tmp_path / "model.npz")
    for each in model, ts.load(tmp_path / "model.npz"), pickle.loads(pickle.dumps(model)):
        assert (each.name, each.attrs["units"]) == ("heat", "K")
        assert_described(each.to_xarray())
        assert_described(each.to_xarray(time=1, depth=slice(1, 2)))
        assert_described(each.fill(field().where(field() > 0.1)))


def test_attributes_are_copied_and_those_of_storage_are_dropped():
    x = field()
    x.attrs |= {"valid_range": [0, 1], "_FillValue": -1.0}
    model = ts.tucker(x, 1)
    x.attrs["flags"] = x.depth.attrs["units"] = None
    model.to_xarray().attrs["flags"][0] = model.attrs["flags"][0] = 9
    assert_described(model.to_xarray())
