"""Turning commas, semicolons, quotes and decimal commas into plain blanks and points."""

import re

from .headers import Line, has_comma_fields
from .options import Options


class Separators:
    """The first entry decides, unless the options do."""

    def __init__(self, first: Line | None, options: Options, is_one_column: bool = False) -> None:
        text = "" if first is None else first.text.partition("#")[0]
        found = (
            ";"
            if ";" in text
            else ","
            if has_comma_fields(text) and options.decimal != ","
            else " "
        )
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

    def plain(self, block: memoryview, lines_before: int) -> bytes | memoryview:
        if self._is_plain:
            return block
        text = bytes(block)
        if b"#" in text or b"%" in text:
            text = re.sub(rb"(?m)#.*|^[ \t\"]*%.*", b"", text)

        def refuse(at: int, fault: str) -> None:
            raise ValueError(f"line {lines_before + text.count(10, 0, at) + 1}: {fault}")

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
        return text.translate(bytes.maketrans(self._delimiter + b'"', b"  "))
