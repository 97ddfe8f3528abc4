"""Tables as people save them: the order of labels, doubtful guesses, options and limits."""

import datetime
import decimal
import gzip
import tracemalloc
import unicodedata
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import tensketch as ts
from tensketch._cli import main
from test_mpi import MPIEXEC, mpiexec


@pytest.fixture
def read(tmp_path):
    def from_text(text, **options):
        (tmp_path / "t").write_text(text, "utf-8")
        return ts.read(tmp_path / "t", **options)

    return from_text


def column_of(read, labels, **options):
    rows = "".join(f"{label}\tx\n" for label in labels)
    return read(f"a\tb\n{rows}", modes=["a", "b"], **options)


@pytest.mark.parametrize(
    "labels",
    [
        ["30/06/2013", "01/07/2013", "02/01/2014"],
        ["6/30/2013", "7/1/2013", "10/1/2013"],
        ["30.6.13", "1.7.13", "2.1.14"],
        ["30 Jun 2013", "1 Jul 2013", "1 Aug 2013"],
        ["June 30, 2013", "July 1, 2013", "April 2, 2014"],
        ["30-Jun-13", "01-Jul-13", "02-Apr-14"],
        ["Jun 2013", "Jul 2013", "Jan 2014"],
        ["6/30", "7/1", "10/2"],
        ["30/Jun/2013:10:00:00 +0000", "01/Jul/2013:09:00:00 +0000"],
        ["Jan", "Feb", "Apr", "Dec"],
        ["Monday", "Tuesday", "Friday"],
        ["9:05", "10:00", "23:59"],
        ["9:05:00", "25:00:00", "100:00:00"],
        ["6/30/2013 9:00 PM EDT", "7/1/2013 9:00 AM EDT", "12/1/2013 9:00 AM EST"],
        ["Sun Jun 30 09:00:00 CEST 2013", "Mon Dec  2 09:00:00 CET 2013"],
        ["12:30 AM", "9:00 AM", "1:00 PM"],
        ["6/30/2013 9:00", "6/30/2013 10:00", "7/1/2013 0:00", "NA"],
        ["1", "2", "10", "NA"],
        ["-1.5", "0.25", "2", "1e1", "n/a"],
        ["999999999999999999", "1000000000000000000", "1000000000000000001"],
    ],
)
def test_labels_are_in_their_own_order(read, labels):
    x = column_of(read, [*labels[::-1], labels[0]])
    assert x.labels[0].tolist() == labels
    assert x.to_dense()[:, 0].tolist() == [2] + [1] * (len(labels) - 1)


def test_an_open_order_of_day_and_month_is_asked_about(read):
    dates = ["1/2/2013", "2/1/2013"]
    with pytest.warns(UserWarning, match="cannot be told apart.*day_first="):
        column_of(read, dates)
    assert column_of(read, dates, day_first=True).labels[0].tolist() == dates[::-1]
    assert column_of(read, dates, day_first=False).labels[0].tolist() == dates
    with pytest.raises(ValueError, match="can only have the day first"):
        column_of(read, ["13/1/2013", "1/2/2013"], day_first=False)


@pytest.mark.parametrize(
    ("labels", "values"),
    [
        (["2", "10"], np.array([2, 10])),
        (["0.5", "2"], np.array([0.5, 2])),
        (["30.06.2013", "01.07.2013"], np.array(["2013-06-30", "2013-07-01"], "M8[us]")),
        (["007", "042"], None),
        (["1", "2", "NA"], None),
        (["1", "1.0"], None),
        (["Jan", "Feb"], None),
    ],
)
def test_numbers_and_dates_keep_their_type_as_coordinates(read, labels, values):
    typed = column_of(read, labels)._labelling.coordinate(0)
    if values is None:
        assert typed is None
    else:
        np.testing.assert_array_equal(typed.values, values, strict=True)


def test_one_label_in_several_spellings(read):
    spellings = ["café noir", unicodedata.normalize("NFD", "café noir"), "café\u00a0noir"]
    x = column_of(read, spellings)
    assert (x.labels[0].tolist(), x.values.tolist()) == (["café noir"], [3])


