"""The limits that Linux's control groups set, as Slurm, systemd and containers use them.

A limit binds every group beneath it, so each group from this process's own up to the root counts.
"""

import functools
import math
import posixpath
from collections.abc import Iterator
from contextlib import suppress

_ROOT = "/sys/fs/cgroup"
_NO_LIMIT = 1 << 62  # version 1 writes a number above this where there is none


def words_in(path: str, label: str = "") -> list[str]:
    """Those that follow `label` on the first line that starts with it."""
    with suppress(OSError, ValueError), open(path) as file:
        for line in file:
            if line.startswith(label):
                return line.removeprefix(label).split()
    return []


def number_in(path: str, label: str = "") -> int | None:
    """None for "max", "unlimited" and -1, as for a file that is not there."""
    words = words_in(path, label)
    return int(words[0]) if words and words[0].isdecimal() else None


def _folders(controller: str) -> Iterator[str]:
    """In version 2 one tree serves all controllers. In version 1 each has its own."""
    paths = {_ROOT: "/", f"{_ROOT}/{controller}": "/"}
    with suppress(OSError, ValueError), open("/proc/self/cgroup") as file:
        for line in file:
            _, controllers, path = line.rstrip("\n").split(":", 2)
            if not controllers:
                paths[_ROOT] = path
            elif controller in controllers.split(","):
                paths[f"{_ROOT}/{controllers}"] = paths[f"{_ROOT}/{controller}"] = path
    for mount, path in paths.items():
        steps = [step for step in path.split("/") if step]
        for depth in range(0 if ".." in steps else len(steps), -1, -1):
            yield posixpath.join(mount, *steps[:depth])


def _bytes_held(folder: str, prefix: str) -> int:
    """What a group uses and the system cannot drop, as it can drop cached files.

    Files in tmpfs and shared memory (shmem), locked pages and the kernel's own all stay.
    """
    stat: dict[str, str] = {}
    with suppress(OSError, ValueError), open(f"{folder}/memory.stat") as file:
        stat = dict(line.split() for line in file)

    def total(names: str) -> int:
        return sum(int(stat.get(prefix + name, 0)) for name in names.split())

    ours = (number_in("/proc/self/status", "RssAnon:") or 0) << 10
    by_kind = max(total("anon rss"), ours) + total("shmem")
    by_list = total("active_anon inactive_anon unevictable")  # the same pages, and locked files
    return max(by_kind, by_list) + total("slab_unreclaimable kernel_stack pagetables sock")


def memory_left() -> dict[str, int]:
    """The bytes left under each group's limit."""
    return {
        folder: limit - _bytes_held(folder, prefix)
        for folder in _folders("memory")
        for name, prefix in (("memory.max", ""), ("memory.limit_in_bytes", "total_"))
        if (limit := number_in(f"{folder}/{name}")) is not None and limit < _NO_LIMIT
    }


@functools.cache
def cpu_quotas() -> dict[str, int]:
    """The CPUs that each group with a quota can keep busy, rounded up."""
    quotas = {}
    for folder in _folders("cpu"):
        pair = words_in(f"{folder}/cpu.max") or [
            *words_in(f"{folder}/cpu.cfs_quota_us"),
            *words_in(f"{folder}/cpu.cfs_period_us"),
        ]
        if len(pair) == 2 and all(word.isdecimal() and int(word) for word in pair):
            quotas[folder] = math.ceil(int(pair[0]) / int(pair[1]))
    return quotas
