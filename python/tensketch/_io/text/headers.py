"""Telling the dialects of numeric text apart, by their first lines and their separators."""

import itertools
import math
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

from ..._base.checks import MAX_ORDER, MAX_SIDE
from ..._base.types import Shape
from ..options import Options
from .streams import BLOCK_BYTES, HEAD_BYTES

_NUMBER = re.compile(r"[-+]?((\d+[.,]?\d*|[.,]\d+)([eEdD][-+]?\d+)?|nan|inf(inity)?)", re.I)
_SHAPE_COMMENT = re.compile(
    r"\W*[#%] tensketch shape:((?:\s+\d+)+)(, indices from 0)?(, with gaps)?"
)
LABELS_COMMENT = re.compile(rb"(?m)^[#%] tensketch labels: (\S+)")
_OCTAVE = re.compile(rb"(?m)^[#%] name: \S+\s+[#%] type: ")
_SPOILT_BANNER = re.compile(r"[^#]*matrix ?market\W+(matrix|tensor)\W+(coordinate|array)", re.I)
_MOST_TITLE_LINES = 10
_MOST_HEADER_LINES = 2000  # beside comments
_MOST_SAMPLE_LINES = 200


class Line(NamedTuple):
    number: int
    start: int  # in bytes
    end: int
    text: str

    @property
    def fields(self) -> list[str]:
        """Whatever separates them. A comment has none."""
        content = "" if self.text.lstrip(' \t"').startswith("%") else self.text.partition("#")[0]
        content = content.replace("::", " ")
        mark = "," if has_comma_fields(content) else ";"
        return content.replace(mark, " ").replace('"', " ").split()


def has_comma_fields(text: str) -> bool:
    """Whether commas stand between the fields, and not just inside the last."""
    return "," in text and ";" not in text and bool(re.match(r'\s*("[^"]*"|[^\s,;]*)\s*,', text))


@dataclass
class Header:
    dialect: str = "FROSTT"
    kind: str = "entries"  # or "array", or "ktensor"
    shape: Shape | None = None
    shape_line: int = 0
    count: int | None = None  # of the entries
    count_line: int = 0
    index_base: int | None = None
    has_values: bool = True
    has_gaps: bool = False
    mirror: int = 0  # 1 for a symmetric matrix, and -1 for a skew one
    lines: int = 0
    size: int = 0  # in bytes
    first: Line | None = None  # the first line of the body


def _lines(head: bytes) -> Iterator[Line]:
    for number, found in enumerate(re.finditer(rb"[^\n]*\n|[^\n]+", head), start=1):
        yield Line(number, *found.span(), found[0].decode("latin-1"))


def lines_with_fields(head: bytes) -> Iterator[Line]:
    return (line for line in itertools.islice(_lines(head), _MOST_SAMPLE_LINES) if line.fields)


def _is_title(line: Line) -> bool:
    """Or a row of column names. It has a word, and is not mostly numbers as a spoilt entry is."""
    numbers = sum(bool(_NUMBER.fullmatch(field)) for field in line.fields)
    has_word = any(re.match(r"\W*[A-CF-Za-cf-z]|\W*[A-Za-z]{2}", field) for field in line.fields)
    return has_word and (numbers < 2 or 2 * numbers < len(line.fields))


def is_our_list(head: bytes) -> bool:
    """Whether `ts.write` has described the entries, which are then no table of labels."""
    return re.match(rb"(%%MatrixMarket.*\n%|#) tensketch shape:", head) is not None


def ends_among_comments(head: bytes) -> bool:
    """Whether the header, or the first entry, may lie beyond it. The head stays under 4 MiB."""
    others = itertools.islice(re.finditer(rb"(?m)^[ \t]*[^%#\s]", head), _MOST_TITLE_LINES)
    return b"\n" in head and len(head) < BLOCK_BYTES and len(list(others)) < _MOST_TITLE_LINES


