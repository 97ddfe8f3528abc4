"""Turning commas, semicolons, quotes and decimal commas into plain blanks and points."""

import re

from ..options import Options
from .headers import Line, has_comma_fields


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
