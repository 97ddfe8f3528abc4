"""Reading a table of labels from text, and the steps that its formats share."""

import re
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..._base.checks import warn
from ..._data.columns import column_number, table_package
from ..._data.frames import TableRules, frame_entries
from ..._data.labels.axis import NO_VALUE
from ..._data.observed import Observed
from ..._data.sparse_tensor import SparseTensor
from ..._runtime.processes import ALONE, Processes
from ..options import Options, Reading
from ..text.streams import Input
from .decoding import TableText, table_text
from .layout import NUMBER, Layout, find_layout
from .rows import Rows
from .shards import can_divide, text_share


def table_rules(options: Options, names: Sequence[Any] = ()) -> TableRules:
    """`names` are the table's columns, if they are known yet."""
    if options.modes is None and options.like is None:
        among = f", among {list(names)}," if names else ""
        raise ValueError(f"this is a table; name its mode columns{among} with modes= (--columns)")
    return TableRules(*(getattr(options, name) for name in TableRules._fields)).checked(names)


def used_columns(names: Sequence[Any], rules: TableRules) -> list[int]:
    asked = [*(rules.modes or ()), *[rules.value] * (rules.value is not None)]
    return [column_number(names, column) for column in asked]


def table_reading(
    columns: dict[int, Any],
    names: Sequence[Any],
    rules: TableRules,
    processes: Processes,
    dialect: str,
    *notes: str,
) -> Reading:
    pyarrow = table_package("pyarrow")
    unread = pyarrow.nulls(len(next(iter(columns.values()))))
    table = pyarrow.table(
        [columns.get(number, unread) for number in range(len(names))], list(map(str, names))
    )
    entries = frame_entries(table, rules, names, processes)
    tensor = entries.as_tensor(Observed if rules.missing else SparseTensor)
    values = "the rows counted"
    if rules.value is not None:
        values = f"values from column {names[column_number(names, rules.value)]!r}"
    left_out = entries.rows - sum(processes.gather(len(entries.values)))
    rows = f"{entries.rows} rows" + f", {left_out} of them left out" * (left_out > 0)
    return Reading(tensor, dialect, notes=(*notes, rows, values))


def read_table(given: Input, options: Options) -> Reading:
    processes = options.processes
    if processes.count > 1 and can_divide(given, options.encoding):
        return parse_table(text_share(given, options.encoding, processes), options)
    if processes.number > 0:
        return Reading(None, "table")
    return parse_table(table_text(given, options.encoding), options._replace(processes=ALONE))


def _rules_and_layout(top: str, options: Options) -> tuple[TableRules, Layout]:
    rules = table_rules(options)
    try:
        return rules, find_layout(top, options._replace(modes=rules.modes, value=rules.value))
    except ValueError:
        if rules.value == options.value:
            raise
    layout = find_layout(top, options._replace(modes=rules.modes))  # without the model's values
    return table_rules(options, layout.names), layout


def parse_table(text: TableText, options: Options, dialect: str = "table") -> Reading:
    pyarrow, compute = table_package("pyarrow"), table_package("pyarrow.compute")
    rules, layout = _rules_and_layout(text.top, options)
    above = max(layout.lines_above - text.lines_before, 0)
    body = text.mine.split("\n", above)[above:] or [""]
    names, used = layout.names, used_columns(layout.names, rules)
    value = None if rules.value is None else used[-1]
    placed = layout._replace(lines_above=text.lines_before + above)
    rows = Rows(body[0], placed, used, value, rules.drop_empty)
    if doubt := next(filter(None, options.processes.gather(rows.doubt)), None):
        warn(doubt)
    if layout.has_header:
        repeats = [compute.equal(cells, str(names[n])) for n, cells in rows.columns.items()]
        rows.refuse_first(np.logical_and.reduce(repeats), lambda _: "the header is repeated")
    columns = {}
    for number, cells in rows.columns.items():
        is_empty = np.asarray(compute.equal(cells, ""))
        if number == value and (rules.missing or rules.drop_empty):
            is_empty = np.asarray(compute.is_in(compute.utf8_lower(cells), pyarrow.array(NO_VALUE)))
        elif not rules.drop_empty:
            rows.refuse_first(is_empty, _empty(names[number], number == value))
        if number == value:
            filled = compute.if_else(is_empty, "0", cells) if is_empty.any() else cells
            numbers = _numbers(filled, rows, options, layout.delimiter)
            columns[number] = pyarrow.array(numbers, mask=is_empty)
        else:
            columns[number] = compute.if_else(is_empty, None, cells) if is_empty.any() else cells
    header = f"a header on line {layout.lines_above}" if layout.has_header else "no header"
    notes = [f"delimiter {layout.delimiter!r}"] * (dialect == "table")
    return table_reading(columns, names, rules, options.processes, dialect, *notes, header)


def _empty(name: Any, is_value: bool) -> Callable[[int], str]:
    return lambda _: (
        f"column {name!r} is empty; drop or fill such rows first, or give drop_empty=True "
        "(--drop-empty)" + ", or missing=True (--missing) for gaps" * is_value
    )


def _numbers(cells: Any, rows: Rows, options: Options, delimiter: str) -> Any:
    """A comma is decimal beside semicolons, or if some value shows that it marks no thousands."""
    compute, given = table_package("pyarrow.compute"), cells

    def matching(pattern: str) -> Any:
        return np.asarray(compute.match_substring_regex(cells, pattern))

    def quoted(row: int) -> str:
        return f"value {given[row].as_py()!r}"

    def no_number(row: int) -> str:
        is_gap = given[row].as_py().lower() in NO_VALUE
        remedy = "; missing=True (--missing) makes it a gap, and drop_empty=True drops its row"
        return f"{quoted(row)} is not a finite number" + remedy * is_gap

    def anywhere(flags: Any) -> bool:
        return any(options.processes.gather(bool(flags.any())))

    decimal = options.decimal
    if decimal is None and anywhere(commas := matching(",")):
        if anywhere(matching(r"\.")) or not (
            delimiter == ";" or anywhere(commas & ~matching(r"^[-+]?[1-9]\d{0,2}(,\d{3})+$"))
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
    rows.refuse_first(~matching(f"^{NUMBER}$"), no_number)
    cells = compute.replace_substring_regex(compute.utf8_ltrim(cells, "+"), "[dD]", "e")
    values = np.asarray(compute.cast(cells, "float64"))
    rows.refuse_first(~np.isfinite(values), no_number)
    return values
