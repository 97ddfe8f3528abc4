"""Turning commas, semicolons, quotes and decimal commas into plain blanks and points."""

import re

from ..options import Options
from .headers import Line, has_comma_fields


class Separators:
    """The first entry decides, unless the options do."""

    def __init__(self, first: Line | None, options: Options, is_one_column: bool = False) -> None:
        text = "" if first is None else first.text.partition("#")[0]
        has_commas = has_comma_fields(text) and options.decimal != ","
        found = ";" if ";" in text else "::" if "::" in text else "," if has_commas else " "
        if is_one_column and found == "," and re.fullmatch(r"\s*[-+]?\d+,\d+\S*\s*", text):
            found = " "  # two values or a decimal comma: the parser will ask which
        self._delimiter = (options.delimiter or found).encode()
        self._has_decimal_commas = options.decimal == "," or (
            found == ";" and options.decimal is None
        )
        self._is_guess, self._marks = options.decimal is None, set[bytes]()
        self._is_plain = (
            self._delimiter.isspace() and not self._has_decimal_commas and '"' not in text
        )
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
        if self._has_decimal_commas:
            self._marks |= {mark for mark in (b".", b",") if mark in text}
            if b"." in text and (len(self._marks) == 2 or not self._is_guess):
                at = max(text.find(b"."), text.find(b",")) if self._is_guess else text.find(b".")
                refuse(at, "the numbers have both points and commas; remove the thousands marks")
            if self._delimiter == b",":  # only quotes can tell the two kinds of comma apart
                text = re.sub(rb'"([^",\n]*),([^",\n]*)"', rb"\1.\2", text)
            else:
                text = text.replace(b",", b".")
        return text.replace(self._delimiter, b" ").replace(b'"', b" ")
