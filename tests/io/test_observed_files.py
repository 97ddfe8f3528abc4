"""Observations in tables and files, and the index base on writing."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import xarray

import tensketch as ts
from tensketch._cli import main

# It has a zero, a repeated cell, an empty last slice, and no index 0.
X = ts.Observed([[2, 1, 2, 1], [1, 1, 1, 2]], [1.5, 0.0, 2.5, -3.0], (4, 3))


def listed(x):
    return x.shape, x.coords.tolist(), x.values.tolist()


@pytest.mark.parametrize("name", ["x.tns", "x.tns.gz", "x.mtx", "x.npz", "x.mat"])
def test_zeros_and_repeats_come_back(tmp_path, name):
    ts.write(tmp_path / name, X)
    assert listed(ts.read(tmp_path / name, missing=True)) == listed(X)


@pytest.mark.parametrize("name", ["x.csv", "x.tsv", "x.parquet"])
def test_a_table_keeps_the_labels_too(tmp_path, name):
    names, labels = ["user", "film"], [["a", "b"], ["2", "10"]]
    x = ts.Observed(X.coords - 1, X.values, mode_names=names, labels=labels)
    ts.write(tmp_path / name, x)
    back = ts.read(tmp_path / name, modes=names, value="value", missing=True)
    assert (listed(back), [texts.tolist() for texts in back.labels]) == (listed(x), labels)


def test_a_format_that_cannot_show_gaps_is_refused(tmp_path):
    with pytest.raises(ValueError, match="cannot say that a tensor has gaps"):
        ts.write(tmp_path / "x.sptensor", X)


def test_an_array_has_nan_in_the_gaps(tmp_path):
    with pytest.warns(UserWarning, match="1 observations repeat a cell"):
        ts.write(tmp_path / "x.npy", X)
    assert ts.read(tmp_path / "x.npy", missing=True).values.tolist() == [0, -3, 2]


def test_a_stored_zero_of_scipy_is_observed(tmp_path):
    scipy.sparse.save_npz(tmp_path / "x.npz", scipy.sparse.csr_array(([0.0, 2], ([0, 1], [1, 0]))))
    assert ts.read(tmp_path / "x.npz", missing=True).values.tolist() == [0, 2]


@pytest.mark.parametrize("gap", ["", "NA", "nan", "null"])
@pytest.mark.parametrize("options", [{}, {"modes": [0, 1], "value": 2}])
def test_a_row_with_no_value_is_a_gap_and_keeps_its_slice(tmp_path, gap, options):
    (tmp_path / "x").write_text(f"1,1,0\n2,2,{gap}\n1,2,3\n")
    x = ts.read(tmp_path / "x", missing=True, **options)
    assert listed(x) == ((2, 2), [[0, 0], [0, 1]], [0, 3])


def test_from_frame():
    frame = pd.DataFrame({"a": list("xxxy"), "b": 1, "v": pd.array([0, 2, 2, None], "Int64")})
    x = ts.Observed.from_frame(frame, ["a", "b"], "v")
    assert listed(x) == ((2, 1), [[0, 0, 0], [0, 0, 0]], [0, 2, 2])
    with pytest.raises(ValueError, match="need a column of values"):
        ts.Observed.from_frame(frame, ["a", "b"])
    with pytest.raises(ValueError, match="no observations"):
        ts.Observed.from_frame(frame[3:], ["a", "b"], "v")
    with pytest.raises(ValueError, match="infinity"):
        ts.Observed.from_frame(frame.assign(v=np.inf), ["a", "b"], "v")
    with pytest.raises(ValueError, match="Observed"):
        ts.SparseTensor.from_frame(frame, ["a", "b"], "v")


@pytest.mark.parametrize("format", ["frostt", "sptensor"])
@pytest.mark.parametrize("base", [0, 1])
def test_the_index_base_on_writing(tmp_path, format, base):
    x = ts.SparseTensor([[1], [2]], [7.0])
    ts.write(tmp_path / "x", x, format=format, index_base=base)
    assert (tmp_path / "x").read_text().endswith(f"{1 + base} {2 + base} 7\n")
    assert listed(ts.read(tmp_path / "x")) == listed(x)


def test_a_format_with_a_base_of_its_own_refuses_another(tmp_path):
    with pytest.raises(ValueError, match="index_base=1 only"):
        ts.write(tmp_path / "x.mtx", X, index_base=0)


def test_a_file_with_weights_can_be_written_again(tmp_path):
    for weight in 1.0, 2.0:
        ts.write(tmp_path / "x.npz", ts.Observed([[0, 1], [1, 0]], [3, 4], weights=[weight, 5]))
    assert ts.read(tmp_path / "x.npz").weights.tolist() == [2, 5]


@pytest.mark.parametrize("name", ["filled.npz", "filled.mat", "filled.nc"])
def test_the_command_complete_keeps_names_and_attributes(name, tmp_path):
    cells = np.where(np.eye(6), np.nan, np.outer(range(1, 7), range(1, 7)))
    x = xarray.DataArray(cells, {"a": list("uvwxyz")}, ("a", "b"), "heat", {"units": "K"})
    x.to_netcdf(given := tmp_path / "gaps.nc")
    main(["complete", str(given), "--rank", "1", "--quiet", "-o", str(tmp_path / name)])
    filled = ts.read(tmp_path / name).to_xarray()
    assert filled.where(x.notnull()).identical(x)
    assert filled.notnull().all()
