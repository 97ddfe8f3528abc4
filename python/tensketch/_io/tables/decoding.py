"""The text of a table: read within the limit on a line, and decoded."""

import codecs
from typing import NamedTuple

from ..._base.checks import warn
from ..._runtime.processes import ALONE, Processes
from ..text.streams import BLOCK_BYTES, Input, is_binary, wide_encoding


class TableText(NamedTuple):
    """With plain newlines."""

    top: str  # the table's first lines, or all of them
    mine: str  # this rank's lines
    lines_before: int = 0


def table_text(given: Input, encoding: str | None) -> TableText:
    encoding = text_encoding(given, encoding)
    decoder = codecs.getincrementaldecoder(encoding or "latin-1")("replace")
    data, limit = bytearray(), LineLimit()
    while block := given.read(BLOCK_BYTES // 4):
        data += block
        limit.feed(decoder.decode(block))
    text = plain_newlines(decoded(data, encoding)[1])
    return TableText(text, text)


def text_encoding(given: Input, encoding: str | None) -> str | None:
    encoding = encoding or wide_encoding(given.head)
    if encoding is None and is_binary(given.head):
        raise ValueError("this is a binary file, not a table in text, Parquet or xlsx")
    try:
        "".encode(encoding or "ascii")
    except LookupError:
        raise ValueError(f"encoding={encoding!r} is not known") from None
    return encoding


def plain_newlines(text: str) -> str:
    text = text.removeprefix("\ufeff").removesuffix("\x1a")
    return text.replace("\r\n", "\n").replace("\r", "\n") if "\r" in text else text


class LineLimit:
    """Stops at an endless line, or at an endless cell of many lines, before the rest is read."""

    def __init__(self, knows_start: bool = True) -> None:
        self._knows_start = knows_start  # and so the numbers of the lines, and what is in quotes
        self._lines = self._length = 0
        self._last = "\n"  # character
        self._is_odd = False  # the number of quotes so far
        self._quoted: int | None = None  # the length of a cell whose quote is still open

    def feed(self, text: str) -> None:
        ends = [at for at in (text.find("\n"), text.find("\r")) if at >= 0]
        if self._length + min(ends, default=len(text)) > BLOCK_BYTES:
            where = f"line {self._lines + 1}: " * self._knows_start
            raise ValueError(f"{where}a line is longer than {BLOCK_BYTES} bytes")
        end = max(text.rfind("\n"), text.rfind("\r"))
        self._length = len(text) - end - 1 + (0 if ends else self._length)
        self._lines += text.count("\n")
        if self._knows_start:
            self._follow_quotes(text)
        if (self._quoted or 0) > BLOCK_BYTES:
            raise ValueError(
                f"line {self._lines + 1}: a cell is longer than {BLOCK_BYTES} bytes; "
                "a quote may be open"
            )

    def _follow_quotes(self, text: str) -> None:
        single = self._last + text.replace('""', "") if '"' in text else ""
        if (at := single.rfind('"', 1)) > 0:
            self._is_odd ^= single.count('"', 1) % 2 == 1
            if self._is_odd and single[at - 1] in "\n\r\t;,|: ":
                self._quoted = len(single) - at
            elif self._is_odd and self._quoted is not None:  # a doubled quote, cut in two
                self._quoted += len(text)
            else:
                self._quoted = None
        elif self._quoted is not None:
            self._quoted += len(text)
        self._last = text[-1:] or self._last


def decoded(
    data: bytearray,
    encoding: str | None,
    processes: Processes = ALONE,
    lines_before: int = 0,
    head: bytes = b"",
) -> tuple[str, str]:
    """The file's head and this rank's bytes. If any rank's are not UTF-8, none's are read so."""
    text, line = "", 0
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        line = lines_before + data.count(b"\n", 0, error.start) + 1
        is_cut_off = (
            error.reason == "unexpected end of data"
            and data[-1:] != b"\n"
            and not data[: error.start].isascii()
        )
        if encoding is not None or (head or data).startswith(codecs.BOM_UTF8) or is_cut_off:
            raise ValueError(
                f"line {line}: the text is not {encoding or 'UTF-8'}, or is cut off"
            ) from None
    line = next(filter(None, processes.gather(line)), 0)
    if not line:
        return head.decode(encoding or "utf-8"), text
    warn(
        f"line {line} is not UTF-8, so the file is read as Windows-1252; "
        "if its labels look wrong, give encoding= (--encoding)"
    )
    return _from_windows(head), _from_windows(data)


def _from_windows(data: bytes | bytearray) -> str:
    unassigned = {0xDC00 + byte: byte for byte in range(128, 256)}
    return data.decode("cp1252", "surrogateescape").translate(unassigned)
