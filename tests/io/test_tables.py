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
from launching import MPIEXEC, mpiexec
from tensketch._cli import main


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
    for options in ({}, {"bins": {"a": "month"}}):
        with pytest.raises(ValueError, match=r"cannot be told apart.*day_first=True \(--day-first"):
            column_of(read, dates, **options)
    assert column_of(read, dates, bins={"a": "year"}).labels[0].tolist() == ["2013"]
    with pytest.raises(ValueError, match="the day or the year first"):
        column_of(read, ["24-01-05", "24-02-20"])
    x = column_of(read, ["24-01-05", "24-02-20"], day_first=False, bins={"a": "month"})
    assert x.labels[0].tolist() == ["2024-01", "2024-02"]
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
        (["1", "1.0"], np.array([1])),
        (["Jan", "Feb"], None),
    ],
)
def test_numbers_and_dates_keep_their_type_as_coordinates(read, labels, values):
    typed = column_of(read, labels)._labelling.coordinate(0)
    if values is None:
        assert typed is None
    else:
        np.testing.assert_array_equal(typed.values, values, strict=True)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "utf-16-be", "utf-32"])
def test_text_is_decoded_whatever_it_mixes(tmp_path, encoding):
    for name in ("a", "aa", "aaa", "aaaa"):  # so that the head ends within a character
        text = f"{name},b\n" + "😀😀,é€茶\n" * 5000
        (tmp_path / "t").write_bytes(text.encode(encoding))
        x = ts.read(tmp_path / "t", modes=[name, "b"])
        assert (x.labels[1].tolist(), x.values.tolist()) == (["é€茶"], [5000])
    (tmp_path / "t").write_bytes(text.encode()[:-2])
    with pytest.raises(ValueError, match="cut off"):
        ts.read(tmp_path / "t", modes=[name, "b"])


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
    ],
)
def test_text_with_two_readings_is_refused(read, text, cause):
    with pytest.raises(ValueError, match=rf"{cause}.*modes= \(--columns\)") as refusal:
        read(text)
    assert "index_base=" in str(refusal.value)
    assert read(text, index_base=0).nnz == len(
        [line for line in text.split("\n") if line[:1].isdigit()]
    )


@pytest.mark.parametrize(
    ("text", "cause"),
    [("1 2 0\n2 1 0\n", "all zero"), ("1 2 5 978300760\n2 1 3 978302109\n", "timestamps")],
)
def test_values_that_look_like_labels_get_a_warning(read, text, cause):
    with pytest.warns(UserWarning, match=rf"{cause}.*modes= \(--columns\)"):
        read(text)


def test_the_text_of_octave_is_refused(read):
    with pytest.raises(ValueError, match=r"Octave.*save -v7"):
        read(
            "# Created by Octave\n# name: a\n# type: matrix\n# rows: 2\n# columns: 2\n 1 2\n 3 4\n"
        )


def test_years_of_two_digits(read):
    days = ["12/15/60", "01/14/69", "12/15/75"]
    with pytest.raises(ValueError, match=r"century.*years_from=1950 \(--years-from"):
        column_of(read, days)
    assert column_of(read, days[::-1], years_from=1950).labels[0].tolist() == days
    frame = pd.DataFrame({"a": days, "b": "x"})
    x = ts.SparseTensor.from_frame(frame, ["a", "b"], years_from=1900, bins={"a": "year"})
    assert x.labels[0].tolist() == list(map(str, range(1960, 1976)))


def test_one_value_spelt_twice_is_one_slice(read):
    x = column_of(read, ["2024-01-05", "2024-01-05 00:00:00", "2024-1-5", "2024-1-4"])
    assert (x.labels[0].tolist(), x.values.tolist()) == (["2024-1-4", "2024-01-05"], [1, 3])
    assert column_of(read, ["11/13/2024 1:30 EDT", "11/13/2024 1:30 EST"]).shape[0] == 2
    with pytest.warns(UserWarning, match="the same number, such as '1.1' and '1.10'"):
        assert column_of(read, ["1.1", "1.10"]).shape[0] == 2


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        (["2.686,25", "1.200", "950"], [2686.25, 1200, 950]),
        (["2,686.25", "1,200", "950"], [2686.25, 1200, 950]),
        (["1.200.000", "1.200"], [1200000, 1200]),
        (["0.125", "1.200"], [0.125, 1.2]),
        (["1,200", "3"], [1.2, 3]),
        (["1.200", "950", "12.500"], None),
        (["1,5", "2.5"], None),
    ],
)
@pytest.mark.parametrize("options", [{}, {"modes": [0, 1], "value": 2}])
def test_marks_of_decimals_and_thousands(read, cells, values, options):
    text = "".join(f"{row};1;{cell}\n" for row, cell in enumerate(cells, 4))
    if values is None:
        with pytest.raises(ValueError, match=r"line \d.*decimals or thousands.*decimal="):
            read(text, **options)
    else:
        assert read(text, **options).values.tolist() == values


