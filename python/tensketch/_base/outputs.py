"""Writing that destroys nothing: an output is checked first, and appears only once it is whole."""

import errno
import glob
import io
import os
import signal
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any, BinaryIO

from .. import _core
from .checks import check_flag
from .types import Path

TO_OVERWRITE = "choose another name, or give overwrite=True (--force)"

_NO_ROOM = errno.ENOSPC, errno.EFBIG, errno.EDQUOT
# The disk is given a file in runs of this many bytes, and stores each while the next is made.
_FLUSHED_BYTES = 2 << 20


def lies_in(path: Path, other: Path) -> bool:
    """Whether `path` is `other`, by any name, or is within that folder."""
    with suppress(OSError):
        if os.path.samefile(path, other):
            return True
    return (os.path.realpath(path) + os.sep).startswith(os.path.realpath(other) + os.sep)


def is_device(path: Path) -> bool:
    """A pipe counts too. Neither holds anything, and neither may be renamed over."""
    return os.path.exists(path) and not (os.path.isfile(path) or os.path.isdir(path))


def check_output(
    path: Path,
    is_replaceable: Callable[[str], bool],
    overwrite: bool,
    inputs: Iterable[Path] = (),
    may_be_folder: bool = False,
) -> None:
    """Fail before the work instead of after it.

    `is_replaceable` says whether an existing output holds only what this call would write again.
    """
    check_flag(overwrite, "overwrite")
    path = os.fspath(path)
    folder = os.path.dirname(os.path.realpath(path))
    if is_device(path):
        return
    if os.path.isdir(path) and not may_be_folder:
        raise OSError(errno.EISDIR, os.strerror(errno.EISDIR), path)
    if not os.path.isdir(folder):
        raise OSError(errno.ENOENT, "its folder does not exist", path)
    if not os.access(folder, os.W_OK):
        raise OSError(errno.EACCES, os.strerror(errno.EACCES), path)
    if overwrite or not os.path.exists(path):
        return
    for given in inputs:
        if lies_in(given, path):
            raise ValueError(f"the output {path} would overwrite the input {given}; {TO_OVERWRITE}")
    if not (os.listdir(path) if os.path.isdir(path) else os.path.getsize(path)):
        return
    if not os.access(path, os.W_OK):
        raise OSError(errno.EACCES, f"it is read-only; {TO_OVERWRITE}", path)
    with suppress(ValueError, OSError):  # what cannot be read is not known to be replaceable
        if is_replaceable(path):
            return
    raise OSError(
        errno.EEXIST, f"it holds something else, which would be lost; {TO_OVERWRITE}", path
    )


class _FlushedEarly(io.FileIO):
    def write(self, data: Any) -> int:
        view, start, done = memoryview(data), self.tell(), 0
        if len(view) > _FLUSHED_BYTES:
            with suppress(OSError):  # room that is taken at once is quicker to fill
                os.posix_fallocate(self.fileno(), start, len(view))
        while done < len(view):
            # A run ends with a page, since a page that is on its way is slow to write again.
            done += super().write(view[done:][: _FLUSHED_BYTES - (start + done) % _FLUSHED_BYTES])
            if (start + done) % _FLUSHED_BYTES == 0:
                _core.start_flush(self.fileno())
        return done


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """A new file that takes the place of `path` only once it is whole.

    On Linux it has no name until then, so that not even SIGKILL leaves a part behind.
    """
    if is_device(path) or os.path.isdir(path):
        with open(path, "wb") as device:
            yield device
        return
    parent, name = os.path.split(target := os.path.realpath(path))
    try:
        os.stat("/proc/self/fd")  # through which the file gets its name
        handle = os.open(parent, os.O_TMPFILE | os.O_RDWR, 0o666)
    except (OSError, AttributeError):
        with replacing_by_name(path) as name, open(name, "xb") as file:
            yield file
        return
    new = os.path.join(parent, f".{name[:40]}.{os.urandom(8).hex()}.partial")

    def remove() -> None:
        with suppress(FileNotFoundError):
            os.remove(new)

    with _naming(path), io.BufferedWriter(_FlushedEarly(handle, "w")) as unnamed:
        yield unnamed
        unnamed.flush()
        with suppress(FileNotFoundError):
            os.chmod(handle, os.stat(target).st_mode)
        os.fsync(handle)
        with _finally(remove):
            # Only with a folder's handle, which is otherwise unused, does os.link follow the link.
            os.link(f"/proc/self/fd/{handle}", new, src_dir_fd=handle)
            os.replace(new, target)


