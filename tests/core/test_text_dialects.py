import contextlib
import locale
import tracemalloc

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import tensketch as ts
from plain import cp_dense

SPARSE = np.zeros((2, 3, 4))
SPARSE[0, 0, 1], SPARSE[1, 2, 0], SPARSE[1, 0, 3] = 1.5, -20, 0.25
ONE_BASED = "1 1 2 1.5\n2 3 1 -20\n2 1 4 0.25\n"
ZERO_BASED = "0 0 1 1.5\n1 2 0 -20\n1 0 3 0.25\n"
COLUMN = "".join(f"{value}\n" for value in SPARSE.ravel("F"))
BANNER = "%%MatrixMarket tensor coordinate real general\n"
KTENSOR = "ktensor\n2\n2 3\n2\n3 -2\nmatrix\n2\n2 2\n1 5\n2 6\nmatrix\n2\n3 2\n1 0\n0 1\n4 7\n"
DIALECTS = {
    "FROSTT": ONE_BASED,
    "ParTI": "3\n2 3 4\n" + ONE_BASED,
    "sptensor": "sptensor\n3 \n2 3 4 \n3 \n" + ONE_BASED,
    "GenTen": "sptensor\n3\n2 3 4\n4\n" + ZERO_BASED + "1 1 1 0.0e+000\n",
    "SparTen": "sptensor indices-start-at-zero\n3\n2 3 4\n3\n" + ZERO_BASED,
    "tensor": "tensor\n3\n2 3 4\n" + COLUMN,
    "ttx": BANNER + "% a note\n2 3 4 3\n" + ONE_BASED,
    "ttx array": BANNER.replace("coordinate", "array") + "%\n2 3 4\n" + COLUMN,
}
SAVINGS = {
    "clean": str.encode,
    "with a mark": lambda text: text.encode("utf-8-sig"),
    "UTF-16 and CRLF": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "old Mac": lambda text: text.replace("\n", "\r").encode(),
    "blank lines": lambda text: ("\n" + text.replace("\n", "\n\n")).encode(),
    "tabs": lambda text: text.replace(" ", "\t").encode(),
    "commas": lambda text: text.replace(" \n", "\n").replace(" ", ",").encode(),
    "semicolons": lambda text: (
        text.replace(" ", ";").replace(".", ",").replace("\n", ";\n").encode()
    ),
    "a title": lambda text: ("Café counts for 2024\n" + text).encode("cp1252"),
    "Fortran": lambda text: text.replace("-20.0", "-20").replace("-20", "-0.2D+02").encode(),
    "upper case": lambda text: text.upper().rstrip().encode(),
}


@pytest.fixture
def read(tmp_path):
    def write_and_read(content, **options):
        path = tmp_path / "X.TNS"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        found = ts.read(path, **options)
        return found if isinstance(found, np.ndarray) else found.to_dense()

    return write_and_read


@pytest.mark.parametrize("saving", SAVINGS)
@pytest.mark.parametrize("dialect", DIALECTS)
def test_each_dialect_as_people_save_it(dialect, saving, read):
    np.testing.assert_equal(read(SAVINGS[saving](DIALECTS[dialect])), SPARSE)


@pytest.mark.parametrize(
    ("content", "options"),
    [
        ("i,j,k,value\n" + ONE_BASED.replace(" ", ",") + ",,,\n", {}),
        ('"1","1","2","1.5"\n"2","3","1","-20"\n"2","1","4","0.25"\n', {}),
        (ONE_BASED.replace(".", ","), {"decimal": ","}),
        (ONE_BASED.replace(" ", "|"), {"delimiter": "|"}),
        ("3.0\n2.0 3.0 4.0\n" + ONE_BASED, {}),
    ],
)
def test_other_spellings(content, options, read):
    np.testing.assert_equal(read(content, **options), SPARSE)


@pytest.mark.parametrize(
    ("rest", "expected"),
    [
        ("coordinate pattern general\n2 2 2\n1 2\n2 2\n", [[0, 1], [0, 1]]),
        ("coordinate integer symmetric\n2 2 2\n1 1 3\n2 1 4\n", [[3, 4], [4, 0]]),
        ("coordinate real skew-symmetric\n2 2 1\n2 1 4\n", [[0, -4], [4, 0]]),
        ("array real symmetric\n2 2\n1\n2\n3\n", [[1, 2], [2, 3]]),
        ("array real skew-symmetric\n2 2\n5\n", [[0, -5], [5, 0]]),
        ("coordinate real general\n2 2 0\n", [[0, 0], [0, 0]]),
    ],
)
def test_kinds_of_matrix_market(rest, expected, read):
    np.testing.assert_equal(read("%%MatrixMarket matrix " + rest), expected)


@pytest.mark.parametrize("content", [KTENSOR, KTENSOR.replace("-2\n", "-2\nfacmatrix\n2\n")])
def test_a_cp_model(content, read):
    factors = [np.array([[1, 5], [2, 6]]), np.array([[1, 0], [0, 1], [4, 7]])]
    np.testing.assert_allclose(read(content), cp_dense(np.array([3, -2]), factors))


