import csv
import gzip
import io
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse

import tensketch as ts
from plain import random_sparse

TABLE = 'user,item,day,n\n007,café,NA,1.5\n10,tea,Mon,2\n007,café,NA,1\n9,"a, b",Mon,-1000\n'
NAMED = {"modes": ["user", "item", "day"], "value": "n"}
NUMBERED = {"modes": [0, 1, 2], "value": 3}
ENTRIES = {("007", "café", "NA"): 2.5, ("10", "tea", "Mon"): 2, ("9", "a, b", "Mon"): -1000}


def entries(x):
    rows = zip(*(labels[ids] for labels, ids in zip(x.labels, x.coords, strict=True)), strict=True)
    return dict(zip(rows, x.values, strict=True))


def delimited(mark):
    return TABLE.replace(",", mark).replace(f"a{mark} b", "a, b")


@pytest.fixture
def read(tmp_path):
    def write_and_read(content, **options):
        (tmp_path / "T.CSV").write_bytes(content.encode() if isinstance(content, str) else content)
        return ts.read(tmp_path / "T.CSV", **options)

    return write_and_read


@pytest.mark.parametrize("options", [NAMED, NUMBERED], ids=["named", "numbered"])
@pytest.mark.parametrize(
    "content",
    [
        TABLE,
        TABLE.rstrip(),
        TABLE.encode("utf-8-sig"),
        delimited("\t").replace("\n", "\r\n").encode("utf-16"),
        delimited(";").replace("1.5", "1,5"),
        delimited("\t").replace("1.5", "1,5"),
        "sep=;\n" + delimited(";"),
        "Sales in 2024\n\n" + TABLE.replace("\n", "\n\n") + ",,,\n",
        "Sales,,,\n" + TABLE,
        TABLE.replace("\n", ",\n"),
        TABLE.replace(",", ", ").replace("a,  b", "a, b"),
        TABLE.replace(",2\n", ",+0.2D1\n").replace("user", "User"),
        gzip.compress(TABLE.encode()),
    ],
    ids=lambda _: "",
)
def test_a_table_as_people_save_it(content, options, read):
    x = read(content, **options)
    assert entries(x) == ENTRIES
    assert list(x.labels[0]) == ["007", "9", "10"]


def test_what_is_ambiguous_names_its_option(read):
    with pytest.warns(UserWarning, match="is not UTF-8.*encoding="):
        assert entries(read(TABLE.encode("cp1252"), **NAMED)) == ENTRIES
    assert (
        "чай"
        in read(TABLE.replace("café", "чай").encode("cp1251"), encoding="cp1251", **NAMED).labels[1]
    )
    grouped = TABLE.replace("-1000", '"-1,000"')
    with pytest.raises(ValueError, match=r"line 5: the comma in value '-1,000'.*decimal="):
        read(grouped.replace("1.5", "15"), **NAMED)
    assert entries(read(grouped, **NAMED)) == ENTRIES
    assert entries(read(grouped, decimal=".", **NAMED)) == ENTRIES
    with pytest.raises(ValueError, match=r"line 1 may be data, or a header.*header="):
        read(TABLE, modes=[0, 1])
    assert read(TABLE, modes=[0, 1], header=True).mode_names == ("user", "item")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (TABLE + "\n1,tea\n", "line 7: found 2 fields, but the table has 4"),
        (TABLE + "1,tea,Mon,3,4\n", "line 6: found 5 fields"),
        (TABLE + "1,,Mon,3\n", "line 6: column 'item' is empty"),
        (TABLE + "\n\n1,tea,Mon,NA\n", "line 8: value 'NA' is not a finite number"),
        (TABLE + '1,tea,Mon,"3', "line 6: a quote is not closed"),
        (TABLE + TABLE, "line 6: the header is repeated"),
        (TABLE.replace("item", "thing"), "no row has the columns.*'thing'"),
        ("user,item,day,n\n", "no rows"),
    ],
)
def test_faults_in_a_table_name_their_line(content, message, read):
    with pytest.raises(ValueError, match=message):
        read(content, **NAMED)


def test_shared_labels_and_counts_travel_with_the_model(read, tmp_path):
    x = read("01\tlikes\t02\n02\tlikes\t03\n01\tlikes\t02\n", modes=[0, 1, 2], shared=[0, 2])
    assert x.shape == (3, 1, 3)
    assert entries(x) == {("01", "likes", "02"): 2, ("02", "likes", "03"): 1}
    for fit in (ts.tucker, ts.cp, ts.tt):
        fit(x, 1).save(tmp_path / "m.npz")
        assert list(ts.load(tmp_path / "m.npz").labels[2]) == ["01", "02", "03"]