@contextmanager
def replacing_by_name(path: Path) -> Iterator[str]:
    """For a library that wants a name: a new file or folder that takes `path` once whole."""
    if is_device(path):
        raise ValueError(f"{path} is a pipe or a device, and this format needs a file")
    target = os.path.realpath(path)
    with _naming(path), _scratch_folder(target) as folder:
        new, old = os.path.join(folder, "new"), os.path.join(folder, "old")
        try:
            yield new
        except (RuntimeError, OSError):
            _check_room(new)
            raise
        if os.path.isfile(new):
            with open(new, "rb+") as file:
                os.fsync(file.fileno())
        try:
            with suppress(FileNotFoundError):
                if os.path.isdir(new) == os.path.isdir(target):
                    os.chmod(new, os.stat(target).st_mode)
                if os.path.isdir(new):  # a folder cannot be renamed over another
                    os.rename(target, old)
            os.replace(new, target)
        finally:
            _restore(folder, target)


def _check_room(path: str) -> None:
    """HDF5 and netCDF do not say that the disk is full, so try to make the file grow."""
    if os.path.isfile(path):
        with open(path, "ab") as file:
            file.write(bytes(1 << 20))


@contextmanager
def _naming(path: Path) -> Iterator[None]:
    """An error speaks of the output, and not of the temporary file."""
    try:
        yield
    except OSError as error:
        if error.errno in _NO_ROOM or ".partial" in f"{error.filename}{error.filename2}":
            raise OSError(error.errno, os.strerror(error.errno or 0), os.fspath(path)) from None
        raise


def _restore(folder: str, target: str) -> None:
    """Put back a store that was set aside for one that never came."""
    if not os.path.lexists(target):
        with suppress(FileNotFoundError):
            os.rename(os.path.join(folder, "old"), target)


@contextmanager
def _scratch_folder(target: str) -> Iterator[str]:
    """A private folder beside the target, which is removed even if the process is told to end.

    One that SIGKILL left is removed by the next write of the same target.
    """
    import shutil
    import tempfile

    def remove(folder: str) -> None:
        _restore(folder, target)
        shutil.rmtree(folder, ignore_errors=True)

    parent, name = os.path.split(target)
    prefix = f".{name[:40]}.tensketch-"
    for left in glob.glob(glob.escape(os.path.join(parent, prefix)) + "*.partial"):
        with suppress(OSError), _locked(left):
            if os.listdir(left):  # an empty one may be new, and not yet locked
                remove(left)
    with ExitStack() as stack:
        folder = tempfile.mkdtemp(".partial", prefix, parent)
        with suppress(OSError):
            stack.enter_context(_locked(folder, is_shared=True))
        stack.enter_context(_finally(lambda: remove(folder)))
        yield folder


@contextmanager
def _finally(action: Callable[[], None]) -> Iterator[None]:
    """Acts after the block, or as the process is told to end within it."""

    def end(number: int, _: object) -> None:
        action()
        signal.signal(number, signal.SIG_DFL)
        signal.raise_signal(number)

    with ExitStack() as stack:
        for number in (signal.SIGTERM, getattr(signal, "SIGHUP", signal.SIGTERM)):
            if signal.getsignal(number) == signal.SIG_DFL:
                with suppress(ValueError):  # only the main thread can have handlers
                    stack.callback(signal.signal, number, signal.signal(number, end))
        stack.callback(action)
        yield


@contextmanager
def _locked(folder: str, is_shared: bool = False) -> Iterator[None]:
    """A writer holds a shared lock. The exclusive one raises OSError while any writer lives."""
    handle = os.open(folder, os.O_RDONLY)  # which Windows refuses
    try:
        import fcntl

        fcntl.flock(handle, fcntl.LOCK_SH if is_shared else fcntl.LOCK_EX | fcntl.LOCK_NB)
        yield
    finally:
        os.close(handle)