def parse_header(head: bytes) -> Header:
    if len(head) >= HEAD_BYTES - 3 and b"\n" not in head:
        raise ValueError(f"line 1: a line is longer than {HEAD_BYTES} bytes")
    if b" name: " in head and _OCTAVE.search(head):
        raise ValueError(
            "this is Octave's own text format, which is not read; save the variable with "
            "`save -v7`, and choose it with variable= (--variable)"
        )
    comments = head.count(b"\n%") + head.count(b"\n#")
    header, top = Header(), list(itertools.islice(_lines(head), _MOST_TITLE_LINES))

    def below(number: int) -> Iterator[Line]:
        lines = itertools.islice(_lines(head), number, comments + _MOST_HEADER_LINES)
        return (line for line in lines if line.fields)

    for line in top:
        if line.text.strip(' \t"').lower().startswith("%%matrixmarket"):
            _read_matrix_market(header, line, below(line.number))
            break
        if _SPOILT_BANNER.match(line.text):  # as a title, it would turn the shape into an entry
            raise ValueError(f"line {line.number}: this banner must begin with %%MatrixMarket")
        if comment := _SHAPE_COMMENT.match(line.text):
            header.shape, header.shape_line = _sides(line._replace(text=comment[1])), line.number
            header.index_base = 0 if comment[2] else 1
    else:
        _read_plain(header, below(0))
    notes = (_SHAPE_COMMENT.match(line.text) for line in top)
    header.has_gaps = any(note and note[3] for note in notes)
    header.first = next(below(header.lines), None)
    return header


def _read_plain(header: Header, rest: Iterator[Line]) -> None:
    lines, first = [], 0  # up to the first line of numbers, and its place among them
    for line in rest:
        lines.append(line)
        if all(map(_NUMBER.fullmatch, line.fields)):
            break
        first += 1
    for line in lines[:first]:
        word, *flags = (field.lower() for field in line.fields)
        are_flags = all(flag.startswith("indices-") for flag in flags)
        if word in ("sptensor", "tensor", "matrix", "ktensor") and are_flags:
            following = itertools.chain(lines[lines.index(line) + 1 :], rest)
            _read_toolbox(header, word, flags, following, line)
            return
    if not lines:
        return
    if first > _MOST_TITLE_LINES or first == len(lines):
        if len(lines[0].fields) > 1 and not all(_NUMBER.fullmatch(f) for f in lines[0].fields[:-1]):
            raise ValueError(
                f"line {lines[0].number} is not indices and a value: "
                f"{lines[0].text.strip()[:40]!r}; for a table of labels, "
                "name its mode columns with modes= (--columns)"
            )
        return
    for line in lines[:first]:
        if not _is_title(line):
            return  # it is left for the parser to refuse
        header.lines, header.size = line.number, line.end
    below = itertools.chain(lines[first:], rest)
    if len(lines[first].fields) == 1:
        header.dialect = "ParTI"
        try:
            _read_order_and_shape(header, below, lines[first])
        except ValueError as error:
            raise ValueError(
                f"{error}; if line {lines[first].number} is a count, remove it, or name the mode "
                "columns with modes= (--columns)"
            ) from None
    elif _has_order_and_count(top := list(itertools.islice(below, 3))):
        header.dialect = "extended FROSTT"
        order, header.count = _whole_numbers(top[0], "the order and the number of entries")
        header.count_line = top[0].number
        header.shape, header.shape_line = _sides(top[1], order), top[1].number
        header.lines, header.size = top[1].number, top[1].end


def _has_order_and_count(top: list[Line]) -> bool:
    """Then the shape follows. No list of entries has lines of these lengths."""
    first, widths = top[0].fields, [len(line.fields) for line in top]
    if len(first) != 2 or not all(map(str.isdecimal, first)) or len(first[0]) > 3:
        return False
    order = int(first[0])
    return widths[1:] == [order, order + 1] or (widths[1:] == [order] and order != 2)


def _take(header: Header, lines: Iterator[Line], what: str, after: Line) -> Line:
    line = next(lines, None)
    if line is None:
        raise ValueError(f"line {max(header.lines, after.number)}: the file ends before {what}")
    header.lines, header.size = line.number, line.end
    return line


