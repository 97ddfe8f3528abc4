"""Refusing work that cannot fit in memory, before it allocates."""

import os
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from contextvars import ContextVar

from .. import _core
from .cgroups import memory_left, number_in
from .checks import holding

# Up to this many bytes are granted unchecked, since asking the system would take longer.
_ALWAYS_FITS = 64 << 20
# The bytes that are taken to be free where the system does not say.
_UNKNOWN = 1 << 46


_agreed: ContextVar[int | None] = ContextVar("memory", default=None)
_is_sparing = ContextVar("sparing", default=False)


def memory_limited_to(size: int) -> AbstractContextManager[int]:
    """Ranks must all see one figure, so that they refuse the same work."""
    return holding(_agreed, size)


def shared_limits() -> dict[str, int]:
    """The bytes left on the machine and in each control group, which other processes use too."""
    limits = [_UNKNOWN]
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    if free := number_in("/proc/meminfo", "MemAvailable:"):
        limits.append(free << 10)
    return {"the machine": min(limits), **memory_left()}


def own_limit() -> int:
    """The bytes that `ulimit -v` and `ulimit -d` leave this process."""
    limits = [_UNKNOWN]
    for label, usage in (("Max address space", "VmSize:"), ("Max data size", "VmData:")):
        if limit := number_in("/proc/self/limits", label):
            limits.append(limit - ((number_in("/proc/self/status", usage) or 0) << 10))
    return min(limits)


def available_bytes() -> int:
    """Use it to refuse work. If it chose between steps, a seed would not fix the bits."""
    if (agreed := _agreed.get()) is not None:
        return agreed
    return max(min(own_limit(), *shared_limits().values()), 0)


@contextmanager
def sparing_memory(is_on: bool) -> Iterator[None]:
    """For many ranks, each of which would keep as much freed memory as its shard of the data."""
    token = _is_sparing.set(is_on)
    _core.set_sparing(is_on)
    try:
        yield
    finally:
        _is_sparing.reset(token)
        _core.set_sparing(_is_sparing.get())


def release_freed_memory(always: bool = False) -> None:
    """While memory is spared, or `always`, hand back what glibc keeps of freed temporaries."""
    if always or _is_sparing.get():
        import ctypes

        with suppress(AttributeError, OSError, TypeError):
            ctypes.CDLL(None).malloc_trim(0)


def format_bytes(size: int) -> str:
    units = ("B", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB")
    if size.bit_length() > 10 * len(units):
        return f"2^{size.bit_length() - 1} bytes"
    power = max(size.bit_length() - 1, 0) // 10
    return f"{size / 1024**power:.1f} {units[power]}" if power else f"{size} B"


def fits(size: int) -> bool:
    return size <= _ALWAYS_FITS or size <= available_bytes()


def require_memory(size: int, what: str, remedy: str) -> None:
    if not fits(size):
        raise MemoryError(
            f"{what} needs {format_bytes(size)}, "
            f"but {format_bytes(available_bytes())} is available; {remedy}"
        )
