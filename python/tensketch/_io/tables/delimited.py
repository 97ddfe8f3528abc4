"""Reading a table of labels from text."""

import csv
import io
import itertools
import re
from collections.abc import Callable
from functools import cached_property
from typing import Any, NoReturn

import numpy as np

from ..._base.checks import warn
from ..._base.csv_files import FORMULA
from ..._data.columns import by_chunks, column_number, compute, encoded, pyarrow, table_package
from ..._data.frames import TableRules
from ..._runtime.processes import ALONE
from ..._runtime.threads import thread_count
from ..options import Options, Reading
from ..text.streams import BLOCK_BYTES, Input
from .cells import (
    NUMBER,
    checked_cells,
    parsed_numbers,
    rows_that_are,
    table_reading,
    used_columns,
)
from .decoding import TableText, can_divide, table_text, text_shard
from .layout import Layout, rows_of, rules_and_layout, with_one_character


def read_table(given: Input, options: Options) -> Reading:
    processes = options.processes
    if processes.count > 1 and can_divide(given, options.encoding):
        return _parse(text_shard(given, options.encoding, processes), options)
    if processes.number > 0:
        return Reading(None, "table")
    return _parse(table_text(given, options.encoding), options._replace(processes=ALONE))


def _parse(text: TableText, options: Options) -> Reading:
    rules, layout = rules_and_layout(text.top, options)
    above, start = max(layout.lines_above - text.lines_before, 0), 0
    for end in itertools.islice(re.finditer(rb"\r\n?|\n|\Z", text.mine), above):
        start = end.end()
    names = layout.names
    rows = _Rows(text.mine, start, layout._replace(lines_above=text.lines_before + above), rules)
    if doubt := next(filter(None, options.processes.gather(rows.doubt)), None):
        warn(doubt)
    refuse, delimiter = rows.refuse_first, layout.delimiter
    columns = checked_cells(
        rows.columns,
        names,
        rules,
        refuse,
        lambda _, c: parsed_numbers(c, refuse, options, delimiter),
    )
    header = f"a header on line {layout.lines_above}" if layout.has_header else "no header"
    notes = f"delimiter {delimiter!r}", header
    return table_reading(columns, names, rules, options.processes, "table", *notes)


