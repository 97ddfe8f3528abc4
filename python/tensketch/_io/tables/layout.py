"""How a table of labels is written: its delimiter, its header, and where its rows start."""

import collections
import csv
import io
import itertools
import re
from collections.abc import Iterator
from typing import NamedTuple

from ..._base.csv_files import unguarded
from ..._data.frames import TableRules
from ..._data.labels.axis import NO_VALUE
from ..._data.labels.matching import canonical
from ..options import Options
from ..text.format_warnings import header_meaning
from .cells import table_rules

_DELIMITERS = "\t", ";", ",", "::", "|", " "
_STAND_IN = "\x1f"
SAMPLE_ROWS = 200

# Each with its line.
Sample = list[tuple[int, list[str]]]


class Layout(NamedTuple):
    delimiter: str
    names: list[str | int]  # the header's, or the columns' numbers
    lines_above: int  # the title and the header

    @property
    def has_header(self) -> bool:
        return isinstance(self.names[0], str)


def with_one_character(text: str, delimiter: str) -> tuple[str, str]:
    """The parsers take only a delimiter of one byte."""
    if len(delimiter.encode()) == 1:
        return text, delimiter
    return text.replace(delimiter, _STAND_IN), _STAND_IN


def rows_of(text: str, delimiter: str, lines_above: int = 0) -> Iterator[tuple[int, list[str]]]:
    """The rows that are not blank, trimmed, each with the line on which it ends."""
    text, mark = with_one_character(text, delimiter)
    reader = csv.reader(io.StringIO(text, None), delimiter=mark, skipinitialspace=True)
    try:
        for row in reader:
            restored = row if mark == delimiter else [c.replace(mark, delimiter) for c in row]
            if any(cells := [cell.strip() for cell in restored]):
                yield lines_above + reader.line_num, cells
    except csv.Error as error:
        raise ValueError(
            f"line {lines_above + reader.line_num}: {error}; a quote may be open"
        ) from None


def rules_and_layout(top: str | Sample, options: Options) -> tuple[TableRules, Layout]:
    """From the first lines of text, or the first rows of a sheet."""
    rules = table_rules(options)
    try:
        return rules, _find_layout(top, options._replace(modes=rules.modes, value=rules.value))
    except ValueError:
        if rules.value == options.value:
            raise
    layout = _find_layout(top, options._replace(modes=rules.modes))  # without the model's values
    return table_rules(options, layout.names), layout


def _find_layout(top: str | Sample, options: Options) -> Layout:
    columns = [
        *(options.modes or ()),
        *(c for c in (options.weights, options.value) if c is not None),
    ]
    names = [column for column in columns if isinstance(column, str)]
    needed = max([len(columns), *(c + 1 for c in columns if isinstance(c, int))])
    tried = []
    for delimiter in [options.delimiter] if options.delimiter else _DELIMITERS:
        rows = list(
            itertools.islice(rows_of(top, delimiter) if isinstance(top, str) else top, SAMPLE_ROWS)
        )
        layout = (
            _named(rows, delimiter, names) if names else _numbered(rows, delimiter, needed, options)
        )
        if layout is not None:
            return _with_row_names(layout, rows, top) if isinstance(top, str) else layout
        tried.append(max((cells for _, cells in rows[:5]), key=len, default=[]))
    widest = max(tried[:5], key=len)
    if not widest:
        raise ValueError("the table has no rows")
    if names:
        raise ValueError(
            f"no row has the columns {names}; the first rows have {widest[:12]}, "
            "and a table with no header takes column numbers"
        )
    raise ValueError(
        f"the table needs {needed} columns, but has {widest[:12]}; delimiter= may settle it"
    )


def _with_row_names(layout: Layout, rows: Sample, head: str) -> Layout:
    """R begins each row with a name in quotes, for which the header has no field."""
    below = [cells for line, cells in rows if line > layout.lines_above]
    if (
        layout.has_header
        and below
        and all(len(cells) == len(layout.names) + 1 and cells[-1] for cells in below)
        and len({cells[0] for cells in below}) == len(below)
        and re.match(r'"\d+"', head.split("\n")[layout.lines_above])
    ):
        return layout._replace(names=["", *layout.names])
    return layout


def _named(rows: Sample, delimiter: str, names: list[str]) -> Layout | None:
    for line, row in rows:
        if len(row) < len(set(names)):
            continue
        cells = list(map(unguarded, row))
        loose = {canonical(name).strip().casefold(): name for name in names if name not in cells}
        spelt = [c if c in names else loose.get(canonical(c).casefold(), c) for c in cells]
        if set(names) <= set(spelt):
            return Layout(delimiter, list(spelt), line)
    return None


def _numbered(rows: Sample, delimiter: str, needed: int, options: Options) -> Layout | None:
    widths = collections.Counter(len(cells) for _, cells in rows[::-1])
    if 2 * sum(count for width, count in widths.items() if width >= needed) <= len(rows) - 1:
        return None
    width = next((width for width, _ in widths.most_common() if width >= needed), 0)
    titles = list(itertools.takewhile(lambda row: sum(map(bool, row[1])) == 1 < width, rows))
    if len(titles) == len(rows):
        return None
    (line, first), *others = rows[len(titles) :]
    has_header = options.header
    if has_header is None and isinstance(options.value, int) and options.value < len(first):
        top = first[options.value]
        has_header = not re.search(r"\d", top) and top.lower() not in NO_VALUE and bool(others)
    elif has_header is None and _looks_like_header(first, [cells for _, cells in others]):
        _ask_for_header(line, "a header", first)
    if has_header:
        return Layout(delimiter, list(map(unguarded, first)), line)
    if options.header is None:
        _doubt_first_row(line, first, [cells for _, cells in others], options)
    return Layout(delimiter, list(range(width)), titles[-1][0] if titles else 0)


def _doubt_first_row(
    line: int, first: list[str], others: list[list[str]], options: Options
) -> None:
    if options.value != len(first) - 1 or not all(map(str.isdecimal, first)):
        return
    indices = [cells[:-1] for cells in others if len(cells) == len(first)]
    if not indices or not all(cell.isdecimal() for cells in indices for cell in cells):
        return
    tops = [max(map(float, column)) for column in zip(*indices, strict=True)]
    if meaning := header_meaning(list(map(float, first)), tops, len(others)):
        _ask_for_header(line, meaning, first)


def _ask_for_header(line: int, meaning: str, cells: list[str]) -> None:
    raise ValueError(
        f"line {line} may be data, or {meaning}: {cells[:6]}; "
        "give header=True (--header) to pass over it, or header=False (--no-header)"
    )


def _looks_like_header(first: list[str], others: list[list[str]]) -> bool:
    """Whether it is unlike the rest: a word above numbers, or labels that never recur."""
    columns = list(
        zip(first, *(cells for cells in others if len(cells) == len(first)), strict=True)
    )
    if len(others) < 3 or any(top in rest for top, *rest in columns):
        return False
    return any(
        (not re.search(r"\d", top) and all(re.search(r"\d", cell) for cell in rest))
        or 5 * len(set(rest)) < len(rest)
        for top, *rest in columns
    )
