"""Reading a sheet of an xlsx workbook, with openpyxl.

python-calamine is faster, but holds a sheet as one rectangle, which a far cell makes huge. Nor does
it tell formulas from numbers, or give the formats that show leading zeros.
"""

import datetime
import io
import itertools
import re
import warnings
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from ..._base.files import naming_damage
from ..._base.types import Array
from ..._data.columns import compute, pyarrow, table_package
from ..arrays.binary import seekable
from ..options import Options, Reading
from ..text.streams import BLOCK_BYTES, Input
from .cells import checked_cells, parsed_numbers, table_reading, table_rules, used_columns
from .layout import SAMPLE_ROWS, rules_and_layout

# The rows in which a sheet's header is sought, when there are several sheets.
_TOP_ROWS = 20
# Strict Open XML differs from the usual form in its namespaces, which openpyxl does not know.
_NAMESPACES = {
    b"purl.oclc.org/ooxml/spreadsheetml/": b"schemas.openxmlformats.org/spreadsheetml/2006/",
    b"purl.oclc.org/ooxml/officeDocument/": b"schemas.openxmlformats.org/officeDocument/2006/",
}


class _Marks(NamedTuple):
    """What openpyxl does not tell when it streams the values of a part of the archive."""

    merged: list[bytes]  # ranges such as A2:A5
    has_formulas: bool
    is_stale: bool  # the writer asks for the formulas to be computed on opening
    is_strict: bool


def is_workbook(given: Input) -> bool:
    """For a zip archive. One that is cut off, or comes from a pipe, shows only its first parts."""
    if given.archive:
        return "[Content_Types].xml" in given.archive.namelist()
    return re.search(rb"(?s)PK\x03\x04.{26}(xl/|_rels/|\[Content_Types\])", given.head) is not None


@contextmanager
def _parsing() -> Iterator[None]:
    with naming_damage("the workbook"), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # they are about styles and other things that go unread
        yield


def read_xlsx(given: Input, options: Options) -> Reading:
    table_package("openpyxl", "xlsx")
    marks = _scan(file := seekable(given))
    with _parsing():
        if any(part.is_strict for part in marks.values()):
            file = _in_usual_form(file)
        book, parts = _opened(file, has_values=True)
        tops = {sheet.title: _top(sheet) for sheet in book.worksheets}
    title = _chosen(tops, options)
    if options.modes is None and options.like is None:  # the error lists the columns
        widest = max((cells for _, cells in tops[title][:5]), key=len, default=[])
        table_rules(options, list(filter(None, widest)))
    rules, layout = rules_and_layout(tops[title], options)
    names, used, mine = layout.names, used_columns(layout.names, rules), marks[parts[title]]
    with _parsing():
        lines, cells = _columns(book[title], layout.lines_above, used)
        formulas = _opened(file, has_values=False)[0][title] if mine.has_formulas else None
        computed = [] if formulas is None else list(_formula_ranges(formulas, used))
    is_stale, causes = any(part.is_stale for part in marks.values()), {}
    for number, rows, _ in _covered(computed, lines, used):
        for row in rows:
            if cells[number][row] is None or (is_stale and cells[number][row] == 0):
                cells[number][row] = None
                causes[row] = "has a formula that was never computed: save it from a spreadsheet"
    for number, rows, is_left in _covered([r.decode() for r in mine.merged], lines, used):
        for row in rows[is_left:]:
            if number in used[len(used) - len(rules.numbers) :]:  # it would be counted twice
                causes[row] = "has a merged cell of values"
            elif is_left:
                cells[number][row] = cells[number][rows[0]]

    def refuse(flags: Any, fault: Callable[[int], str]) -> None:
        for row in np.flatnonzero(flags)[:1].tolist():
            cause = f". The row {causes[row]}" if row in causes else ""
            raise ValueError(f"row {lines[row]} of sheet {title!r}: {fault(row)}{cause}")

    def numbers(column: int, texts: Any) -> Array:
        """Only cells of text have marks for decimals and thousands."""
        is_number = np.array([type(value) in (int, float) for value in cells[column]], bool)
        others = compute.if_else(is_number, "0", texts)
        values = parsed_numbers(others, refuse, options, ";").copy()
        values[is_number] = list(itertools.compress(cells[column], is_number))
        return values

    texts = {n: pyarrow.array(_texts(cells[n]), pyarrow.string()) for n in used}
    columns = checked_cells(texts, names, rules, refuse, numbers)
    header = f"a header in row {layout.lines_above}" if layout.has_header else "no header"
    notes = f"sheet {title!r}", header
    return table_reading(columns, names, rules, options.processes, "xlsx", *notes)