def test_the_decimal_option_settles_the_marks(read):
    text, options = "a;b;v\nx;y;1.200\nx;z;2 500\n", {"modes": ["a", "b"], "value": "v"}
    assert read(text, decimal=",", **options).values.tolist() == [1200, 2500]
    assert read(text, decimal=".", **options).values.tolist() == [1.2, 2500]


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
        column_of(read, times.as_unit("ms").asi8, bins={"a": unit}),
        column_of(read, times.strftime("%Y-%m-%dT%H:%M:%S-05:00"), bins={"a": unit}),
        column_of(read, times.strftime("%b %d %Y %I:%M %p"), bins={"a": unit}),
        ts.SparseTensor.from_frame(zoned, ["a", "b"], bins={"a": unit}),
    ):
        assert list(zip(x.labels[0][x.coords[0]], x.values, strict=True)) == list(counts.items())
        assert x.shape[0] == {"hour": 79, "day": 5, "week": 2, "month": 2}[unit]


@pytest.mark.parametrize("unit", ["15 minutes", "90s", "6 hours", "day"])
def test_bins_of_any_length_keep_their_empty_periods(read, rng, unit):
    times = pd.Timestamp("1969-12-29") + pd.to_timedelta(rng.integers(6 * 86400, size=40), "s")
    length = pd.Timedelta(unit if unit[0].isdigit() else f"1 {unit}")
    starts = times.floor(length)
    periods = pd.date_range(starts.min(), starts.max(), freq=length)
    x = column_of(read, times, bins={"a": unit})
    assert (pd.to_datetime(x.labels[0].tolist()) == periods).all()
    assert (
        x.to_dense()[:, 0].tolist() == starts.value_counts().reindex(periods, fill_value=0).tolist()
    )


def test_one_column_gives_several_modes(read, rng, tmp_path):
    times = pd.Timestamp("2024-02-26") + pd.to_timedelta(rng.integers(9 * 86400, size=300), "s")
    x = column_of(read, times, bins={"a": ["date", "hour", "weekday"]})
    assert (x.mode_names, x.shape) == (("a_date", "a_hour", "a_weekday", "b"), (9, 24, 7, 1))
    expected = np.zeros(x.shape)
    np.add.at(expected, (times.day_of_year - 57, times.hour, times.day_of_week, 0), 1)
    np.testing.assert_equal(x.to_dense(), expected)
    assert x.labels[2][0] == "Monday"
    flags = "--columns a,b --bin a=date,hour,weekday --rank 1 -o"
    assert main(["cp", str(tmp_path / "t"), *flags.split(), str(tmp_path / "m.npz")]) == 0
    later = read("b,a\nx,2024-04-02 09:30\n", like=ts.load(tmp_path / "m.npz"), new="a_date")
    assert (later.shape, later.coords.ravel().tolist()) == ((1, 24, 7, 1), [0, 9, 1, 0])
    x = column_of(read, ["2023-11-30", "2024-02-01"], bins={"a": ["year", "month", "day of month"]})
    assert (x.shape, x.coords[:3].T.tolist()) == ((2, 12, 31, 1), [[0, 10, 29], [1, 1, 0]])


def test_bins_that_cannot_be_are_refused(read):
    with pytest.raises(ValueError, match="runs from 2024-01-01 00:00 to 9999-12-31 00:00"):
        column_of(read, ["2024-01-01", "9999-12-31"], bins={"a": "minute"})
    for unit in ("fortnight", "0 days", "week of day"):
        with pytest.raises(ValueError, match="not the unit of a bin"):
            column_of(read, ["2024-01-01"], bins={"a": unit})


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


def test_parquet_as_other_programs_write_it(tmp_path):
    table = pa.table({"a": [datetime.datetime(9999, 12, 31)], "b": ["x"]})
    pq.write_table(table, tmp_path / "t", use_deprecated_int96_timestamps=True, store_schema=False)
    assert ts.read(tmp_path / "t", modes=["a", "b"]).labels[0].tolist() == ["9999-12-31"]
    frame = pd.DataFrame({"b": pd.period_range("2020-01", periods=2, freq="M")})
    frame.set_axis(pd.RangeIndex(7, 9, name="a")).to_parquet(tmp_path / "t")
    x = ts.read(tmp_path / "t", modes=["a", "b"])
    assert [texts.tolist() for texts in x.labels] == [["7", "8"], ["2020-01", "2020-02"]]

    frame = pd.DataFrame({"_a": ["007", "08"], "b": "x"})
    frame.to_parquet(folder := tmp_path / "parts", partition_cols=["_a"])
    (folder / "_a=007").rename(tmp_path / "far")
    (folder / "_a=007").symlink_to(tmp_path / "far")
    assert ts.read(folder, modes=["_a", "b"]).labels[0].tolist() == ["007", "08"]
    (tmp_path / "far").rename(tmp_path / "lost")
    with pytest.raises(FileNotFoundError, match="_a=007"):
        ts.read(folder, modes=["_a", "b"])
    (folder / "_spark_metadata").mkdir()
    with pytest.raises(ValueError, match="Spark streaming"):
        ts.read(folder, modes=["_a", "b"])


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
