"""Data is lined up with a model by its labels."""

import itertools
import pickle

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import tensketch as ts

NAMES = ["shop", "item", "day"]
LABELS = [list("ABCD"), [2, 10, 11], ["2024-01-01", "2024-01-02", "2024-01-03"]]
DENSE = np.random.default_rng(0).random((4, 3, 3))
FRAME = pd.DataFrame(itertools.product(*LABELS), columns=NAMES).assign(v=DENSE.ravel())
ARRAY = xr.DataArray(DENSE, dict(zip(NAMES, LABELS, strict=True)), NAMES)
SHUFFLED = ARRAY.isel(shop=[2, 0, 3, 1], item=[1, 2, 0]).transpose("day", "shop", "item")


@pytest.fixture(scope="module", params=[ts.cp, ts.tucker])
def fit(request):
    return request.param


@pytest.fixture(scope="module")
def model(fit):
    return fit(ts.SparseTensor.from_frame(FRAME, NAMES, "v"), 2, seed=0)


def as_listed(array, kind=ts.SparseTensor):
    labels = [array[name].values for name in array.dims]
    coords = np.indices(array.shape).reshape(array.ndim, -1)
    return kind(coords, array.values.ravel(), mode_names=array.dims, labels=labels)


@pytest.mark.parametrize(
    "convert", [lambda array: array, as_listed, lambda a: as_listed(a, ts.Observed)]
)
def test_any_order_of_modes_and_labels(fit, model, convert):
    x = convert(SHUFFLED)
    assert model.error(x) == pytest.approx(model.error(DENSE))
    np.testing.assert_allclose(model.transform(x, "day"), model.transform(DENSE, 2), atol=1e-9)
    # The ridge is given, since its choice holds entries out by their place in the list.
    more, same = (fit(y, init=model, max_sweeps=2, seed=0, ridge=0) for y in (x, convert(ARRAY)))
    np.testing.assert_allclose(more.to_dense(), same.to_dense(), atol=1e-6)


def test_slices_that_a_sparse_tensor_lacks_are_zero(model):
    x = ts.SparseTensor.from_frame(FRAME[FRAME["shop"] != "B"], NAMES, "v")
    dense = DENSE * (np.arange(4) != 1)[:, None, None]
    assert model.error(x) == pytest.approx(model.error(dense))


@pytest.mark.parametrize("convert", [lambda array: array, lambda a: as_listed(a, ts.Observed)])
def test_slices_that_other_data_lacks_are_unknown(model, convert):
    misfit = np.linalg.norm((DENSE - model.to_dense())[[3, 0]]) / np.linalg.norm(DENSE[[3, 0]])
    assert model.error(convert(ARRAY.isel(shop=[3, 0]))) == pytest.approx(misfit)


@pytest.mark.parametrize("convert", [lambda array: array, as_listed])
def test_unknown_labels_are_named(model, convert):
    x = convert(ARRAY.assign_coords(shop=list("AXYD")))
    with pytest.raises(ValueError, match=r"does not know: 'X', 'Y' in mode 0 \(shop\)"):
        model.error(x)
    assert model.transform(x, 0).shape == (4, 2)


def test_an_array_in_a_file_keeps_its_new_labels(model, tmp_path):
    SHUFFLED.assign_coords(day=[7, 8, 9]).to_netcdf(path := tmp_path / "x.nc")
    x = ts.read(path, like=model, new="day")
    assert [texts.tolist() for texts in x.labels] == [LABELS[0], ["2", "10", "11"], list("789")]
    np.testing.assert_array_equal(x[1:, ::2], DENSE[1:, ::2])
    np.testing.assert_allclose(model.transform(ts.read(path), 2), model.transform(DENSE, 2))
    SHUFFLED.isel(day=0).to_netcdf(one := tmp_path / "one.nc")
    np.testing.assert_allclose(model.transform(ts.read(one), 2), model.transform(DENSE, 2)[:1])


def test_a_single_slice(model):
    rows, one = model.transform(DENSE[:, :, 1:2], 2), SHUFFLED.isel(day=1)
    for x in (DENSE[:, :, 1], DENSE[:, :, 1].tolist(), one, one.T, as_listed(one.T)):
        np.testing.assert_allclose(model.transform(x, 2), rows, atol=1e-9)


def test_reading_like_a_model(model, tmp_path):
    path = tmp_path / "later.csv"
    path.write_text("day,item,shop,v\n2024-02-02,10,C,1\n2024-02-01,2.0,C,2\n2024-02-01,2,E,3\n")
    with pytest.raises(ValueError, match=r"1 of 3 rows .* 'E' in mode 0"):
        ts.read(path, like=model, new="day")
    options = {"like": model, "new": "day", "unknown": "drop"}
    for x in (ts.read(path, **options), ts.SparseTensor.from_frame(pd.read_csv(path), **options)):
        assert (x.shape, x.coords.T.tolist()) == ((4, 3, 2), [[2, 0, 0], [2, 1, 1]])
        assert (x.mode_names, x.labels[2].tolist()) == (tuple(NAMES), ["2024-02-01", "2024-02-02"])
    with pytest.raises(ValueError, match="not among the model's modes"):
        ts.read(path, like=model, new="date")
    with pytest.raises(ValueError, match="go with like="):
        ts.read(path, modes=NAMES, new="day")


def test_a_forgotten_column_of_values_is_pointed_out():
    with pytest.warns(UserWarning, match="if column 'v' holds the values"):
        ts.SparseTensor.from_frame(FRAME, like=as_listed(ARRAY))


@pytest.mark.parametrize("name", ["t.csv", "t.parquet", "t.xlsx"])
@pytest.mark.parametrize("missing", [False, True])
def test_a_model_remembers_its_column_of_values_and_its_bins(name, missing, tmp_path):
    def saved(frame):
        getattr(frame, "to_" + name[2:].replace("xlsx", "excel"))(tmp_path / name, index=False)
        return tmp_path / name

    x = ts.read(saved(FRAME), modes=NAMES, value="v", bins={"day": "month"}, missing=missing)
    ts.cp(x, 1, ridge=0, seed=0).save(tmp_path / "m.npz", compact=True)
    for like in (ts.load(tmp_path / "m.npz"), pickle.loads(pickle.dumps(x))):
        again = ts.read(tmp_path / name, like=like, missing=missing)
        np.testing.assert_array_equal(again.to_dense(), x.to_dense())
    np.testing.assert_allclose(
        ts.SparseTensor.from_frame(FRAME, like=x).to_dense(), DENSE.sum(axis=2, keepdims=True)
    )
    assert ts.read(tmp_path / name, like=x, new="day", bins={}).shape == DENSE.shape
    with pytest.warns(UserWarning, match="column 'v', which this table lacks") as caught:
        counted = ts.read(saved(FRAME[NAMES]), like=x, missing=False)
    assert len(caught) == 1
    assert (counted.to_dense() == 3).all()


def test_a_file_of_indices_gets_the_shape_of_the_model(tmp_path):
    (tmp_path / "x.tns").write_text("1 2 7 1.5\n")
    assert ts.read(tmp_path / "x.tns", like=ts.cp(DENSE, 1, seed=0), new=2).shape == (4, 3, 7)
