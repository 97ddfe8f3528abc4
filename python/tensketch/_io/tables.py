"""Reading a table of labels, from text or Parquet."""

import csv
import io
import re
from collections.abc import Callable
from typing import Any, NoReturn

import numpy as np

from .._base.files import naming_damage
from .._data.frames import as_column_list, column_number, table_package
from .._data.sparse_tensor import SparseTensor
from .binary import seekable
from .options import Options, Reading
from .table_layout import NUMBER, Layout, decoded, find_layout, rows_of
from .text import BLOCK_BYTES, Input


def read_parquet(given: Input, options: Options) -> Reading:
    parquet = table_package("pyarrow.parquet")
    with naming_damage("the file"):
        file = parquet.ParquetFile(seekable(given))
    names = file.schema_arrow.names
    if options.modes is None:
        raise ValueError(
            f"this is a table; name its mode columns, among {names}, with modes= (--columns)"
        )
    modes, value, shared = _by_name(names, options)
    with naming_damage("the file"):
        frame = file.read(list(dict.fromkeys(modes + [value] * (value is not None)))).to_pandas(
            ignore_metadata=True
        )
    return Reading(SparseTensor.from_frame(frame, modes, value, shared=shared), "Parquet")


def _by_name(names: list[Any], options: Options) -> tuple[list[Any], Any, Any]:
    def named(column: Any) -> Any:
        if isinstance(column, list | tuple):
            return list(map(named, column))
        return None if column is None else names[column_number(names, column)]

    return (
        named(as_column_list(options.modes, "modes")),
        named(options.value),
        named(options.shared),
    )


def read_table(given: Input, options: Options) -> Reading:
    pyarrow, compute = table_package("pyarrow"), table_package("pyarrow.compute")
    options = options._replace(modes=as_column_list(options.modes, "modes"))
    text = decoded(given.readall(), options.encoding)
    layout = find_layout(text, options)
    body = text.split("\n", layout.lines_above)[layout.lines_above :] or [""]
    rows = _Rows(body[0], layout)
    modes, value, shared = _by_name(layout.names, options)
    columns = {
        name: rows.column(layout.names.index(name))
        for name in [*modes, *[value] * (value is not None)]
    }
    if isinstance(layout.names[0], str):
        repeats = [compute.equal(cells, str(name)) for name, cells in columns.items()]
        rows.refuse_first(np.logical_and.reduce(repeats), lambda _: "the header is repeated")
    if value is not None:
        columns[value] = _numbers(columns[value], rows, options.decimal, layout.delimiter)
    frame = pyarrow.table(list(columns.values()), list(map(str, columns))).to_pandas()
    frame.columns = list(columns)
    return Reading(SparseTensor.from_frame(frame, modes, value, shared=shared), "table")


