"""Each rank's own rows of a table. The rows are cut into as many runs as there are ranks."""

from collections.abc import Iterator
from typing import Any

from ..._runtime.processes import Processes
from ..text.streams import BLOCK_BYTES, Input
from .decoding import LineLimit, TableText, decoded, plain_newlines, text_encoding


def can_divide(given: Input, encoding: str | None) -> bool:
    """Whether a rank can find the end of a line in the middle of the bytes."""
    encoding = text_encoding(given, encoding) or "utf-8"
    is_narrow = '\n"'.encode(encoding).endswith(b'\n"')
    return is_narrow and b"\n" in given.head and given.reopened is not None


def text_share(given: Input, encoding: str | None, processes: Processes) -> TableText:
    """A run of about equal bytes, which begins and ends between rows.

    A line ends a row if an even number of quotes comes before it.
    """
    assert given.reopened is not None
    size = processes.broadcast(_size(given) if processes.number == 0 else 0)
    begin, end = (size * n // processes.count for n in (processes.number, processes.number + 1))
    with given.reopened() as file:
        file.seek(begin)
        data = bytearray()
        for block in _blocks(file, end - begin):
            data += block
        before = processes.gather((data.count(b'"'), data.count(b"\n")))[: processes.number]
        quotes, lines = (sum(counts[n] for counts in before) for n in (0, 1))
        skipped = 0 if processes.number == 0 else _first_row_end(data, quotes)
        starts = processes.gather(None if skipped is None else begin + skipped)
        if skipped is None:
            data.clear()
        else:
            stop = next((at for at in starts[processes.number + 1 :] if at is not None), size)
            lines += data.count(b"\n", 0, skipped)
            del data[:skipped]
            for block in _blocks(file, stop - end):
                data += block
    head = given.head if size == len(given.head) else given.head[: given.head.rfind(b"\n") + 1]
    top, text = decoded(data, encoding, processes, lines, head)
    return TableText(plain_newlines(top), plain_newlines(text), lines)


def _size(given: Input) -> int:
    """A compressed file shows it only by being unpacked."""
    if given.is_plain_file:
        return given.file.seek(0, 2)
    return sum(map(len, _blocks(given, 2**63, True)))


def _blocks(file: Any, count: int, is_start: bool = False) -> Iterator[bytes]:
    limit = LineLimit(is_start)
    while count > 0 and (block := file.read(min(count, BLOCK_BYTES // 4))):
        limit.feed(block.decode("latin-1"))
        count -= len(block)
        yield block


def _first_row_end(data: bytearray, quotes: int) -> int | None:
    at = 0
    while end := data.find(b"\n", at) + 1:
        quotes += data.count(b'"', at, end)
        if quotes % 2 == 0:
            return end
        at = end
    return None