@pytest.mark.parametrize("other", ["Tea", "tea.", "\uff54ea"])
def test_labels_that_look_alike_stay_apart_with_one_warning(read, other):
    with pytest.warns(UserWarning, match="differ only in case") as seen:
        x = read(f"a,b\ntea,tea\n{other},{other}\n", modes=["a", "b"])
    assert (x.shape, len(seen)) == ((2, 2), 1)
    assert repr(other) in str(seen[0].message)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("3, 10, 15, 200\n0, 1, 0, 1\n9, 14, 199, 1\n4, 2, 7, 2\n", "the order and the shape"),
        ("5 6 7 2\n1 1 1 1.5\n4 6 7 2.5\n", "the shape and the count"),
        ("user,item,day\n1,2,3\n2,1,4\n", "names the columns"),
        ("#user\titem\tday\n1\t2\t3\n2\t1\t4\n", "names the columns"),
        ("10 15 200\n1 1 2\n2 2 3\n3 1 4\n", "a shape"),
        ("1 2 0\n2 1 0\n", "all zero"),
        ("1 2 5 978300760\n2 1 3 978302109\n", "timestamps"),
    ],
)
def test_a_doubtful_guess_is_said_aloud(read, text, cause):
    with pytest.warns(UserWarning, match=rf"{cause}.*modes= \(--columns\)"):
        read(text)


@pytest.mark.parametrize("top", ["2", "4 5 6", "user item stars time\n1 1 3.5 9"])
def test_a_refusal_that_may_come_of_a_wrong_guess_names_the_option(read, top):
    with pytest.raises(ValueError, match=r"line 2: .*modes= \(--columns\)"):
        read(f"{top}\n1 1 1 2\n2 2 2 3\n")


def test_a_header_of_order_and_count(read):
    x = read("3 2\n4 5 6\n1 1 1 2.5\n4 2 3 1\n")
    assert (x.shape, x.values.tolist()) == ((4, 5, 6), [2.5, 1])
    assert read("2 1\n4 5\n4 1 2.5\n").shape == (4, 5)
    with pytest.raises(ValueError, match="line 1 calls for 3"):
        read("3 3\n4 5 6\n1 1 1 2.5\n4 2 3 1\n")


@pytest.mark.parametrize(("mark", "given"), [("::", None), ("||", "||"), ("→", "→")])
def test_long_delimiters_and_extra_fields(read, mark, given):
    text = "1,a:b,5,9\n2,c,3,9,more\n2,a:b,1\n".replace(",", mark)
    x = read(text, modes=[0, 1], value=2, delimiter=given)
    assert (x.labels[1].tolist(), x.to_dense().tolist()) == (["a:b", "c"], [[5, 0], [1, 3]])


def test_rows_with_an_empty_cell(read):
    text = "a,b,v,note\nx,y,1,\n,y,2,\nx,z,,\nx,z,4,\n"
    with pytest.raises(ValueError, match=r"line 3: column 'a' is empty.*drop_empty"):
        read(text, modes=["a", "b"], value="v")
    with pytest.warns(UserWarning, match="dropped 2 of 4 rows"):
        x = read(text, modes=["a", "b"], value="v", drop_empty=True)
    assert x.to_dense().tolist() == [[1, 4]]


@pytest.mark.parametrize(
    ("unit", "counts"),
    [
        ("hour", {"2024-01-28 23:00": 2, "2024-01-29 00:00": 1, "2024-02-01 05:00": 1}),
        ("day", {"2024-01-28": 2, "2024-01-29": 1, "2024-02-01": 1}),
        ("week", {"2024-01-22": 2, "2024-01-29": 2}),
        ("month", {"2024-01": 3, "2024-02": 1}),
    ],
)
def test_bins(read, unit, counts):
    times = pd.to_datetime(
        ["2024-01-28 23:10", "2024-01-28 23:50", "2024-01-29 00:00", "2024-02-01 05:00"]
    )
    zoned = pd.DataFrame({"a": times.tz_localize("Asia/Tokyo"), "b": "x"})
    for x in (
        column_of(read, times.strftime("%d/%m/%Y %H:%M"), bins={"a": unit}),
        column_of(read, times.as_unit("s").asi8, bins={"a": unit}),
        ts.SparseTensor.from_frame(zoned, ["a", "b"], bins={"a": unit}),
    ):
        assert list(zip(x.labels[0], x.values, strict=True)) == list(counts.items())