def _scan(file: Any) -> dict[str, _Marks]:
    """It also refuses an endless cell, all of which the XML parser would hold."""
    marks, rest = {}, b""
    with naming_damage("the workbook"), zipfile.ZipFile(file) as archive:
        for name in (n for n in archive.namelist() if n.endswith((".xml", ".rels"))):
            merged, has_formulas, is_stale, is_strict, rest = [], False, False, False, b""
            with archive.open(name) as part:
                while len(rest) <= BLOCK_BYTES and (block := part.read(BLOCK_BYTES // 4)):
                    tags, _, rest = (rest + block).rpartition(b"<")
                    merged += re.findall(rb"mergeCell\s+ref=.([A-Z]+\d+:[A-Z]+\d+)", tags)
                    has_formulas |= re.search(rb"<(\w+:)?f[ >/]", b"<" + tags) is not None
                    is_stale |= re.search(rb"fullCalcOnLoad=.[1t]", tags) is not None
                    is_strict |= b'="http://purl.oclc.org/ooxml/spreadsheetml/' in tags
            if len(rest) > BLOCK_BYTES:
                break
            marks[name] = _Marks(merged, has_formulas, is_stale, is_strict)
    if len(rest) > BLOCK_BYTES:
        raise ValueError(f"a cell is longer than {BLOCK_BYTES} bytes")
    return marks


def _in_usual_form(file: Any) -> io.BytesIO:
    with zipfile.ZipFile(file) as strict, zipfile.ZipFile(copy := io.BytesIO(), "w") as usual:
        for name in strict.namelist():
            content = strict.read(name)
            for old, new in _NAMESPACES.items():
                content = content.replace(old, new)
            usual.writestr(name, content)
    return copy


def _opened(file: Any, has_values: bool) -> tuple[Any, dict[str, str]]:
    """The workbook, with its formulas' values or their text, and each sheet's part."""
    excel = table_package("openpyxl.reader.excel", "xlsx")
    reader = excel.ExcelReader(file, read_only=True, data_only=has_values, keep_links=False)
    reader.read()
    for sheet in reader.wb.worksheets:
        sheet.reset_dimensions()  # many programs state them wrongly
    return reader.wb, {sheet.name: link.target for sheet, link in reader.parser.find_sheets()}


def _top(sheet: Any) -> list[tuple[int, list[str]]]:
    """The first rows that hold anything, each with its number."""
    rows = (
        (line, ["" if value is None else str(value).strip() for value in row])
        for line, row in enumerate(sheet.iter_rows(values_only=True), 1)
    )
    top = list(itertools.islice((row for row in rows if any(row[1])), SAMPLE_ROWS))
    # Rows end at their last cell. They are made as wide as most are, and not as wide as a far note.
    width = int(np.quantile([len(cells) for _, cells in top] or [0], 0.9, method="lower"))
    return [(line, cells + [""] * (width - len(cells))) for line, cells in top]


def _chosen(tops: dict[str, list[tuple[int, list[str]]]], options: Options) -> str:
    if options.variable in tops:
        return str(options.variable)
    filled = [title for title, rows in tops.items() if rows]
    if not filled:
        raise ValueError("every sheet is empty")
    if len(filled) > 1 and (options.modes is not None or options.like is not None):
        rules = table_rules(options)
        names = {c.casefold() for c in [*(rules.modes or ()), rules.value] if isinstance(c, str)}
        filled = [
            title
            for title in filled
            if any(names <= set(map(str.casefold, row)) for _, row in tops[title][:_TOP_ROWS])
        ] or filled
    if len(filled) > 1 or options.variable is not None:
        raise ValueError(
            f"it has the sheets {', '.join(map(repr, tops))}; "
            "choose one with variable= (--variable)"
        )
    return filled[0]


def _columns(sheet: Any, above: int, used: list[int]) -> tuple[Array, dict[int, list[Any]]]:
    """The numbers of the rows that hold anything, and their cells in the columns that are used."""
    lines, cells = [], dict[int, list[Any]]((number, []) for number in used)
    for line, row in enumerate(sheet.iter_rows(min_row=above + 1), above + 1):
        if any(cell.value is not None and str(cell.value).strip() for cell in row):
            lines.append(line)
            for number, column in cells.items():
                column.append(_value(row[number]) if number < len(row) else None)
    return np.array(lines, int), cells


def _formula_ranges(sheet: Any, used: list[int]) -> Iterator[str]:
    for row in sheet.iter_rows(max_col=max(used) + 1):
        for cell in row:
            if cell.data_type == "f":
                yield getattr(cell.value, "ref", None) or cell.coordinate


def _covered(ranges: list[str], lines: Array, used: list[int]) -> Iterator[tuple[int, range, bool]]:
    """For each used column of each range: its rows, and whether it has the top left cell."""
    for left, top, right, bottom in map(table_package("openpyxl.utils").range_boundaries, ranges):
        rows = range(*np.searchsorted(lines, [top, bottom + 1]))
        for number in used:
            if rows and left <= number + 1 <= right:
                yield number, rows, bool(left == number + 1 and lines[rows[0]] == top)


def _value(cell: Any) -> Any:
    """A whole number keeps the leading zeros with which it is shown."""
    value = cell.value
    if isinstance(value, float) and value.is_integer() and abs(value) < 2**53:
        value = int(value)
    if type(value) is int and re.fullmatch("00+", cell.number_format):
        return str(value).zfill(len(cell.number_format))
    return re.sub(r"[\n\r]+", " ", value).strip() if isinstance(value, str) else value


def _texts(values: list[Any]) -> list[str]:
    """A date shows a time only if some date in its column has one."""
    moments = [value for value in values if isinstance(value, datetime.datetime)]
    if moments and all(moment.time() == datetime.time() for moment in moments):
        values = [v.date() if isinstance(v, datetime.datetime) else v for v in values]
    return ["" if value is None else str(value) for value in values]