class _Rows:
    """Arrow parses a tidy table. Python's reader takes any other, and finds the line of a fault.

    The rows begin at byte `start` of the data. `columns` has the text of those that the rules use,
    by their numbers. Columns of labels are dictionary arrays.
    """

    def __init__(self, data: bytes, start: int, layout: Layout, rules: TableRules) -> None:
        self._data, self._start, self._layout = data, start, layout
        self._used = used = used_columns(layout.names, rules)
        self._value = None if rules.value is None else used[-1]
        self._plain = {
            column_number(layout.names, c) for c in (*rules.numbers, *(rules.bins or ()))
        }
        self.doubt: str | None = None  # for a warning
        columns, blanks = self._tidy_columns(used), [""] * len(layout.names)
        if columns is None:
            untidy = self._untidy_columns(rules.drop_empty)
            columns = {
                n: self._texts(n, pyarrow.chunked_array([untidy[n]], "string")) for n in used
            }
        elif rows_that_are(columns, blanks).any():
            is_blank = rows_that_are(
                self._tidy_columns(list(range(len(blanks)))) or columns, blanks
            )
            columns = {n: cells.filter(~is_blank) for n, cells in columns.items()}
        self.columns = columns

    @cached_property
    def _body(self) -> str:
        return self._data[self._start :].decode()

    def refuse_first(self, flags: Any, fault: Callable[[int], str]) -> None:
        if np.any(flags):
            row = int(np.argmax(flags))
            rows = rows_of(self._body, self._layout.delimiter, self._layout.lines_above)
            _refuse(next(line for n, (line, _) in enumerate(rows) if n == row), fault(row))

    def _tidy_columns(self, numbers: list[int]) -> dict[int, Any] | None:
        arrow_csv = table_package("pyarrow.csv")
        data, start, delimiter = self._data, self._start, self._layout.delimiter
        has_quotes = data.find(b'"', start) >= 0
        if len(delimiter.encode()) > 1:
            if has_quotes:
                return None
            body, delimiter = with_one_character(self._body, delimiter)
            data, start = body.encode(), 0
        if delimiter == " " or (
            has_quotes and (data.count(b'"', start) % 2 or f'{delimiter} "'.encode() in data)
        ):
            return None
        names, threads = [str(n) for n in range(len(self._layout.names))], thread_count()
        try:
            table = arrow_csv.read_csv(
                pyarrow.BufferReader(pyarrow.py_buffer(data)[start:]),
                arrow_csv.ReadOptions(
                    use_threads=threads > 1, block_size=BLOCK_BYTES, column_names=names
                ),
                arrow_csv.ParseOptions(delimiter=delimiter, newlines_in_values=has_quotes),
                arrow_csv.ConvertOptions(
                    check_utf8=False,
                    column_types=dict.fromkeys(names, pyarrow.string()),
                    include_columns=[names[n] for n in numbers],
                ),
            )
        except pyarrow.ArrowInvalid:
            return None
        if has_quotes:
            self._refuse_stray_quotes(table.num_rows)
        return dict(zip(numbers, map(self._texts, numbers, table.columns), strict=True))

    def _texts(self, number: int, cells: Any) -> Any:
        """Without the blanks around them, or the apostrophe that guards a label."""
        if number in self._plain:
            return by_chunks(compute.utf8_trim_whitespace, cells)
        codes, texts = encoded(cells)
        texts = compute.utf8_trim_whitespace(texts)
        if b"'" in self._data:
            texts = compute.replace_substring_regex(texts, f"^'({FORMULA})", r"\1")
        if b"\r" in self._data:
            texts = compute.replace_substring(texts, "\r\n", "\n")
        return pyarrow.DictionaryArray.from_arrays(codes, texts, safe=False)

    def _untidy_columns(self, pads: bool) -> dict[int, list[str]]:
        """With `pads`, the cells that a short row lacks are empty."""
        delimiter, names, above = self._layout
        named = max(number for number, name in enumerate(names) if name != "") + 1
        needed = named if self._layout.has_header else max(self._used) + 1
        columns: dict[int, list[str]] = {number: [] for number in self._used}
        odd, count = [], 0
        for line, cells in rows_of(self._body, delimiter, above):
            if len(cells) < needed and not pads:
                _refuse(line, f"found {len(cells)} fields, but the table has {named}")
            if any(cells[len(names) :]) or needed <= len(cells) < named:
                odd.append((line, cells))
            count += 1
            for number, column in columns.items():
                column.append(cells[number] if number < len(cells) else "")
        self._refuse_stray_quotes(count)
        if odd:
            self._question(odd, count)
        return columns

    def _refuse_stray_quotes(self, rows: int) -> None:
        """A quote that is left open takes in the lines up to the next quote, or to the end."""
        data, start, above = self._data, self._start, self._layout.lines_above
        quotes = data.count(b'"', start)
        lines = 1 + (data.count(b"\n", start, -1) or data.count(b"\r", start, -2))
        if not quotes or (quotes % 2 == 0 and lines <= rows):
            return
        body, delimiter = with_one_character(self._body, self._layout.delimiter)
        reader = csv.reader(io.StringIO(body, None), delimiter=delimiter, strict=True)
        while True:
            line = reader.line_num + 1
            try:
                if next(reader, None) is None:
                    return
            except csv.Error as error:
                fault = f"a quote is not closed ({error})"
                if quotes % 2:
                    _refuse(above + reader.line_num, f"{fault}; the file may be cut off")
                if reader.line_num > line and "expected after" in fault:
                    _refuse(above + line, f"{fault}, and would join several rows into one")

    def _question(self, odd: list[tuple[int, list[str]]], count: int) -> None:
        """Extra fields are left out, but a stray delimiter that shifts a row looks the same."""
        layout, width = self._layout, len(self._layout.names)
        ends_in_value = self._value == width - 1
        if ends_in_value:  # a shifted row would still end in a number
            odd = [(line, cells) for line, cells in odd if re.fullmatch(NUMBER, cells[-1])]
        if not odd:
            return
        line, cells = odd[0]
        fault = f"found {len(cells)} fields, but the table has {width}"
        is_split = (
            ends_in_value
            and layout.delimiter == ","
            and len(odd) < count
            and all(re.fullmatch(r"[-+]?\d+,\d{1,3}", ",".join(c[width - 1 :])) for _, c in odd)
        )
        if is_split and layout.has_header:
            _refuse(line, f"{fault}; {','.join(cells[-2:])!r} may be one number that lacks quotes")
        if is_split or layout.has_header or 10 * len(odd) < count:
            self.doubt = (
                f"line {line}: {fault}. Fields are counted from the left in the {len(odd)} such "
                "rows, which is wrong if a cell holds the delimiter or the header lacks a name"
            )


def _refuse(line: int, fault: str) -> NoReturn:
    raise ValueError(f"line {line}: {fault}")
