"""Workbooks as spreadsheets and libraries write them."""

import tracemalloc
import zipfile

import openpyxl
import pandas as pd
import pytest

import tensketch as ts

COLUMNS = {"modes": ["a", "b"], "value": "v"}


@pytest.fixture
def saved(tmp_path):
    def save(rows, edit=lambda name, content: (name, content), **cells):
        book = openpyxl.Workbook()
        for row in [["a", "b", "v"], *rows]:
            book.active.append(row)
        for place, value in cells.items():
            book.active[place] = value
        book.save(tmp_path / "plain.xlsx")
        with (
            zipfile.ZipFile(tmp_path / "plain.xlsx") as plain,
            zipfile.ZipFile(tmp_path / "t.xlsx", "w") as edited,
        ):
            for name in sorted(plain.namelist(), key=lambda name: "worksheets/" not in name):
                edited.writestr(*edit(name, plain.read(name)))
        return tmp_path / "t.xlsx"

    return save


def test_only_text_has_a_decimal_mark(saved):
    path = saved([["p", "x", 1.234], ["q", "x", "2,5"]])
    for options in ({}, {"decimal": ","}):
        assert ts.read(path, **COLUMNS, **options).values.tolist() == [1.234, 2.5]


@pytest.mark.parametrize(
    ("stored", "is_stale", "value"),
    [(b"", True, None), (b"0", True, None), (b"0", False, 0), (b"6", True, 6)],
)
def test_a_formula_that_was_never_computed_is_no_zero(saved, stored, is_stale, value):
    def edit(name, content):
        content = content if is_stale else content.replace(b'fullCalcOnLoad="1"', b"")
        for empty in (b"<v></v>", b"<v />", b"<v/>"):
            content = content.replace(empty, b"<v>%s</v>" % stored)
        return name, content

    path = saved([["p", "x", "=2*3"], ["q", "x", 2]], edit)
    found = ts.read(path, **COLUMNS, missing=True).values.tolist()
    assert found == [value] * (value is not None) + [2]
    if value is None:
        with pytest.raises(ValueError, match=r"row 2 .*formula that was never computed"):
            ts.read(path, **COLUMNS)


def test_a_far_cell_costs_little(saved):
    ts.read(saved([[1, 1, 1]]), **COLUMNS)  # the imports are not to be counted
    path = saved([[n % 7, n % 5, 1] for n in range(600)], XFD1="note")
    tracemalloc.start()
    try:
        assert ts.read(path, **COLUMNS).values.sum() == 600
        assert tracemalloc.get_traced_memory()[1] < 20e6
    finally:
        tracemalloc.stop()


def test_a_merged_cell_labels_all_its_rows(tmp_path):
    frame = pd.DataFrame({"a": list("ppqq"), "b": list("xyxy"), "v": [1, 2, 3, 4]})
    frame.set_index(["a", "b"]).to_excel(path := tmp_path / "t.xlsx", engine="openpyxl")
    assert ts.read(path, **COLUMNS).to_dense().tolist() == [[1, 2], [3, 4]]
    book = openpyxl.load_workbook(path)
    book.active.merge_cells("C2:C3")
    book.save(path)
    with pytest.raises(ValueError, match=r"row 3 .*merged cell of values"):
        ts.read(path, **COLUMNS)


def test_the_strict_form_and_parts_in_other_places(saved):
    def edit(name, content):
        for usual, strict in (
            (b"spreadsheetml/2006/", b"spreadsheetml/"),
            (b"officeDocument/2006/", b"officeDocument/"),
        ):
            content = content.replace(
                b"schemas.openxmlformats.org/" + usual, b"purl.oclc.org/ooxml/" + strict
            )
        return name.replace("xl/worksheets/", ""), content.replace(b"/xl/worksheets/", b"/")

    assert ts.read(saved([["p", "x", 1.5]], edit), **COLUMNS).values.tolist() == [1.5]
