"""The weights of an Observed, from arrays, tables and files."""

import pickle

import numpy as np
import pandas
import pytest

import tensketch as ts

TABLE = {"a": list("xxyy"), "b": list("pqpq"), "w": [2, 0.5, None, 0], "v": [1, 2, None, 4]}


def test_an_entry_of_no_weight_or_no_value_is_left_out():
    x = ts.Observed([[0, 0, 1, 1], [0, 0, 1, 0]], [1.0, 4, np.nan, 9], weights=[2, 1, -1, 0])
    assert (x.values.tolist(), x.weights.tolist()) == ([1, 4], [2, 1])
    assert x.to_dense()[0, 0] == 2
    assert x.norm() == pytest.approx(18**0.5)
    assert ts.Observed([[0], [0]], [1.0]).weights is None


def test_an_array_takes_weights_for_its_cells_or_its_slices():
    array = np.array([[1.0, np.nan], [3, 4]])
    assert ts.Observed.from_array(array, weights=array).weights.tolist() == [1, 3, 4]
    assert ts.Observed.from_array(array, weights=[[5], [6]]).weights.tolist() == [5, 6, 6]


def test_labelled_weights_are_lined_up():
    xarray = pytest.importorskip("xarray")
    array = xarray.DataArray([[1.0, 2], [3, 4]], {"a": ["x", "y"], "b": [7, 8]})
    x = ts.Observed.from_array(array, weights=array.T[::-1])
    np.testing.assert_array_equal(x.weights, x.values)


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        ([[1, -1], [1, 1]], r"weight at \(0, 1\) is -1"),
        ([[1, 1], [np.nan, 1]], r"weight at \(1, 0\) is nan"),
        ([[1, 1], [1, np.inf]], "is inf"),
        (np.ma.masked_equal([[1, 2], [1, 1]], 2), "is nan"),
        (np.zeros((2, 2)), "every weight is 0"),
        ([1, 2], "weights has shape"),
    ],
)
def test_bad_weights_are_named(weights, message):
    with pytest.raises(ValueError, match=message):
        ts.Observed.from_array(np.ones((2, 2)), weights=weights)


def test_weights_stay_with_their_entries(rng, tmp_path):
    array = rng.random((4, 5))
    x = ts.Observed.from_array(array, weights=array)
    ts.write(tmp_path / "x.npz", x)
    for part in (*x.split(0.3, seed=0), pickle.loads(pickle.dumps(x)), ts.read(tmp_path / "x.npz")):
        np.testing.assert_array_equal(part.weights, part.values)
    with pytest.raises(ValueError, match="would lose the weights"):
        ts.write(tmp_path / "x.csv", x)


@pytest.mark.parametrize("kind", ["frame", "csv", "parquet", "excel"])
def test_a_table_has_a_column_of_weights(kind, tmp_path):
    def read(table, **options):
        frame, options = pandas.DataFrame(table), {"value": "v", "weights": "w", **options}
        if kind == "frame":
            return ts.Observed.from_frame(frame, ["a", "b"], **options)
        path = tmp_path / ("x.xlsx" if kind == "excel" else f"x.{kind}")
        getattr(frame, f"to_{kind}")(path, index=False)
        return ts.read(path, modes=["a", "b"], **options)

    x = read(TABLE)
    assert (x.shape, x.values.tolist(), x.weights.tolist()) == ((2, 2), [1, 2], [2, 0.5])
    later = read(TABLE | {"b": list("zqpq")}, like=x, unknown="drop")
    assert (later.values.tolist(), later.weights.tolist()) == ([2], [0.5])
    with pytest.raises(ValueError, match=r"column 'w' holds the weights.*'x', 'q'"):
        read(TABLE | {"w": [2, None, 1, 1]})
