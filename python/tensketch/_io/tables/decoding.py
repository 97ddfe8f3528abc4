"""The text of a table as UTF-8, read within the limit on a line."""

import codecs
import re
from typing import Any, NamedTuple

from ..._base.checks import warn
from ..._runtime.processes import ALONE, Processes
from ..text.streams import BLOCK_BYTES, HEAD_BYTES, Input, as_utf8, encoding_of, is_binary, is_text


class TableText(NamedTuple):
    top: str  # the table's first lines
    mine: bytes  # this rank's lines
    lines_before: int = 0


def table_text(given: Input, encoding: str | None) -> TableText:
    if is_wide(given, encoding):
        given, encoding = as_utf8(given, encoding or encoding_of(given.head)), "utf-8"
    data = read_lines(given, 2 * BLOCK_BYTES if given.is_plain_file else 2**63)
    if given.is_plain_file:  # one read is faster than joining blocks
        given.file.seek(0)
        refuse_long(data := given.file.read())
    return decoded(data, data[: 2 * HEAD_BYTES], encoding)


def is_wide(given: Input, encoding: str | None) -> bool:
    """Whether a line's end takes several bytes, as in UTF-16."""
    if encoding is None and is_binary(given.head):
        if not is_text(given.head):
            raise ValueError("this is a binary file, not a table in text, Parquet or xlsx")
        return True
    try:
        return not '\n"'.encode(encoding or "ascii").endswith(b'\n"')
    except LookupError:
        raise ValueError(f"encoding={encoding!r} is not known") from None


def read_lines(file: Any, count: int, is_start: bool = True) -> bytes:
    """Up to `count` bytes. It stops at an endless line or cell before the rest is read."""
    data = bytearray()
    while len(data) < count and (block := file.read(min(count - len(data), BLOCK_BYTES // 2))):
        data += block
        refuse_long(data, max(len(data) - len(block) - BLOCK_BYTES, 0), is_start)
    return bytes(data)


def refuse_long(data: bytes | bytearray, begin: int = 0, is_start: bool = True) -> None:
    """Looks from `begin` on. Only data from the file's start shows what is in quotes."""

    def refuse(at: int, fault: str) -> None:
        line = f"line {data.count(10, 0, at) + 1}: " * is_start
        raise ValueError(f"{line}a {fault} is longer than {BLOCK_BYTES} bytes")

    while (end := begin + BLOCK_BYTES + 1) <= len(data):
        if (at := data.rfind(10, begin, end)) < 0 and (at := data.rfind(13, begin, end)) < 0:
            refuse(begin, "line")
        begin = at + 1
    if is_start and (at := data.rfind(b'"', max(len(data) - 2 * BLOCK_BYTES, 0))) > 0:
        is_opening = data[at - 1] in b"\n\r\t;,|: " and len(data) - at > BLOCK_BYTES
        if is_opening and data.count(b'"') % 2:
            refuse(at, "quote is open, and its cell")


def decoded(
    data: bytes,
    head: bytes,
    encoding: str | None,
    processes: Processes = ALONE,
    lines_before: int = 0,
) -> TableText:
    """`data` is this rank's part of the file. If any rank's is not UTF-8, none's is read so."""
    is_ascii = data.isascii()
    if encoding is None:
        # The last line may be cut off within a character, so it counts only if it must.
        lines = b"" if is_ascii else data[: data.rfind(10) + 1]
        is_plain = is_ascii or head.startswith(codecs.BOM_UTF8)
        found = processes.gather(
            "utf_8" if is_plain else encoding_of(data if lines.isascii() else lines)
        )
        encoding = "cp1252" if "cp1252" in found and None not in found else "utf-8"
        if encoding == "cp1252":
            warn(
                "the file is not UTF-8, so it is read as Windows-1252; "
                "if its labels look wrong, give encoding= (--encoding)"
            )
    is_utf8 = codecs.lookup(encoding).name == "utf-8"
    try:
        text = "" if is_ascii and is_utf8 else data.decode(encoding)
    except UnicodeDecodeError as error:
        line = lines_before + data.count(10, 0, error.start) + 1
        raise ValueError(
            f"line {line}: the text is not {encoding}, or is cut off; give encoding= (--encoding)"
        ) from None
    mine = (data if is_utf8 else text.encode()).removeprefix(codecs.BOM_UTF8).removesuffix(b"\x1a")
    top = head.decode(encoding, "replace").removeprefix("\ufeff").removesuffix("\x1a")
    top = re.sub("\r\n?", "\n", top)
    is_cut = len(head) >= HEAD_BYTES
    return TableText(top[: top.rfind("\n") + 1 or None] if is_cut else top, mine, lines_before)


def can_divide(given: Input, encoding: str | None) -> bool:
    """Whether a rank can find the end of a line in the middle of the bytes."""
    return not is_wide(given, encoding) and b"\n" in given.head and given.reopened is not None


def text_shard(given: Input, encoding: str | None, processes: Processes) -> TableText:
    """A run of about equal bytes, which begins and ends between rows.

    A line ends a row if an even number of quotes comes before it.
    """
    assert given.reopened is not None
    size = processes.broadcast(_size(given) if processes.number == 0 else 0)
    begin, end = (size * n // processes.count for n in (processes.number, processes.number + 1))
    with given.reopened() as file:
        file.seek(begin)
        data = read_lines(file, end - begin, begin == 0)
        before = processes.gather((data.count(b'"'), data.count(b"\n")))[: processes.number]
        quotes, lines = (sum(counts[n] for counts in before) for n in (0, 1))
        skipped = 0 if processes.number == 0 else _first_row_end(data, quotes)
        starts = processes.gather(None if skipped is None else begin + skipped)
        if skipped is None:
            data = b""
        else:
            stop = next((at for at in starts[processes.number + 1 :] if at is not None), size)
            lines += data.count(b"\n", 0, skipped)
            data = data[skipped:] + read_lines(file, stop - end, False)
    return decoded(data, given.head, encoding, processes, lines)


def _size(given: Input) -> int:
    """A compressed file shows it only by being unpacked."""
    if given.is_plain_file:
        return given.file.seek(0, 2)
    return sum(iter(lambda: len(read_lines(given, 4 * BLOCK_BYTES, False)), 0))


def _first_row_end(data: bytes, quotes: int) -> int | None:
    at = 0
    while end := data.find(b"\n", at) + 1:
        quotes += data.count(b'"', at, end)
        if quotes % 2 == 0:
            return end
        at = end
    return None