def test_tables_of_other_libraries():
    import dask.dataframe
    import polars

    frame = pd.DataFrame({"i": [10, 2, 2], "j": ["b", "a", "b"], "v": [1.0, 2, 3]})
    other = polars.from_pandas(frame)
    for table in (pa.table(frame), other, other.lazy(), dask.dataframe.from_pandas(frame, 2)):
        x = ts.SparseTensor.from_frame(table, ["j", "i"], "v")
        assert x.to_dense().tolist() == [[2, 0], [3, 1]]
        with pytest.raises(TypeError, match="from_frame"):
            ts.tucker(table, 1)


def test_large_shared_ids_stay_apart():
    ids = 2**60 + np.arange(3)
    frame = pd.DataFrame({"head": ids.astype("u8"), "tail": np.roll(ids, 1)})
    x = ts.SparseTensor.from_frame(frame, ["head", "tail"], shared=["head", "tail"])
    assert x.labels[0].tolist() == list(map(str, ids))


def test_parquet_decimals_and_dictionaries(tmp_path):
    amounts = list(map(decimal.Decimal, ["10.50", "2.25", "3.00"]))
    labels = pa.array(["c", "a", "b"]).dictionary_encode()
    pq.write_table(pa.table({"a": labels, "b": amounts, "v": amounts}), tmp_path / "t")
    x = ts.read(tmp_path / "t", modes=["a", "b"], value="v")
    assert x.labels[0].tolist() == ["a", "b", "c"]
    assert x.to_dense().tolist() == np.diag([2.25, 3, 10.5]).tolist()


def test_a_folder_of_parquet_files(tmp_path):
    frame = pd.DataFrame({"a": [3, 10, 2, 3], "b": ["x/y", "z", "x/y", "z"], "v": [1.0, 2, 3, 4]})
    options = {"modes": ["a", "b"], "value": "v"}
    frame.to_parquet(folder := tmp_path / "keys", partition_cols=["b"])
    (folder / "_SUCCESS").touch()
    (parts := tmp_path / "parts").mkdir()
    frame[:1].astype({"a": "i1", "v": "f4"}).to_parquet(parts / "part.0.parquet")
    frame[:0].to_parquet(parts / "part.1.parquet")
    frame[1:].to_parquet(parts / "part.2.parquet")
    for path in (folder, parts):
        x = ts.read(path, **options)
        assert [texts.tolist() for texts in x.labels] == [["2", "3", "10"], ["x/y", "z"]]
        assert x.to_dense().tolist() == [[3, 0], [1, 4], [0, 2]]
    frame[["a", "b"]].to_parquet(parts / "part.3.parquet")
    with pytest.raises(ValueError, match=r"part\.3\.parquet has no column 'v'"):
        ts.read(parts, **options)
    (parts / "notes.txt").touch()
    with pytest.raises(ValueError, match=r"notes\.txt in it is no Parquet file"):
        ts.read(parts, **options)
    (folder / "_delta_log").mkdir()
    with pytest.raises(ValueError, match="Delta Lake"):
        ts.read(folder, **options)