class _Rows:
    """Arrow parses a tidy table. Python's reader takes any other, and finds the line of a fault."""

    def __init__(self, body: str, layout: Layout) -> None:
        self._body, self._layout = body, layout
        pyarrow, compute = table_package("pyarrow"), table_package("pyarrow.compute")
        names = [str(number) for number in range(len(layout.names))]
        columns = self._tidy_columns(names)
        if columns is None:
            columns = [pyarrow.array(cells, pyarrow.string()) for cells in self._untidy_columns()]
        self._columns = [compute.utf8_trim_whitespace(cells) for cells in columns]
        is_filled = np.logical_or.reduce([compute.not_equal(cells, "") for cells in self._columns])
        if not is_filled.all():
            self._columns = [cells.filter(is_filled) for cells in self._columns]

    def column(self, number: int) -> Any:
        cells, name = self._columns[number], self._layout.names[number]
        is_empty = table_package("pyarrow.compute").equal(cells, "")
        self.refuse_first(
            is_empty, lambda _: f"column {name!r} is empty; drop or fill such rows first"
        )
        return cells

    def refuse_first(self, flags: Any, fault: Callable[[int], str]) -> None:
        if (found := np.flatnonzero(flags)).size:
            rows = rows_of(self._body, self._layout.delimiter, self._layout.lines_above)
            line = next(line for number, (line, _) in enumerate(rows) if number == found[0])
            _refuse(line, fault(int(found[0])))

    def _tidy_columns(self, names: list[str]) -> list[Any] | None:
        pyarrow, arrow_csv = table_package("pyarrow"), table_package("pyarrow.csv")
        delimiter, body = self._layout.delimiter, self._body
        if delimiter == " " or body.count('"') % 2 or f'{delimiter} "' in body:
            return None
        try:
            return arrow_csv.read_csv(
                io.BytesIO(body.encode()),
                arrow_csv.ReadOptions(column_names=names, block_size=BLOCK_BYTES),
                arrow_csv.ParseOptions(delimiter=delimiter, newlines_in_values='"' in body),
                arrow_csv.ConvertOptions(column_types=dict.fromkeys(names, pyarrow.string())),
            ).columns
        except pyarrow.ArrowInvalid:
            return None

    def _untidy_columns(self) -> list[list[str]]:
        delimiter, names, above = self._layout
        needed = max(number for number, name in enumerate(names) if name != "") + 1
        columns: list[list[str]] = [[] for _ in names]
        for line, cells in rows_of(self._body, delimiter, above):
            if len(cells) < needed or any(cells[len(names) :]):
                _refuse(line, f"found {len(cells)} fields, but the table has {needed}")
            for column, cell in zip(
                columns, cells + [""] * (len(names) - len(cells)), strict=False
            ):
                column.append(cell)
        reader = csv.reader(io.StringIO(self._body), delimiter=delimiter, strict=True)
        try:
            for _ in reader if self._body.count('"') % 2 else ():
                pass
        except csv.Error as error:
            _refuse(
                above + reader.line_num, f"a quote is not closed ({error}); the file may be cut off"
            )
        return columns


def _refuse(line: int, fault: str) -> NoReturn:
    raise ValueError(f"line {line}: {fault}")


def _numbers(cells: Any, rows: _Rows, decimal: str | None, delimiter: str) -> Any:
    """A comma is decimal beside semicolons, or if some value shows that it marks no thousands."""
    compute, given = table_package("pyarrow.compute"), cells

    def matching(pattern: str) -> Any:
        return np.asarray(compute.match_substring_regex(cells, pattern))

    def quoted(row: int) -> str:
        return f"value {given[row].as_py()!r}"

    if decimal is None and (commas := matching(",")).any():
        if matching(r"\.").any() or not (
            delimiter == ";" or (commas & ~matching(r"^[-+]?[1-9]\d{0,2}(,\d{3})+$")).any()
        ):
            rows.refuse_first(
                commas,
                lambda r: (
                    f"the comma in {quoted(r)} may mark decimals or thousands; "
                    "give decimal=',' or '.' (--decimal)"
                ),
            )
        decimal = ","
    if decimal is not None:
        mark = "." if decimal == "," else ","
        is_grouped = matching(
            rf"^[-+]?\d{{1,3}}({re.escape(mark)}\d{{3}})+({re.escape(decimal)}\d*)?$"
        )
        rows.refuse_first(
            matching(re.escape(mark)) & ~is_grouped,
            lambda r: f"{quoted(r)} is not a number with decimal={decimal!r}",
        )
        cells = compute.replace_substring(compute.replace_substring(cells, mark, ""), decimal, ".")
    rows.refuse_first(~matching(f"^{NUMBER}$"), lambda r: f"{quoted(r)} is not a finite number")
    cells = compute.replace_substring_regex(compute.utf8_ltrim(cells, "+"), "[dD]", "e")
    values = np.asarray(compute.cast(cells, "float64"))
    rows.refuse_first(~np.isfinite(values), lambda r: f"{quoted(r)} is not a finite number")
    return values