def test_frames():
    days = pd.to_datetime(["2024-02-01", "2024-01-31", "2024-02-01"])
    size = pd.Categorical(["S", "L", "M"], ["S", "M", "L"])
    frame = pd.DataFrame({"day": days, "size": size, "id": [10, 9, 10], "n": np.float32([1, 2, 3])})
    x = ts.SparseTensor.from_frame(frame, modes=["day", "size", "id"], value="n")
    assert [list(labels) for labels in x.labels] == [
        ["2024-01-31", "2024-02-01"],
        ["S", "M", "L"],
        ["9", "10"],
    ]
    assert (x.dtype, x.to_dense()[0, 2, 0]) == (np.float32, 2)
    with pytest.raises(ValueError, match="column 'id' has no value in row 1"):
        ts.SparseTensor.from_frame(frame.assign(id=[1, None, 2]), ["day", "id"])
    with pytest.raises(ValueError, match=r"no column 'x' among \['day', 'size'"):
        ts.SparseTensor.from_frame(frame, ["day", "x"])
    with pytest.raises(ValueError, match="no column 'sise'; did you mean 'size'"):
        ts.SparseTensor.from_frame(frame, ["day", "sise"])


@pytest.mark.parametrize("name", ["x.csv", "x.TSV.gz", "x.parquet"])
def test_tables_round_trip(name, read, tmp_path):
    ts.write(tmp_path / name, read(TABLE, **NAMED))
    assert entries(ts.read(tmp_path / name, modes=NAMED["modes"], value="value")) == ENTRIES


@pytest.mark.parametrize(
    "name", ["x.ttx", "x.mtx.xz", "x.mat", "x.npy", "x.npy.bz2", "x.npz", "x.raw", "x.txt"]
)
@pytest.mark.parametrize("is_dense", [False, True])
def test_tensors_round_trip(name, is_dense, rng, tmp_path):
    x = random_sparse(rng, (5, 6, 7), 80)
    ts.write(
        tmp_path / name,
        x.to_dense() if is_dense else x,
        format="sptensor" if name == "x.txt" else None,
    )
    found = ts.read(tmp_path / name, shape=x.shape if name == "x.raw" else None)
    np.testing.assert_equal(
        found if isinstance(found, np.ndarray) else found.to_dense(), x.to_dense()
    )


def test_files_of_scipy_and_matlab(rng, tmp_path, read):
    matrix = scipy.sparse.csr_array(random_sparse(rng, (9, 8), 20).to_dense())
    scipy.sparse.save_npz(tmp_path / "a.npz", matrix)
    scipy.io.mmwrite(tmp_path / "a.mtx", matrix)
    scipy.io.savemat(tmp_path / "a.mat", {"A": matrix, "note": "text", "years": np.arange(9)})
    for name in ("a.npz", "a.mtx", "a.mat"):
        np.testing.assert_equal(ts.read(tmp_path / name).to_dense(), matrix.toarray())
    narrow = {
        "subs": np.uint8([[255, 1], [1, 2]]),
        "vals": np.uint8([[3], [4]]),
        "size": np.uint8([255, 255]),
    }
    scipy.io.savemat(file := io.BytesIO(), {"X": narrow, "Y": np.ones((2, 3, 4))})
    with pytest.raises(ValueError, match="it holds X, Y; choose one with variable="):
        read(file.getvalue())
    assert read(file.getvalue(), variable="X").to_dense()[254, 0] == 3
    with pytest.raises(ValueError, match="damaged"):
        read(file.getvalue()[:-9])


def test_raw_and_cut_off_binaries(read):
    array = np.arange(24, dtype=">i2").reshape(2, 3, 4)
    np.testing.assert_equal(read(array.tobytes("F"), shape=(2, 3, 4), dtype=">i2"), array)
    with pytest.raises(ValueError, match=r"48 bytes, but float64 of shape \(2, 3, 4\) takes 192"):
        read(array.tobytes(), shape=(2, 3, 4))
    header = {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**6)}
    np.lib.format.write_array_header_1_0(file := io.BytesIO(), header)
    for content in (file.getvalue(), gzip.compress(file.getvalue())):
        with pytest.raises(ValueError, match="damaged"):
            read(content)


def test_standard_input():
    command = [
        sys.executable,
        "-m",
        "tensketch",
        "info",
        "-",
        "--columns",
        "user,item",
        "--value",
        "n",
    ]
    printed = subprocess.run(
        command, input=gzip.compress(TABLE.encode()), capture_output=True, check=True
    ).stdout
    assert b"3 x 3" in printed


@pytest.mark.parametrize("fit", [ts.tucker, ts.cp])
def test_factors_export_with_labels_that_stay_text(fit, tmp_path):
    labels = [["=1+1", "@a", 'é, "x"'], None]
    x = ts.SparseTensor(
        [[0, 1, 2], [0, 1, 1]], [1.0, 2, 3], mode_names=["../who", "+b"], labels=labels
    )
    model = fit(x, 2, seed=0)
    paths = model.save_factors(tmp_path / "out")
    assert sorted(path.name for path in (tmp_path / "out").iterdir()) == sorted(
        [
            "core.csv" if fit is ts.tucker else "weights.csv",
            "mode_0_who.csv",
            "mode_1_b.csv",
        ]
    )
    with open(paths[0], encoding="utf-8-sig", newline="") as file:
        header, *rows = csv.reader(file)
    assert (header[1:], [row[0] for row in rows]) == (
        ["component_1", "component_2"],
        ["'=1+1", "'@a", 'é, "x"'],
    )
    np.testing.assert_equal(np.array(rows)[:, 1:].astype(float), model.factors[0])