def _whole_numbers(line: Line, what: str, count: int | None = None) -> list[int]:
    fields = [field.replace(",", ".").lower().replace("d", "e") for field in line.fields]
    with suppress(ValueError):
        numbers = [int(field) if field.isdigit() else float(field) for field in fields]
        are_whole = all(0 <= n <= MAX_SIDE and n == int(n) for n in numbers)
        if are_whole and count in (None, len(fields)):
            return list(map(int, numbers))
    raise ValueError(f"line {line.number}: expected {what}, not {line.text.strip()[:60]!r}")


def _sides(line: Line, order: int | None = None) -> Shape:
    sides = _whole_numbers(line, f"the lengths of {order or 'the'} modes, each under 2^63", order)
    return _checked_shape(sides, line)


def _checked_shape(sides: list[int], line: Line) -> Shape:
    if not 1 <= len(sides) <= MAX_ORDER or 0 in sides:
        raise ValueError(
            f"line {line.number}: a tensor has from 1 to {MAX_ORDER} modes, and none of length 0"
        )
    return tuple(sides)


def _read_order_and_shape(header: Header, lines: Iterator[Line], after: Line) -> None:
    line = _take(header, lines, "the order", after)
    (order,) = _whole_numbers(line, "indices and then a value, or a header with the order", 1)
    if not 1 <= order <= MAX_ORDER:
        raise ValueError(
            f"line {line.number}: the order is {order}, but a tensor has at most {MAX_ORDER} modes"
        )
    line = _take(header, lines, "the shape", after)
    header.shape, header.shape_line = _sides(line, order), line.number


def _read_toolbox(
    header: Header, word: str, flags: list[str], lines: Iterator[Line], after: Line
) -> None:
    header.dialect = f"Tensor Toolbox {word}"
    header.kind = {"sptensor": "entries", "ktensor": "ktensor"}.get(word, "array")
    for flag in flags:
        if flag not in ("indices-start-at-zero", "indices-start-at-one"):
            raise ValueError(f"line {after.number}: {flag!r} is not a known flag")
        header.index_base = int(flag.endswith("one"))
    _read_order_and_shape(header, lines, after)
    if header.kind == "array":
        header.count, header.count_line = math.prod(header.shape or ()), header.shape_line
    else:
        what = "the rank" if word == "ktensor" else "the number of entries"
        line = _take(header, lines, what, after)
        header.count, header.count_line = _whole_numbers(line, what, 1)[0], line.number


def _read_matrix_market(header: Header, banner: Line, lines: Iterator[Line]) -> None:
    words = re.findall(r"[\w-]+", banner.text.lower())[1:]
    allowed = (
        ("matrix", "tensor"),
        ("coordinate", "array"),
        ("real", "double", "integer", "unsigned-integer", "pattern"),
        ("general", "symmetric", "skew-symmetric", "hermitian"),
    )
    for word, choices in zip([*words, "", "", "", ""], allowed, strict=False):
        if word not in choices:
            raise ValueError(
                f"line {banner.number}: expected one of {', '.join(choices)}, not {word!r}"
            )
    header.dialect, header.index_base, header.has_values = "Matrix Market", 1, words[2] != "pattern"
    header.mirror = {"symmetric": 1, "hermitian": 1, "skew-symmetric": -1}.get(words[3], 0)
    line = _take(header, lines, "the shape", banner)
    sides = _whole_numbers(line, "the shape, with each length under 2^63")
    header.shape_line = line.number
    header.kind, header.count_line = "array" if words[1] == "array" else "entries", line.number
    header.count = math.prod(sides) if header.kind == "array" else sides.pop()
    header.shape = _checked_shape(sides, line)
    if header.mirror and (len(sides) != 2 or sides[0] != sides[1]):
        raise ValueError(f"line {line.number}: only a square matrix can be {words[3]}")
    if header.mirror and header.kind == "array":
        header.count = sides[0] * (sides[0] + header.mirror) // 2


def shows_decimal(mark: str) -> str:
    """A pattern, for Python or Arrow, of what is a number only if `mark` is the decimal one."""
    this, other = f"[{mark}]", "[,]" if mark == "." else "[.]"
    return (
        rf"{this}(\d{{0,2}}(\D|$)|\d{{4}}|\d{{3}}[eEdD])|((^|[^\d.,])0?|\d{{4}}|{other}\d*){this}"
        rf"|{other}\d{{3}}{other}"
    )


