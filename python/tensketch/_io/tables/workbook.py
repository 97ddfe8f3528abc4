"""Reading a sheet of an xlsx workbook. It becomes text, and is then read as any table is."""

import csv
import datetime
import io
import itertools
import re
import warnings
from typing import Any

from ..._base.files import naming_damage
from ..._data.columns import table_package
from ..arrays.binary import seekable
from ..options import Options, Reading
from ..text.streams import BLOCK_BYTES, Input
from .decoding import TableText
from .delimited import parse_table, table_rules

_FIRST_MEMBER = re.compile(
    rb"PK\x03\x04.{26}(xl/|_rels/|docProps/|customXml/|\[Content_Types\]\.xml)", re.DOTALL
)
_TOP_ROWS = 20


def is_workbook(head: bytes) -> bool:
    return _FIRST_MEMBER.match(head) is not None


def read_xlsx(given: Input, options: Options) -> Reading:
    openpyxl = table_package("openpyxl", "xlsx")
    _refuse_long_cells(file := seekable(given))
    with naming_damage("the workbook"), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # they are about styles and other things that go unread
        book = openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)
        for sheet in book.worksheets:
            sheet.reset_dimensions()  # many programs state them wrongly
        tops = {sheet.title: _top(sheet) for sheet in book.worksheets}
    title = _chosen(tops, options)
    if options.modes is None and options.like is None:  # the error lists the columns
        table_rules(options, max(tops[title][:5], key=len, default=[]))
    with naming_damage("the workbook"), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        text = _as_text([[_value(cell) for cell in row] for row in book[title].iter_rows()])
    reading = parse_table(TableText(text, text), options._replace(delimiter="\t"), "xlsx")
    return reading._replace(notes=(f"sheet {title!r}", *reading.notes))


def _refuse_long_cells(file: Any) -> None:
    """The XML parser would hold all of an endless cell."""
    import zipfile

    longest = 0
    with naming_damage("the workbook"), zipfile.ZipFile(file) as archive:
        for name in archive.namelist():
            with archive.open(name) as member:
                run = 0
                while name.endswith((".xml", ".rels")) and longest <= BLOCK_BYTES:
                    if not (block := member.read(BLOCK_BYTES // 4)):
                        break
                    run = len(block) - block.rfind(b"<") + (0 if b"<" in block else run)
                    longest = max(longest, run)
    if longest > BLOCK_BYTES:
        raise ValueError(f"a cell is longer than {BLOCK_BYTES} bytes")


def _top(sheet: Any) -> list[list[str]]:
    """The first rows that hold anything."""
    rows = (
        [str(value).strip() for value in row if value is not None]
        for row in sheet.iter_rows(values_only=True)
    )
    return list(itertools.islice(filter(None, rows), _TOP_ROWS))


def _chosen(tops: dict[str, list[list[str]]], options: Options) -> str:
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
            if any(names <= set(map(str.casefold, row)) for row in tops[title])
        ] or filled
    if len(filled) > 1 or options.variable is not None:
        raise ValueError(
            f"it has the sheets {', '.join(map(repr, tops))}; "
            "choose one with variable= (--variable)"
        )
    return filled[0]


def _value(cell: Any) -> Any:
    """A whole number keeps the leading zeros with which it is shown."""
    value = cell.value
    if isinstance(value, float) and value.is_integer() and abs(value) < 2**53:
        value = int(value)
    if type(value) is int and re.fullmatch("00+", cell.number_format):
        return str(value).zfill(len(cell.number_format))
    return re.sub(r"[\n\r]+", " ", value) if isinstance(value, str) else value


def _as_text(rows: list[list[Any]]) -> str:
    """A line for each row. A date shows a time only if some date in its column has one."""
    timed = {
        number
        for row in rows
        for number, value in enumerate(row)
        if isinstance(value, datetime.datetime) and value.time() != datetime.time()
    }
    for row in rows:
        while row and row[-1] is None:
            row.pop()
    width = max(map(len, rows))
    writer = csv.writer(text := io.StringIO(), delimiter="\t", lineterminator="\n")
    for row in rows:
        cells = [
            value.date() if isinstance(value, datetime.datetime) and n not in timed else value
            for n, value in enumerate(row)
        ]
        writer.writerow(cells and cells + [None] * (width - len(cells)))
    return text.getvalue()
