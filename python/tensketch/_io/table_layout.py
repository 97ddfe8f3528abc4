"""How a table of labels is written: its encoding, its delimiter, and where its rows start."""

import codecs
import collections
import csv
import io
import itertools
import re
from collections.abc import Iterator
from typing import NamedTuple

from .._base.checks import warn
from .options import Options
from .text import BLOCK_BYTES, HEAD_BYTES, is_binary, wide_encoding

_DELIMITERS = "\t;,| "
_SAMPLE_ROWS = 200
NUMBER = r"[-+]?(\d+\.?\d*|\.\d+)([eEdD][-+]?\d+)?"


class Layout(NamedTuple):
    delimiter: str
    names: list[str | int]  # the header's, or the columns' numbers
    lines_above: int  # the title and the header


def decoded(data: bytes, encoding: str | None) -> str:
    """With plain newlines."""
    encoding = encoding or wide_encoding(data[:HEAD_BYTES])
    if encoding is None and is_binary(data[:HEAD_BYTES]):
        raise ValueError("this is a binary file, not a table in text or Parquet")
    try:
        text = codecs.decode(data, encoding or "utf-8")
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        if (
            encoding is not None
            or data.startswith(codecs.BOM_UTF8)
            or (
                error.reason == "unexpected end of data"
                and data[-1:] != b"\n"
                and not data[: error.start].isascii()
            )
        ):
            raise ValueError(
                f"line {line}: the text is not {encoding or 'UTF-8'}, or is cut off"
            ) from None
        warn(
            f"line {line} is not UTF-8, so the file is read as Windows-1252; "
            "if its labels look wrong, give encoding= (--encoding)"
        )
        text = data.decode("cp1252", "surrogateescape").translate(
            {0xDC00 + b: b for b in range(128, 256)}
        )
    except LookupError:
        raise ValueError(f"encoding={encoding!r} is not known") from None
    return (
        text.removeprefix("\ufeff").removesuffix("\x1a").replace("\r\n", "\n").replace("\r", "\n")
    )


def rows_of(text: str, delimiter: str, lines_above: int = 0) -> Iterator[tuple[int, list[str]]]:
    """The rows that are not blank, trimmed, each with the line on which it ends."""
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    try:
        for row in reader:
            if any(cells := [cell.strip() for cell in row]):
                yield lines_above + reader.line_num, cells
    except csv.Error as error:
        raise ValueError(
            f"line {lines_above + reader.line_num}: {error}; a quote may be open"
        ) from None


def find_layout(text: str, options: Options) -> Layout:
    if len(text) > BLOCK_BYTES and "\n" not in text[:BLOCK_BYTES]:
        raise ValueError(f"a line is longer than {BLOCK_BYTES} bytes")
    columns = [*(options.modes or ()), *[options.value] * (options.value is not None)]
    names = [column for column in columns if isinstance(column, str)]
    needed = max([len(columns), *(c + 1 for c in columns if isinstance(c, int))])
    head = text[: text.rfind("\n", 0, HEAD_BYTES) + 1 or None] if len(text) > HEAD_BYTES else text
    tried = []
    for delimiter in options.delimiter or _DELIMITERS:
        rows = list(itertools.islice(rows_of(head, delimiter), _SAMPLE_ROWS))
        layout = (
            _named(rows, delimiter, names) if names else _numbered(rows, delimiter, needed, options)
        )
        if layout is not None:
            return layout
        tried.append(max((cells for _, cells in rows[:5]), key=len, default=[]))
    widest = max(tried[:4], key=len)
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


def _named(rows: list[tuple[int, list[str]]], delimiter: str, names: list[str]) -> Layout | None:
    for line, cells in rows:
        loose = {name.strip().casefold(): name for name in names if name not in cells}
        spelt = [cell if cell in names else loose.get(cell.casefold(), cell) for cell in cells]
        if set(names) <= set(spelt):
            return Layout(delimiter, list(spelt), line)
    return None


def _numbered(
    rows: list[tuple[int, list[str]]], delimiter: str, needed: int, options: Options
) -> Layout | None:
    widths = collections.Counter(len(cells) for _, cells in rows[::-1])
    if not rows or (width := widths.most_common(1)[0][0]) < needed:
        return None
    titles = list(itertools.takewhile(lambda row: sum(map(bool, row[1])) == 1 < width, rows))
    if len(titles) == len(rows):
        return None
    (line, first), *others = rows[len(titles) :]
    has_header = options.header
    if has_header is None and isinstance(options.value, int) and options.value < len(first):
        has_header = not re.search(r"\d|^$", first[options.value]) and bool(others)
    elif has_header is None and _looks_like_header(first, [cells for _, cells in others]):
        warn(
            f"line {line} is read as data, but may be a header: {first[:6]}; "
            "header= (--header) settles it"
        )
    if has_header:
        return Layout(delimiter, list(first), line)
    return Layout(delimiter, list(range(width)), titles[-1][0] if titles else 0)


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
