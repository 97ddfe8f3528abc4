import bz2
import gzip
import lzma
import os

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import tensketch as ts
from plain import random_sparse
from tensketch._io.text import streams as text

CLEAN = "1 1 2 1.5\n2 3 1 -20\n2 1 4 0.25\n"


@pytest.fixture
def read(tmp_path):
    def write_and_read(content, **options):
        path = tmp_path / "x.tns"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return ts.read(path, **options)

    return write_and_read


def assert_same(found, expected):
    assert found.shape == expected.shape
    np.testing.assert_array_equal(found.coords, expected.coords)
    np.testing.assert_array_equal(found.values, expected.values)


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.rstrip(),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace(" ", "\t"),
        CLEAN.replace(" ", "   ").replace("\n", " \n\n  "),
        "# café\n% also a comment\n" + CLEAN.replace("-20", "-20 # and this"),
        ("# café\n" + CLEAN).encode("cp1252"),
        *(
            CLEAN.encode(code)
            for code in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")
        ),
        *(module.compress(CLEAN.encode()) for module in (gzip, bz2, lzma)),
        "1.0 1e0 +2 +1.5\n02 3. 1 -2D+1\n2 1 4 .25\n",
        "0 0 1 1.5\n1 2 0 -20\n1 0 3 0.25\n",
        CLEAN + "1 1 1 0\n1 2 2 7\n1 2 2 -7\n1 1 3 1e-999\n",
    ],
    ids=lambda _: "",
)
def test_spellings_of_one_tensor(content, read):
    expected = ts.SparseTensor([[0, 1, 1], [0, 2, 0], [1, 0, 3]], [1.5, -20, 0.25])
    assert_same(read(content), expected)


def test_shape_and_base_override_the_file(read):
    assert read(CLEAN, index_base=0).shape == (3, 4, 5)
    assert read(CLEAN, shape=(9, 9, 9)).shape == (9, 9, 9)
    assert read("# nothing\n", shape=(2, 3)).nnz == 0


@pytest.mark.parametrize(
    ("line", "options", "message"),
    [
        ("1 -2 1 5", {}, "line 4: index '-2' in mode 1 is negative"),
        ("1 1 2.5 5", {}, "line 4: index '2.5' in mode 2 is not a whole number"),
        ("a 1 1 5", {}, "line 4: index 'a' in mode 0 is not a number"),
        (f"1 {2**64} 1 5", {}, "line 4: index '18446744073709551616' in mode 1 is too large"),
        ("1 1 1", {}, "line 4: found 3 fields, but line 1 calls for 4"),
        ("1 1 1 1 1", {}, "line 4: found 5 fields, but line 1 calls for 4"),
        ("1 1 1 1,5", {}, "line 4: value '1,5' is not a number"),
        ("1 1 1 0x10", {}, "line 4: value '0x10' is not a number"),
        ("1 1 1 nan", {}, "line 4: value 'nan' is NaN"),
        ("1 1 1 1e999", {}, "line 4: value '1e999' is infinity"),
        ("1 0 1 5", {"index_base": 1}, "line 4: index 0 in mode 1"),
        ("1 7 1 5", {"shape": (2, 6, 4)}, "line 4: index 7 in mode 1 is out of range.* length 6"),
        ("", {"shape": (2, 6)}, r"3 indices, but the shape is \(2, 6\)"),
    ],
)
@pytest.mark.parametrize("ending", ["\n", ""])
def test_faults_name_their_line(line, options, message, ending, read):
    with pytest.raises(ValueError, match=f"x.tns: .*{message}"):
        read(CLEAN + line + ending, **options)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no entries"),
        ("1 " * 300 + "\n", "at most 255 modes"),
        ("1" * (text.BLOCK_BYTES + 1), "a line is longer than"),
        (np.arange(100.0).tobytes(), "binary"),
        (gzip.compress(CLEAN.encode() * 100)[:-12], "gzip data is damaged or cut off"),
        (lzma.compress(CLEAN.encode() * 100)[:-30], "lzma data is damaged or cut off"),
    ],
    ids=lambda _: "",
)
def test_files_that_are_not_frostt(content, message, read):
    with pytest.raises(ValueError, match=message):
        read(content)


@pytest.mark.parametrize("name", ["x.tns", "x.tns.gz"])
def test_round_trip_across_blocks(name, dtype, threads, tmp_path, monkeypatch, rng):
    monkeypatch.setattr(text, "BLOCK_BYTES", 500_009)
    x = random_sparse(rng, (1000, 2**45, 7), 40_003, dtype)
    ts.write(tmp_path / name, x, threads=threads)
    assert_same(ts.read(tmp_path / name, threads=threads), x)
    assert os.listdir(tmp_path) == [name]


def test_the_first_fault_is_named_whichever_thread_finds_it(threads, read, monkeypatch):
    monkeypatch.setattr(text, "BLOCK_BYTES", 500_009)
    lines = ["1 2 3", "", "# note"] * 100_000
    lines[200_000] = lines[230_000] = "1 x 3"
    with pytest.raises(ValueError, match="line 200001:"):
        read("\n".join(lines), threads=threads)


def test_written_text_is_plain_frostt(tmp_path):
    ts.write(tmp_path / "x.tns", np.array([[0, 0.1], [3, 0]]))
    assert (tmp_path / "x.tns").read_text() == "1 2 0.1\n2 1 3\n"


def test_empty_slices_survive_a_round_trip(tmp_path):
    for x in (ts.SparseTensor([[0], [1]], [2.0], (5, 6)), ts.SparseTensor([], [], (2, 3, 4))):
        ts.write(tmp_path / "x.tns", x)
        assert_same(ts.read(tmp_path / "x.tns"), x)


@given(st.lists(st.floats(allow_nan=False, allow_infinity=False).filter(bool), min_size=1))
def test_any_value_reads_back_exactly(tmp_path, values):
    x = ts.SparseTensor([range(len(values)), [0] * len(values)], values)
    ts.write(tmp_path / "x.tns", x)
    assert_same(ts.read(tmp_path / "x.tns"), x)


@settings(max_examples=400)
@given(
    st.lists(st.tuples(st.integers(0, len(CLEAN)), st.sampled_from("0 9.-e#\n\r\t\0é")), max_size=4)
)
def test_mangled_text_is_refused_or_read_as_python_would(read, edits):
    content = CLEAN
    for place, character in edits:
        content = content[:place] + character + content[place:]
    try:
        found = read(content)
    except ValueError:
        return
    rows = [line.partition("#")[0].split() for line in content.split("\n")]
    table = np.array([list(map(float, row)) for row in rows if row])
    coords = table[:, :-1].T
    assert_same(found, ts.SparseTensor(coords - (coords.min() > 0), table[:, -1]))
