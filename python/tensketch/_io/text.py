"""Text files as blocks of whole lines, whatever their compression, encoding and line ends."""

import codecs
import importlib
import io
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from .._types import Path

# Small enough to stay in cache between reading and parsing. It is also the longest line.
BLOCK_BYTES = 4 << 20

_COMPRESSIONS = {b"\x1f\x8b": "gzip", b"BZh": "bz2", b"\xfd7zXZ": "lzma"}
_WIDE_ENCODINGS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_PEEK_BYTES = 1 << 16


def line_blocks(path: Path) -> Iterator[memoryview]:
    """ASCII-compatible blocks that end where a line does. Each is valid until the next is taken."""
    with _opened(path) as file:
        buffer = bytearray(BLOCK_BYTES)
        view, filled = memoryview(buffer), 0
        while count := file.readinto(view[filled:]):
            filled += count
            end = buffer.rfind(b"\n", 0, filled) + 1
            if end == 0 and filled == len(buffer):
                raise ValueError(f"a line is longer than {BLOCK_BYTES} bytes")
            if end:
                yield view[:end]
                buffer[: filled - end] = buffer[end:filled]
                filled -= end
        if filled:
            yield view[:filled]


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    with ExitStack() as stack:
        file: Any = stack.enter_context(open(path, "rb", buffering=_PEEK_BYTES))
        for mark, module in _COMPRESSIONS.items():
            if file.peek().startswith(mark):
                stack.enter_context(_naming_cut_off(module))
                unpacked = stack.enter_context(importlib.import_module(module).open(file))
                file = io.BufferedReader(unpacked, _PEEK_BYTES)
                break
        if file.peek().startswith(codecs.BOM_UTF8):
            file.read(len(codecs.BOM_UTF8))
        if encoding := _encoding_to_translate(file.peek()):
            file = _Recoded(stack.enter_context(io.TextIOWrapper(file, encoding)))
        yield file


@contextmanager
def _naming_cut_off(compression: str) -> Iterator[None]:
    try:
        yield
    except (ValueError, MemoryError):
        raise
    except Exception as error:  # each decompressor has errors of its own
        raise ValueError(f"the {compression} data is damaged or cut off: {error}") from error


def _encoding_to_translate(head: bytes) -> str | None:
    """None for text that the parser takes as it is."""
    for mark, encoding in _WIDE_ENCODINGS.items():
        if head.startswith(mark):
            return encoding
    if len(head) >= 4 and head[:4].count(0) == 2 and head[0:4:2].count(0) != 1:
        return "utf-16-le" if head[0] else "utf-16-be"
    if b"\0" in head:
        raise ValueError("this is a binary file, not text")
    has_bare_returns = b"\r" in head and b"\n" not in head
    return "latin-1" if has_bare_returns else None


class _Recoded:
    """Decoded text with plain newlines, read as ASCII. Only comments can hold anything else."""

    def __init__(self, text: io.TextIOWrapper) -> None:
        self._text = text

    def readinto(self, view: memoryview) -> int:
        data = self._text.read(len(view)).encode("ascii", "replace")
        view[: len(data)] = data
        return len(data)
