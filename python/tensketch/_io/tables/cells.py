"""From the cells of a table in a file to a tensor: the steps that its formats share."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from ..._base.types import Array
from ..._data.columns import cast, column_number, compute, pyarrow
from ..._data.frames import TableRules, frame_entries
from ..._data.labels.axis import NO_VALUE
from ..._data.observed import Observed
from ..._data.sparse_tensor import SparseTensor
from ..._runtime.processes import Processes
from ..options import Options, Reading
from ..text.headers import decimal_mark, shows_decimal

NUMBER = r"[-+]?(\d+(\.\d*)?|\.\d+)([eEdD][-+]?\d+)?"
# It is given a flag for each row, and raises the fault of the first that is set, with its place.
Refuse = Callable[[Any, Callable[[int], str]], None]


def table_rules(options: Options, names: Sequence[Any] = ()) -> TableRules:
    """`names` are the table's columns, if they are known yet."""
    if options.modes is None and options.like is None:
        among = f", among {list(names)}," if names else ""
        raise ValueError(f"this is a table; name its mode columns{among} with modes= (--columns)")
    return TableRules(*(getattr(options, name) for name in TableRules._fields)).checked(names)


def used_columns(names: Sequence[Any], rules: TableRules) -> list[int]:
    asked = [*(rules.modes or ()), *rules.numbers]
    return [column_number(names, column) for column in asked]


def table_reading(
    columns: dict[int, Any],
    names: Sequence[Any],
    rules: TableRules,
    processes: Processes,
    dialect: str,
    *notes: str,
) -> Reading:
    unread = pyarrow.nulls(len(next(iter(columns.values()))))
    table = pyarrow.table(
        [columns.get(number, unread) for number in range(len(names))], list(map(str, names))
    )
    entries = frame_entries(table, rules, names, processes)
    tensor = entries.as_tensor(Observed if rules.missing else SparseTensor)
    values = "the rows counted"
    if rules.value is not None:
        values = f"values from column {names[column_number(names, rules.value)]!r}"
    if rules.weights is not None:
        values += f", weights from column {names[column_number(names, rules.weights)]!r}"
    left_out = entries.rows - sum(processes.gather(len(entries.values)))
    rows = f"{entries.rows} rows" + f", {left_out} of them left out" * (left_out > 0)
    cells = entries.coords if rules.like is not None and rules.value is None else None
    return Reading(tensor, dialect, notes=(*notes, rows, values), rows=cells)


def is_among(cells: Any, texts: Sequence[str]) -> Array:
    """A flag for each cell of an Arrow array of text, or of a dictionary array."""
    if pyarrow.types.is_dictionary(cells.type):
        flags = is_among(cells.dictionary, texts)
        return flags[np.asarray(cells.indices)] if flags.any() else np.zeros(len(cells), bool)
    if len(texts) == 1:
        return np.asarray(compute.equal(cells, texts[0]), bool)
    return np.asarray(compute.is_in(cells, pyarrow.array(texts)), bool)


def rows_that_are(columns: dict[int, Any], texts: Sequence[str]) -> Any:
    """Flags on the rows whose every cell is its column's text."""
    flags: Any = np.True_
    for number, cells in columns.items():
        flags = flags & is_among(cells, [texts[number]]) if flags.any() else flags
    return flags


def checked_cells(
    cells: dict[int, Any],
    names: Sequence[Any],
    rules: TableRules,
    refuse: Refuse,
    numbers: Callable[[int, Any], Array],
) -> dict[int, Any]:
    """Columns of text with nulls where they are empty, and the values as `numbers` reads them."""
    numeric = [column_number(names, column) for column in rules.numbers]
    if isinstance(names[0], str):
        refuse(rows_that_are(cells, names), lambda _: "the header is repeated")
    columns = {}
    for number, column in cells.items():
        if number in numeric and (rules.missing or rules.drop_empty):
            is_empty = is_among(compute.utf8_lower(column), NO_VALUE)
        else:
            is_empty = is_among(column, [""])
            fault = (
                f"column {names[number]!r} is empty; drop or fill such rows first, or give "
                "drop_empty=True (--drop-empty)"
            ) + ", or missing=True (--missing) for gaps" * (number in numeric)
            refuse(is_empty & (not rules.drop_empty), lambda _: fault)  # noqa: B023 (called at once)
        mask = is_empty if is_empty.any() else None
        if number in numeric:
            filled = column if mask is None else compute.if_else(mask, "0", column)
            columns[number] = pyarrow.array(numbers(number, filled), mask=mask)
        elif mask is None:
            columns[number] = column
        else:
            columns[number] = column.take(pyarrow.array(np.arange(len(mask)), mask=mask))
    return columns


def parsed_numbers(given: Any, refuse: Refuse, options: Options, delimiter: str) -> Array:
    """Values from their text, whichever marks it has for decimals and thousands."""

    def matching(cells: Any, pattern: str) -> Array:
        return np.asarray(compute.match_substring_regex(cells, pattern), bool)

    def anywhere(flags: Any) -> bool:
        return any(options.processes.gather(bool(np.any(flags))))

    def no_number(row: int) -> str:
        is_gap = given[row].as_py().lower() in NO_VALUE
        remedy = "; missing=True (--missing) makes it a gap, and drop_empty=True drops its row"
        return f"value {given[row].as_py()!r} is not a finite number" + remedy * is_gap

    values = None
    if options.decimal == "." or (options.decimal is None and delimiter != ";"):
        with suppress(pyarrow.ArrowInvalid):
            given[:1000].cast("float64")  # a whole column is slow to fail
            values = cast(given, "float64")
    if anywhere(values is None):
        # The patterns are slow, so they see each distinct text once.
        coded = pyarrow.chunked_array(getattr(given, "chunks", [given]), given.type)
        coded = coded.dictionary_encode().combine_chunks()
        cells, rows = (
            compute.replace_substring(coded.dictionary, "\u2212", "-"),
            np.asarray(coded.indices),
        )
        spaced = "[ \u00a0\u202f'\u2019]"
        is_spaced = matching(cells, rf"^[-+]?\d{{1,3}}({spaced}\d{{3}})+([.,]\d*)?$")
        cells = compute.if_else(
            is_spaced, compute.replace_substring_regex(cells, spaced, ""), cells
        )
        has = {mark: matching(cells, f"[{mark}]") for mark in ".,"}
        shows = {mark: matching(cells, shows_decimal(mark)) for mark in ".,"}
        present, shown = ({m for m in ".," if anywhere(flags[m])} for flags in (has, shows))
        decimal = options.decimal or decimal_mark(present, shown, delimiter)
        if decimal is None:
            is_open = has[","] if anywhere(has[","]) else has["."]
            refuse(
                is_open[rows],
                lambda row: (
                    f"the {'comma' if ',' in str(given[row]) else 'point'} in value "
                    f"{given[row].as_py()!r} may mark decimals or thousands; "
                    "give decimal=',' or '.' (--decimal)"
                ),
            )
        other = "." if decimal == "," else ","
        refuse(
            shows[other][rows] & (decimal is not None),
            lambda row: f"value {given[row].as_py()!r} is not a number with decimal={decimal!r}",
        )
        cells = compute.replace_substring(compute.replace_substring(cells, other, ""), ",", ".")
        refuse(~matching(cells, f"^{NUMBER}$")[rows], no_number)
        cells = compute.replace_substring_regex(compute.utf8_ltrim(cells, "+"), "[dD]", "e")
        values = np.asarray(cells.cast("float64"))[rows]
    assert values is not None
    refuse(~np.isfinite(values), no_number)
    return values