def test_a_zip_archive_of_one_file_is_that_file(tmp_path):
    with zipfile.ZipFile(path := tmp_path / "t.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("data/", "")
        archive.writestr("data/t.csv", "a,b\n" + "x,y\nz,y\n" * 20_000)
        archive.writestr("__MACOSX/data/._t.csv", "\0")
    assert ts.read(path, modes=["a", "b"]).to_dense().tolist() == [[20_000], [20_000]]
    (tmp_path / "bad.zip").write_bytes(path.read_bytes()[:-9])
    with pytest.raises(ValueError, match="damaged"):
        ts.read(tmp_path / "bad.zip", modes=["a", "b"])
    with zipfile.ZipFile(path, "a") as archive:
        archive.writestr("other.csv", "a,b\n")
    with pytest.raises(ValueError, match=r"'data/t\.csv'.*unpack it"):
        ts.read(path, modes=["a", "b"])


def test_a_workbook(tmp_path):
    import openpyxl

    book, day = openpyxl.Workbook(), datetime.datetime
    book.active.append(["About this file"])
    sheet = book.create_sheet("Sales")
    rows = [
        ["Sales"],
        [],
        ["shop", "day", "sum"],
        [7, day(2024, 7, 1), 1.5],
        [7.0, day(2024, 6, 30), 2],
    ]
    for row in rows:
        sheet.append(row)
    book.save(path := tmp_path / "t.xlsx")
    x = ts.read(path, modes=["shop", "day"], value="sum")
    assert [texts.tolist() for texts in x.labels] == [["7"], ["2024-06-30", "2024-07-01"]]
    assert x.values.tolist() == [2, 1.5]
    with pytest.raises(ValueError, match="the sheets 'Sheet', 'Sales'; choose one with variable="):
        ts.read(path, modes=["shop", "day"], variable="Costs")


@pytest.mark.parametrize(
    ("start", "fill", "options"),
    [
        (b"a,b\nx,", b"y", {"modes": ["a", "b"]}),
        (b'a,b\nx,"', b"y\n", {"modes": ["a", "b"]}),
        (b"1 1 1\n1 1 ", b"1", {}),
        (b"tensor\n2\n2 2\n", b"1", {}),
        (b"%%MatrixMarket matrix coordinate real general\n%", b"y", {}),
    ],
)
def test_an_endless_cell_is_refused_before_it_is_held(tmp_path, start, fill, options):
    (tmp_path / "t").write_bytes(gzip.compress(start) + gzip.compress(fill * 2**20) * 100)
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match="longer than"):
            ts.read(tmp_path / "t", **options)
        assert tracemalloc.get_traced_memory()[1] < 40e6
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("rows", [0, 9000])
def test_a_long_cell_of_parquet_is_refused(tmp_path, rows):
    cells = ["x"] * rows + ["y" * 5 * 2**20]
    pq.write_table(pa.table({"a": cells, "b": range(rows + 1)}), tmp_path / "t")
    with pytest.raises(ValueError, match=r"column 'a'.* long"):
        ts.read(tmp_path / "t", modes=["a", "b"])


@pytest.mark.parametrize(("packer", "rows"), [("snappy", 1000), ("zstd", 100_000)])
def test_a_huge_cell_of_parquet_is_not_unpacked(tmp_path, packer, rows):
    table = pa.table({"a": ["x"] * rows + ["y" * 2**25], "b": range(rows + 1)})
    pq.write_table(table, tmp_path / "t", compression=packer)
    with pytest.raises(ValueError, match="column 'a' unpacks to"):
        ts.read(tmp_path / "t", modes=["a", "b"])


def test_the_commands_say_how_they_read_a_file(tmp_path, capsys):
    (path := tmp_path / "t").write_text(
        "a;t;v\nx;1.2.2024 9:00;1\ny;1.2.2024 10:00;2\n;1.2.2024;3\n"
    )
    flags = "--columns a,t --value v --bin t=day --day-first --drop-empty --rank 1"
    assert main(["cp", str(path), *flags.split()]) == 0
    out, err = capsys.readouterr()
    assert "delimiter ';', a header on line 1, 3 rows, 1 of them left out" in out
    assert "values from column 'v'; shape 2 (a) x 1 (t)" in out
    assert "dropped 1 of 3 rows" in err


@pytest.mark.skipif(MPIEXEC is None, reason="there is no mpiexec")
def test_ranks_read_their_own_rows(tmp_path):
    program = Path(__file__).parents[1] / "programs" / "tables_on_ranks.py"
    done = mpiexec(3, "-m", "mpi4py", program, tmp_path)
    assert (done.returncode, done.stdout.count("passed")) == (0, 3), done.stderr