def decimal_mark(present: set[str], shown: set[str], delimiter: str) -> str | None:
    """From the marks that numbers have, and those they show to be decimal. None if it is open.

    1.200 and 1,200 show nothing. Semicolons go with decimal commas, and other delimiters with
    points, so the other mark alone may be either.
    """
    usual = "," if delimiter == ";" else "."
    if shown:
        return min(shown) if len(shown) == 1 else None
    return usual if present <= {usual} else None


class Separators:
    """The first entry decides, unless the options do."""

    def __init__(self, first: Line | None, options: Options, is_one_column: bool = False) -> None:
        text = "" if first is None else first.text.partition("#")[0]
        has_commas = has_comma_fields(text) and options.decimal != ","
        found = ";" if ";" in text else "::" if "::" in text else "," if has_commas else " "
        if is_one_column and found == "," and re.fullmatch(r"\s*[-+]?\d+,\d+\S*\s*", text):
            found = " "  # two values or a decimal comma: the parser will ask which
        self._delimiter = (options.delimiter or found).encode()
        self._has_marks = options.decimal == "," or self._delimiter == b";"
        self._decimal, self._shown = options.decimal, set[str]()
        self._is_plain = self._delimiter.isspace() and not self._has_marks and '"' not in text
        if self._is_plain:
            return
        delimiter = re.escape(self._delimiter)
        self._gap = re.compile(rb"(?m)(?:^|%s)[ \t\"]*%s[ \t\"]*[-+.\d]" % (delimiter, delimiter))
        # A delimiter that ends every line is no empty value, so the fields are counted.
        fields = max(len(first.fields) - 1 if first else 0, 0)
        self._takes_gaps = options.missing and not self._delimiter.isspace() and fields > 0
        self._no_value = re.compile(
            rb"(?m)^(?:[ \t\"]*[\d.]++[ \t\"]*%s){%d}(?=[ \t\r\"]*$)" % (delimiter, fields)
        )

    def plain(self, block: memoryview, lines_before: int) -> bytes | memoryview:
        if self._is_plain:
            return block
        text = bytes(block)
        if b"#" in text or b"%" in text:
            text = re.sub(rb"(?m)#.*|^[ \t\"]*%.*", b"", text)

        def refuse(at: int, fault: str) -> None:
            raise ValueError(f"line {lines_before + text.count(10, 0, at) + 1}: {fault}")

        if self._takes_gaps:  # an empty value is a gap
            text = self._no_value.sub(rb"\g<0>nan", text)
        if not self._delimiter.isspace() and (gap := self._gap.search(text)):
            refuse(gap.end(), "a field is empty")
        if self._has_marks and self._delimiter == b",":  # only quotes tell the commas apart
            text = re.sub(
                rb'"([^",\n]*),([^",\n]*)"', lambda m: m[1].replace(b".", b"") + b"." + m[2], text
            )
        elif self._has_marks:
            present = {mark for mark in ".," if mark.encode() in text}
            # A mark that is absent can only be shown by the other one, repeated.
            patterns = {m: shows_decimal(m) for m in ".,"}
            patterns |= {m: patterns[m].rpartition("|")[2] for m in patterns.keys() - present}
            shows = {m: re.search(pattern.encode(), text) for m, pattern in patterns.items()}
            self._shown |= {mark for mark in shows if shows[mark]}
            decimal = self._decimal or decimal_mark(present, self._shown, ";")
            other = "." if decimal == "," else ","
            if decimal is None:
                refuse(
                    max(text.find(b"."), text.find(b",")),
                    "the points and commas in the numbers may mark decimals or thousands; "
                    "give decimal=',' or '.' (--decimal)",
                )
            elif wrong := shows[other]:
                refuse(wrong.start() + 1, f"a value is not a number with decimal={decimal!r}")
            text = text.replace(other.encode(), b"").replace(b",", b".")
        return text.replace(self._delimiter, b" ").replace(b'"', b" ")