def test_a_header_that_fits_both_bases_warns(read):
    content = "sptensor\n3\n3 4 5\n3\n" + ONE_BASED
    with pytest.warns(UserWarning, match="index_base="):
        assert read(content)[0, 0, 1] == 1.5
    assert read(content, index_base=0)[1, 1, 2] == 1.5


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (
            DIALECTS["ttx"][:-11],
            "line 5: the file ends after 2 entries, but line 3 calls for 3; .*cut off",
        ),
        (
            DIALECTS["tensor"] + "7\n",
            "line 28: the file ends after 25 values, but line 3 calls for 24",
        ),
        (DIALECTS["ParTI"][:-8], "line 5: found 2 fields, but line 2 calls for 4"),
        (DIALECTS["ParTI"] + "3 1 1 1\n", "line 6: index 3 in mode 0 is out of range"),
        (DIALECTS["ttx"].replace("2 3 1", "2 0 1"), "line 5: index 0 in mode 1"),
        (DIALECTS["tensor"].replace("1.5", "1.5x"), "line 10: value '1.5x' is not a number"),
        (KTENSOR[:-4], "line 15: the file ends after 16 numbers"),
        ("sptensor\n3\n2 3\n", "line 3: expected the lengths of 3 modes"),
        ("sptensor\n3\n", "line 2: the file ends before the shape"),
        ("300\n1 2\n", "line 1: the order is 300"),
        (BANNER.replace("real", "complex"), "line 1: expected one of real.*'complex'"),
        ("1,1,,5\n1,,2,5\n", "line 1: a field is empty"),
        ("1;1;1,5\n1;2;1.50\n", "line 2: the points and commas .* decimal="),
        (ONE_BASED.replace(".", ","), "line 1: value '1,5' .* decimal=','"),
        ("1 x 2 1.5\n" + ONE_BASED, "line 1: index 'x'"),
        ("ann likes bob\nbob likes cat\n", "name its mode columns with modes="),
    ],
)
def test_faults_name_their_line(content, message, read):
    with pytest.raises(ValueError, match=message):
        read(content)


@pytest.mark.parametrize("start", ["tensor\n3\n", "ktensor\n3\n", "sptensor\n3\n", BANNER])
def test_a_huge_header_allocates_nothing(start, read):
    tracemalloc.start()
    with pytest.raises(ValueError, match="the file ends after"):
        read(start + "1000000000 1000000000 1000000000\n" + "1000000000\n" * (start[0] in "ks"))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 10 << 20


PIECES = [*'0 9.,;-e#%"\n\r\t\0é', "99999999999999999999", "1e400", "nan", "pattern", "symmetric"]


@settings(max_examples=1500)
@given(
    content=st.sampled_from([*DIALECTS.values(), KTENSOR]),
    edits=st.lists(
        st.tuples(st.integers(0, 120), st.integers(0, 6), st.sampled_from(PIECES)), max_size=5
    ),
)
@pytest.mark.filterwarnings("ignore:the indices fit", "ignore:.*name its mode columns")
def test_fuzzed_text_is_read_or_refused(tmp_path, content, edits):
    for place, removed, piece in edits:
        content = content[:place] + piece + content[place + removed :]
    (tmp_path / "x").write_text(content, "utf-8", newline="")
    with contextlib.suppress(ValueError):
        found = ts.read(tmp_path / "x")
        numbers = found if isinstance(found, np.ndarray) else getattr(found, "values", None)
        assert np.isfinite(found.weights if numbers is None else numbers).all()


def test_the_programs_locale_does_not_change_a_file(tmp_path):
    (tmp_path / "x.tns").write_text("1 1 1.5D0\n2 2 +2.25\n")
    before = locale.setlocale(locale.LC_NUMERIC)
    try:
        locale.setlocale(locale.LC_NUMERIC, "de_DE.UTF-8")
    except locale.Error:
        pytest.skip("no locale with decimal commas is installed")
    try:
        assert ts.read(tmp_path / "x.tns").values.tolist() == [1.5, 2.25]
    finally:
        locale.setlocale(locale.LC_NUMERIC, before)


@pytest.mark.parametrize("start", ["\x1b[32m%%", "%", "", "> %%"])
def test_a_spoilt_banner_is_not_taken_for_a_title(start, tmp_path):
    (tmp_path / "x").write_text(
        f"{start}MatrixMarket matrix coordinate real general\n3 4 1\n1 1 2\n"
    )
    with pytest.raises(ValueError, match="line 1: this banner must begin with %%MatrixMarket"):
        ts.read(tmp_path / "x")


@pytest.mark.parametrize("end", ["\n", "\r\n"])
def test_decimals_are_rounded_correctly(end, read, rng):
    texts = ["1.", "-0.5", "-.5", "999999999999999", "9007199254740993", "0.1e1", "00.250"]
    for length in rng.integers(1, 20, 5000):
        digits, point = "".join(map(str, rng.integers(10, size=length))), rng.integers(length) + 1
        texts.append(f"{rng.choice(['', '-'])}{digits[:point]}.{digits[point:]}")
    content = "".join(f"{row} 1 {text}{end}" for row, text in enumerate(texts, start=1))
    assert read(content)[:, 0].tolist() == [float(text) for text in texts]
