"""What is written as text or as a table reads back the same, here and in other libraries."""

import csv
import gzip

import numpy as np
import pandas as pd
import pytest
import scipy.io

import tensketch as ts

WORDS = [
    "=1+1",
    "'=2",
    "''@a",
    "-x",
    "+1",
    "'tis",
    "-10.5",
    "NA",
    "007",
    'a,"b"',
    "c;d\te",
    "é\nè",
    "茶",
]


def random_tensor(seed, order=None):
    """With empty slices, zeros and repeats. The seed's low bits choose gaps, labels and float32."""
    rng = np.random.default_rng(seed)
    shape = rng.integers(1, 9, order or rng.integers(2, 5))
    count = rng.integers(2, 30)
    values = rng.normal(size=count) * 10.0 ** rng.integers(-30, 30, count)
    values = np.where(rng.random(count) < 0.4, rng.integers(0, 5, count), values)
    described = {}
    if seed & 2:
        described["labels"] = [rng.permutation(WORDS)[:side].tolist() for side in shape]
        described["mode_names"] = ["=a", "b, c", "value", "d"][: len(shape)]
    return (ts.Observed if seed & 1 else ts.SparseTensor)(
        rng.integers(shape, size=(count, len(shape))).T,
        values.astype("f4" if seed & 4 else "f8"),
        shape,
        **described,
    )


def rows(x):
    labels = x.labels or [np.arange(side) for side in x.shape]
    columns = [texts[ids].tolist() for texts, ids in zip(labels, x.coords, strict=True)]
    return sorted(zip(*columns, x.values.tolist(), strict=True))


def facts(x):
    labels = x.labels and [texts.tolist() for texts in x.labels]
    return type(x), x.shape, x.mode_names, labels, x.coords.tolist(), x.values.tolist()


@pytest.mark.parametrize("name", ["x.tns", "x.tns.gz", "x.ttx", "x.parquet"])
def test_the_tensor_comes_back_whole(name, tmp_path):
    for seed in range(32):
        x, base = random_tensor(seed), 1 if name == "x.ttx" else seed >> 3 & 1
        ts.write(path := tmp_path / f"{seed}{name}", x, index_base=base)
        back = ts.read(path)
        assert facts(back) == facts(x) == facts(ts.read(path, like=x))
        if name == "x.parquet":
            assert back.dtype == x.dtype
            table = pd.read_parquet(path)
            if not x.labels:
                table.iloc[:, :-1] -= base
            assert sorted(table.itertuples(index=False, name=None)) == rows(x)
        elif name != "x.ttx":
            with (gzip.open if name.endswith("gz") else open)(path) as file:
                table = np.loadtxt(file, ndmin=2)
            np.testing.assert_equal(table.T, np.vstack([x.coords + base, x.values]))


def test_scipy_reads_our_matrices(tmp_path):
    for seed in range(4):
        ts.write(path := tmp_path / f"{seed}.mtx", x := random_tensor(seed, 2))
        matrix = scipy.io.mmread(path, spmatrix=False)
        assert matrix.shape == x.shape
        np.testing.assert_equal([*matrix.coords, matrix.data], [*x.coords, x.values])


@pytest.mark.parametrize(("name", "mark"), [("x.csv", ","), ("x.tsv", "\t")])
def test_delimited_text_keeps_every_slice(name, mark, tmp_path):
    for seed in range(32):
        x, base = random_tensor(seed), seed >> 3 & 1
        ts.write(path := tmp_path / f"{seed}{name}", x, index_base=base)
        has_gaps = isinstance(x, ts.Observed)
        table = pd.read_csv(path, sep=mark, dtype=str, keep_default_na=False)
        values = [float(cell) for cell in table.iloc[:, -1] if cell != "nan"]
        assert values[: x.nnz] == x.values.tolist()
        assert not any(values[x.nnz :])
        if x.labels or (has_gaps and x.nnz != np.prod(x.shape)):
            with pytest.raises(ValueError, match="modes=" if x.labels else "missing="):
                ts.read(path)
        if not x.labels:
            assert facts(ts.read(path, missing=has_gaps)) == facts(x)
            continue
        back = ts.read(path, modes=x.mode_names, value=x.ndim, missing=has_gaps)
        assert (back.shape, back.mode_names, rows(back)) == (x.shape, x.mode_names, rows(x))
        assert facts(ts.read(path, like=x, value=x.ndim, missing=has_gaps)) == facts(x)


