"""Refusing work that cannot fit in memory, before it allocates."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar

# Asking the system costs more than allocating this much.
_ALWAYS_FITS = 64 << 20
_UNKNOWN = 1 << 46


_agreed: ContextVar[int | None] = ContextVar("memory", default=None)


@contextmanager
def memory_limited_to(size: int) -> Iterator[None]:
    """Ranks must all see one figure, or they would choose different steps."""
    token = _agreed.set(size)
    try:
        yield
    finally:
        _agreed.reset(token)


def _number_in(path: str, label: str = "") -> int | None:
    with suppress(OSError, ValueError, IndexError), open(path) as file:
        for line in file:
            if line.startswith(label):
                return int(line.removeprefix(label).split()[0])
    return None


def available_bytes() -> int:
    """The least of the free memory, and of what a container or `ulimit -v` leaves this process."""
    if (agreed := _agreed.get()) is not None:
        return agreed
    limits = [_UNKNOWN]
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    if free := _number_in("/proc/meminfo", "MemAvailable:"):
        limits.append(free << 10)
    for path, label, usage in (
        ("/sys/fs/cgroup/memory.max", "", "RssAnon:"),
        ("/sys/fs/cgroup/memory/memory.limit_in_bytes", "", "RssAnon:"),
        ("/proc/self/limits", "Max address space", "VmSize:"),
    ):
        if limit := _number_in(path, label):
            limits.append(limit - ((_number_in("/proc/self/status", usage) or 0) << 10))
    return max(min(limits), 0)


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
