"""The cells of a table in text."""

import csv
import io
import re
from collections.abc import Callable
from typing import Any, NoReturn

import numpy as np

from ..._data.columns import table_package
from ..text.streams import BLOCK_BYTES
from .layout import NUMBER, Layout, rows_of, with_one_character


class Rows:
    """Arrow parses a tidy table. Python's reader takes any other, and finds the line of a fault.

    `used` are the numbers of the columns that are asked for, and `value` is that of the values.
    """

    def __init__(
        self, body: str, layout: Layout, used: list[int], value: int | None, pads: bool
    ) -> None:
        self._body, self._layout, self._used, self._value = body, layout, used, value
        self.doubt: str | None = None  # for a warning
        pyarrow, compute = table_package("pyarrow"), table_package("pyarrow.compute")
        columns = self._tidy_columns()
        if columns is None:
            untidy = self._untidy_columns(pads)
            self.columns = {n: pyarrow.array(untidy[n], pyarrow.large_string()) for n in used}
            return
        columns = [compute.utf8_trim_whitespace(cells) for cells in columns]
        is_filled = np.logical_or.reduce([compute.not_equal(cells, "") for cells in columns])
        self.columns = {
            n: columns[n] if is_filled.all() else columns[n].filter(is_filled) for n in used
        }

    def refuse_first(self, flags: Any, fault: Callable[[int], str]) -> None:
        if (found := np.flatnonzero(flags)).size:
            rows = rows_of(self._body, self._layout.delimiter, self._layout.lines_above)
            line = next(line for number, (line, _) in enumerate(rows) if number == found[0])
            _refuse(line, fault(int(found[0])))

    def _tidy_columns(self) -> list[Any] | None:
        pyarrow, arrow_csv = table_package("pyarrow"), table_package("pyarrow.csv")
        body, delimiter = with_one_character(self._body, self._layout.delimiter)
        if delimiter == " " or body.count('"') % 2 or f'{delimiter} "' in body:
            return None
        names = [str(number) for number in range(len(self._layout.names))]
        try:
            columns = arrow_csv.read_csv(
                io.BytesIO(body.encode()),
                arrow_csv.ReadOptions(column_names=names, block_size=BLOCK_BYTES),
                arrow_csv.ParseOptions(delimiter=delimiter, newlines_in_values='"' in body),
                arrow_csv.ConvertOptions(column_types=dict.fromkeys(names, pyarrow.string())),
            ).columns
        except pyarrow.ArrowInvalid:
            return None
        if delimiter == self._layout.delimiter or '"' not in body:
            return columns
        replace = table_package("pyarrow.compute").replace_substring
        return [replace(cells, delimiter, self._layout.delimiter) for cells in columns]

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
        self._refuse_open_quote()
        if odd:
            self._question(odd, count)
        return columns

    def _refuse_open_quote(self) -> None:
        body, delimiter = with_one_character(self._body, self._layout.delimiter)
        if body.count('"') % 2 == 0:
            return
        reader = csv.reader(io.StringIO(body), delimiter=delimiter, strict=True)
        try:
            for _ in reader:
                pass
        except csv.Error as error:
            _refuse(
                self._layout.lines_above + reader.line_num,
                f"a quote is not closed ({error}); the file may be cut off",
            )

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