def test_workbooks_read_as_pandas_reads_them(tmp_path):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(
        {"a": rng.choice(["x", "é", "NA"], 60), "b": rng.integers(12, size=60), "v": rng.random(60)}
    )
    frame.to_excel(tmp_path / "t.xlsx", index=False, engine="openpyxl")
    theirs = pd.read_excel(tmp_path / "t.xlsx", keep_default_na=False, engine="openpyxl")
    x = ts.read(tmp_path / "t.xlsx", modes=["a", "b"], value="v", missing=True)
    assert facts(x) == facts(ts.Observed.from_frame(theirs, ["a", "b"], "v"))


def test_no_csv_file_holds_a_formula(tmp_path):
    labels = [["=1+1", "@SUM(1)", "a;=2"], [-10.5, 10.5]]
    x = ts.SparseTensor([[0, 1, 2], [0, 1, 1]], [-1, 2, 3], labels=labels, mode_names=["=2", "lat"])
    model = ts.cp(x, 1, seed=0)
    ts.write(tmp_path / "x.csv", x)
    ts.write(tmp_path / "model.csv", model)
    model.save_factors(tmp_path)
    cells = set()
    for path in tmp_path.iterdir():
        cells.update(*csv.reader(path.read_text("utf-8-sig").splitlines()))
    assert {"'=1+1", "'@SUM(1)", "'=2", "-10.5", "-1"} <= cells
    assert not [cell for cell in cells if cell[0] in "=@+"]
    assert '"a;=2"' in (tmp_path / "x.csv").read_text()


@pytest.mark.parametrize("name", ["x.tns", "x.mtx", "x.csv", "x.parquet"])
def test_arrays_keep_their_gaps_and_are_not_rounded(name, tmp_path):
    ts.write(tmp_path / name, np.ma.masked_equal([[0, 4], [2**60, 5]], 4))
    x = ts.read(tmp_path / name, missing=name == "x.csv")
    np.testing.assert_equal(x.to_dense(), [[0, np.nan], [2.0**60, 5]])
    with pytest.raises(ValueError, match=f"{2**53 + 1} would be rounded"):
        ts.write(tmp_path / f"new{name}", np.array([[2**53 + 1]]))


@pytest.mark.parametrize(
    ("name", "labels", "cause"),
    [
        ("x.csv", ["a", " b"], "blanks around it"),
        ("x.parquet", ["a", "a"], "a label twice"),
        ("x.sptensor", ["a", "b"], "cannot say that a tensor has labels"),
    ],
)
def test_labels_that_would_not_come_back_are_refused(name, labels, cause, tmp_path):
    with pytest.raises(ValueError, match=cause):
        ts.write(tmp_path / name, ts.SparseTensor([[0, 1], [0, 0]], [1, 2], labels=[labels, None]))
    assert not list(tmp_path.iterdir())


def test_labels_that_are_numbers_do_not_pass_for_indices(tmp_path):
    ts.write(tmp_path / "x.csv", ts.SparseTensor([[0, 1], [0, 0]], [1, 2], labels=[[7, 9], [3]]))
    with pytest.raises(ValueError, match="modes="):
        ts.read(tmp_path / "x.csv")


def test_many_labels_in_comments(tmp_path):
    labels = [[f"{n:099}" for n in range(50_000)], None]
    x = ts.SparseTensor([[3], [0]], [1.0], (50_000, 1), labels=labels)
    ts.write(tmp_path / "x.tns", x)
    assert ts.read(tmp_path / "x.tns").labels[0].tolist() == labels[0]


@pytest.mark.parametrize("delimiter", [",", "::"])
def test_two_stray_quotes_do_not_swallow_the_rows_between_them(delimiter, tmp_path):
    def read(text):
        (tmp_path / "x.csv").write_text(text.replace(",", delimiter))
        return ts.read(tmp_path / "x.csv", modes=["a", "b"])

    with pytest.raises(ValueError, match=r"line 2: a quote is not closed.*join several rows"):
        read('a,b,note\nx,y,"good\nx,z,\nw,z,"bad\n')
    assert read('a,b,note\nx,y,"good\nenough"\n\nx,z,"so" so\nw,z,"bad"\n').nnz == 3
