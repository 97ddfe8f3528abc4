"""Files as bytes or as blocks of lines, whatever their compression, encoding and line ends."""

import codecs
import importlib
import io
import math
import re
import sys
import zipfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from typing import Any

from ..._base.types import Path

# Small enough to stay in cache between reading and parsing. It is also the longest line.
BLOCK_BYTES = 4 << 20
HEAD_BYTES = 1 << 16

_COMPRESSIONS = {b"\x1f\x8b\x08": "gzip", b"BZh": "bz2", b"\xfd7zXZ": "lzma"}
# Folders, and what desktops add to an archive.
_NO_CONTENT = re.compile(r"/$|^__MACOSX/|(^|/)(\.DS_Store|Thumbs\.db)$")
_LINE = re.compile(rb"[\n\r]|^[ -~\t]{3,}$")
_CONTROL_BYTES = bytes(set(range(32)) - set(b"\t\n\r\f\x1a"))


class Input(io.RawIOBase):
    """A stream whose start can be looked at first, even if it is a pipe."""

    def __init__(self, file: Any, is_plain_file: bool = False) -> None:
        self.file, self.is_plain_file = file, is_plain_file
        self.reopened: Callable[[], Any] | None = None  # gives the same bytes, and can seek
        self.head: bytes = file.read(HEAD_BYTES)
        self._unread = self.head
        self.archive: zipfile.ZipFile | None = (
            None  # if it is a plain file, and a sound zip archive
        )

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        if not self._unread:
            return self.file.readinto(buffer)
        taken, self._unread = self._unread[: len(buffer)], self._unread[len(buffer) :]
        buffer[: len(taken)] = taken
        return len(taken)

    def lengthen_head(self) -> bool:
        """Before anything is read. False at the end of the file."""
        more = self.file.read(len(self.head))
        self.head = self._unread = self.head + more
        return bool(more)

    def skip(self, count: int) -> None:
        self.head, self._unread = self.head[count:], self._unread[count:]


@contextmanager
def opened(path: Path) -> Iterator[Input]:
    """The path "-" is standard input."""
    with ExitStack() as stack:
        raw = sys.stdin.buffer if path == "-" else stack.enter_context(open(path, "rb"))
        given = Input(raw, path != "-" and raw.seekable())
        reopened: Callable[[], Any] = partial(open, path, "rb")
        can_reopen = given.is_plain_file
        if module := next((m for x, m in _COMPRESSIONS.items() if given.head.startswith(x)), None):
            stack.enter_context(_naming_cut_off(module))
            opener = importlib.import_module(module).open
            given, reopened = Input(stack.enter_context(opener(given))), partial(opener, path, "rb")
        elif can_reopen and given.head.startswith(b"PK\x03\x04"):
            with suppress(zipfile.BadZipFile):
                given.archive = stack.enter_context(zipfile.ZipFile(raw))
            raw.seek(len(given.head))
            if given.archive and (name := _lone_member(given.archive)):
                stack.enter_context(_naming_cut_off("zip"))
                reopened = partial(_member, path, name)
                given = Input(stack.enter_context(reopened()))
        if can_reopen:
            given.reopened = reopened
        yield given


def _lone_member(archive: zipfile.ZipFile) -> str | None:
    """The one file of a zip archive that is only a wrapper, and so no .npz, workbook or store."""
    names = [name for name in archive.namelist() if not _NO_CONTENT.search(name)]
    is_wrapper = len(names) == 1 and not names[0].endswith((".npy", "zarr.json", ".zarray"))
    return names[0] if is_wrapper else None


def _member(path: Path, name: str) -> Any:
    with zipfile.ZipFile(path) as archive:  # whose file stays open until the member is closed
        return archive.open(name)


@contextmanager
def _naming_cut_off(compression: str) -> Iterator[None]:
    try:
        yield
    except (ValueError, TypeError, MemoryError, ImportError, Warning):
        raise
    except Exception as error:  # each decompressor has errors of its own
        raise ValueError(f"the {compression} data is damaged or cut off: {error}") from error


def encoding_of(data: bytes) -> str | None:
    """UTF-8, Windows-1252, UTF-16 or UTF-32; or None if the bytes are no text in any of them."""
    from charset_normalizer import from_bytes

    is_wide = b"\0" in data[:HEAD_BYTES]
    if is_wide and len(data) >= HEAD_BYTES and b"\0\0" not in data[:4]:
        data = data[: (data.rfind(b"\n") | 1) + 1]  # the head may end within a character
    known = ["utf_16", "utf_32", "utf_16_le", "utf_16_be"] if is_wide else ["utf_8", "cp1252"]
    found = from_bytes(data, cp_isolation=known, threshold=math.inf, preemptive_behaviour=False)
    if is_wide:  # raw numbers can pass for UTF-16, but have no lines
        texts = (m for m in found if _LINE.search(m.output()) and not is_binary(m.output()))
        return next((match.encoding for match in texts), None)
    # Its ranking can put Windows-1252 above valid UTF-8 that mixes scripts and signs.
    return next(
        (name for name in known if any(name in m.could_be_from_charset for m in found)), None
    )


def is_text(head: bytes) -> bool:
    return not is_binary(head) or (b"\0" in head and encoding_of(head) is not None)


def is_binary(head: bytes) -> bool:
    return (
        b"\0" in head
        or 50 * (len(head) - len(head.translate(None, _CONTROL_BYTES))) > len(head) + 50
    )


def as_ascii(given: Input) -> Input:
    """With plain newlines and no mark. Only comments and titles can hold other characters."""
    if is_binary(given.head):
        given = as_utf8(given, encoding_of(given.head))
    elif b"\r" in given.head and b"\n" not in given.head:
        given.skip(len(codecs.BOM_UTF8) * given.head.startswith(codecs.BOM_UTF8))
        given = as_utf8(given, "latin-1")
    if given.head.startswith(codecs.BOM_UTF8):
        given.skip(len(codecs.BOM_UTF8))
        given.is_plain_file = False
    return given


def as_utf8(given: Input, encoding: str | None) -> Input:
    """With plain newlines."""
    text = io.TextIOWrapper(io.BufferedReader(given), encoding)
    return Input(io.BufferedReader(_Recoded(text)))


class _Recoded(io.RawIOBase):
    def __init__(self, text: io.TextIOWrapper) -> None:
        self._text = text

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        data = self._text.read(len(buffer) // 4).encode()
        buffer[: len(data)] = data
        return len(data)


def line_blocks(file: Any, limit: int = sys.maxsize) -> Iterator[memoryview]:
    """Blocks that end where a line does, up to `limit` bytes. Each is valid until the next."""
    buffer = bytearray(HEAD_BYTES)
    view, filled = memoryview(buffer), 0
    while count := file.readinto(view[filled : filled + min(limit, len(buffer))]):
        filled, limit = filled + count, limit - count
        if filled == len(buffer) < BLOCK_BYTES:  # a small file never pays for a whole block
            view = memoryview(buffer := buffer.ljust(BLOCK_BYTES))
        end = buffer.rfind(b"\n", 0, filled) + 1
        if end == 0 and filled == len(buffer):
            raise ValueError(f"a line is longer than {BLOCK_BYTES} bytes")
        if end:
            yield view[:end]
            buffer[: filled - end] = buffer[end:filled]
            filled -= end
    if filled:
        yield view[:filled]
