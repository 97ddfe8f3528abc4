"""Signs that text with no header of its own is not the FROSTT that it would be read as."""

import itertools
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from ..._base.checks import warn
from .headers import Line, lines_with_fields

_FOR_TABLES = "for a table, name its mode columns with modes= (--columns)"
_FOR_ENTRIES = "index_base=0 or 1 (--index-base)"
_INDEX_NAME = re.compile(r"[i-n]|rows?|col(umn)?s?|(i|mode|dim|index|idx)[ _]?\d+", re.I)
_VALUE_NAME = re.compile(r"v|vals?|values?", re.I)
_TIMESTAMP = re.compile(r"([3-9]\d{8}|[12]\d{9})(\d{3}){0,3}(\.\d*)?|(19|20)\d\d[01]\d[0-3]\d")


def check_reading(
    head: bytes,
    first: Line,
    largest: Sequence[tuple[int, int]],
    count: int,
    is_zero: bool,
    is_settled: bool,
) -> None:
    """`first` is the first of `count` entries. `largest` has each mode's top index and its line.

    Text with a second reading is refused, unless an option has settled that it lists indices.
    """
    if is_settled:
        return
    above = list(
        itertools.takewhile(lambda line: line.number < first.number, lines_with_fields(head))
    )
    top = above[-1] if above else _commented_header(head, first)
    names = top and _column_names(top, len(largest) + 1)
    # Quotes below bare names mark labels, and not indices.
    if top and names and (not are_index_names(names) or ('"' in first.text) > ('"' in top.text)):
        raise ValueError(
            f"line {top.number} names the columns {names}; {_FOR_TABLES}, and its values with "
            f"value= (--value); if they are indices and then a value, give {_FOR_ENTRIES}"
        )
    if names:
        return
    rows = [_numbers(first.text)]
    if len(rows[0]) != len(largest) + 1 or _is_doubtful(rows[0], first, largest, count):
        rows = [_numbers(x.text) for x in lines_with_fields(head) if x.number >= first.number]
        rows = [r for r in rows[: len(rows) - (len(rows) < count)] if len(r) == len(largest) + 1]
    if is_zero:
        warn(f"the last column is read as the values, but they are all zero; {_FOR_TABLES}")
    elif rows and all(_TIMESTAMP.fullmatch(row[-1]) for row in rows) and _are_close(rows):
        warn(
            f"the last column is read as the values, but they look like timestamps, such as "
            f"{rows[0][-1]}; {_FOR_TABLES}"
        )
    if len(rows) > 1 and all(field.isdigit() for field in rows[0]):
        tops = [
            index if line != first.number else max(float(row[mode]) for row in rows[1:])
            for mode, (index, line) in enumerate(largest)
        ]
        numbers = list(map(float, rows[0]))
        meaning = header_meaning(numbers, tops, count - 1)
        if meaning is None and all(line == first.number for _, line in largest) and count > 3:
            others = max(abs(float(row[-1])) for row in rows[1:])
            meaning = "a shape" if numbers[-1] > (2 if count > 20 else 10) * others else None
        if meaning:
            raise ValueError(
                f"line {first.number} may be an entry, or {meaning}: {first.text.strip()[:60]!r}. "
                f"If it is an entry, give {_FOR_ENTRIES}; if not, remove it and give shape= "
                f"(--shape); {_FOR_TABLES}"
            )


def _is_doubtful(
    row: list[str], first: Line, largest: Sequence[tuple[int, int]], count: int
) -> bool:
    """Whether the first entry could end in a timestamp, or could describe the others."""
    may_describe = float(row[0]) in (len(largest), count - 1) or any(
        line == first.number for _, line in largest
    )
    return may_describe or bool(_TIMESTAMP.fullmatch(row[-1]))


@contextmanager
def doubting_the_top(first: Line | None, is_titled: bool) -> Iterator[None]:
    """An error just below the first line, or under a row of names, may come of a wrong guess."""
    try:
        yield
    except ValueError as error:
        found = re.match(
            r"line (\d+): (found \d+ field|index .* a (whole )?number|expected indices)", str(error)
        )
        if first is None or found is None or not (is_titled or int(found[1]) <= first.number + 1):
            raise
        is_ragged = found[2].startswith("found") and not is_titled
        remedy = f"if line {first.number} is a shape or a count, remove it; " * is_ragged
        raise ValueError(f"{error}; {remedy}{_FOR_TABLES}") from None


def _commented_header(head: bytes, first: Line) -> Line | None:
    """A comment just above the entries, with the same tabs or commas between its words."""
    text = head[: first.start].decode("latin-1").rstrip("\r\n").rpartition("\n")[2]
    marks = [mark for mark in "\t,;" if mark in first.text]
    if not marks or text.count(marks[0]) != first.text.count(marks[0]):
        return None
    return Line(first.number - 1, 0, first.start, text.lstrip("#% "))


def header_meaning(numbers: list[float], tops: Sequence[float], count: int) -> str | None:
    """What a line is if it describes the `count` entries below, whose top indices are `tops`."""

    def is_shape(sides: list[float]) -> bool:
        pairs = list(zip(sides, tops, strict=True))
        is_near = count >= 20 or all(side <= 10 * (top + 1) for side, top in pairs)
        return len(sides) > 1 and count > 1 and is_near and all(s >= max(t, 1) for s, t in pairs)

    if numbers[0] in (len(tops), count) and is_shape(numbers[1:]):
        return f"the {'order' if numbers[0] == len(tops) else 'count'} and the shape"
    if numbers[-1] == count and is_shape(numbers[:-1]):
        return "the shape and the count"
    return None


def _numbers(text: str) -> list[str]:
    return re.findall(r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?", text.partition("#")[0])


def _are_close(rows: list[list[str]]) -> bool:
    values = [float(row[-1]) for row in rows]
    return len(rows) > 1 and max(values) < 4 * min(values)


def _column_names(line: Line, count: int) -> list[str] | None:
    for mark in ("\t", ";", ",", r"\|", ":+", r"\s+"):
        names = [name.strip(' "') for name in re.split(mark, line.text.rstrip("\t\r\n ,;"))]
        if len(names) == count and not any(re.fullmatch(r"[\d.]+", name) for name in names):
            return names
    return None


def are_index_names(names: Sequence[str]) -> bool:
    """Whether they say that the columns are indices and then a value."""
    return all(map(_INDEX_NAME.fullmatch, names[:-1])) and bool(_VALUE_NAME.fullmatch(names[-1]))
