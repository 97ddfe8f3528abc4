"""Timing a job in a process of its own, and printing tables."""

import importlib
import json
import os
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

T = TypeVar("T")
Figures = dict[str, Any]

# A child's peak counts its parent's memory at the fork, so commands start from a bare interpreter.
_LAUNCHER = """
import resource, subprocess, sys
status = subprocess.call(sys.argv[1:])
unit = 1 if sys.platform == "darwin" else 1024
print("\\n", resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss * unit)
sys.exit(status)
"""


class Settings(NamedTuple):
    threads: int
    seeds: int
    splatt: str | None
    only: Sequence[str]
    figures: Path | None  # the folder for the plots
    launcher: Sequence[object] = ()  # what starts an isolated job, such as mpiexec
    against: Path | None = None  # a folder into which another build is installed
    tuckermpi: str | None = None  # the executables of further peers
    tthresh: str | None = None
    alto: str | None = None
    splatt_sc16: str | None = None  # the branch of SPLATT that has completion

    def chosen(self, names: Iterable[str]) -> list[str]:
        return [name for name in names if not self.only or name in self.only]


def run_command(
    settings: Settings, command: Sequence[object], **variables: str
) -> tuple[str, float]:
    """Returns what the command printed, and its peak memory in MB."""
    threads = str(settings.threads)
    environment = os.environ | {"OMP_NUM_THREADS": threads, "OPENBLAS_NUM_THREADS": threads}
    # Compiling its imports anew would take each process longer than most jobs do.
    environment.pop("PYTHONDONTWRITEBYTECODE", None)
    done = subprocess.run(
        [sys.executable, "-S", "-c", _LAUNCHER, *map(str, command)],
        env=environment | variables,
        capture_output=True,
        text=True,
    )
    if done.returncode != 0:
        raise RuntimeError(f"{command} failed:\n{done.stderr}")
    printed, peak = done.stdout.rsplit(maxsplit=1)
    return printed, int(peak) / 1e6


def isolated(settings: Settings, job: Callable[..., Figures], *arguments: object) -> Figures:
    """Call a module-level function in a new process, and add the peak memory to its figures."""
    command = [sys.executable, Path(__file__), job.__module__, job.__name__, json.dumps(arguments)]
    # These two select old kernels in NumPy's BLAS. A system BLAS may need them, so peers keep them.
    unset = ["env", "-u", "OPENBLAS_CORETYPE", "-u", "OPENBLAS_L2_SIZE"]
    printed, peak = run_command(settings, [*unset, *settings.launcher, *command])
    found = [line for line in printed.splitlines() if line.startswith("{")]  # peers print too
    return {"peak": peak} | json.loads(found[0])


def medians(runs: Sequence[Mapping[str, Any]]) -> Figures:
    return {name: statistics.median(run[name] for run in runs) for name in runs[0]}


def in_turn(settings: Settings, *sides: Callable[[int], Figures]) -> list[Figures]:
    """Run each side once for each seed, taking turns, and return each side's medians."""
    rounds = [[side(seed) for side in sides] for seed in range(settings.seeds)]
    return [medians(runs) for runs in zip(*rounds, strict=True)]


def side(
    settings: Settings, job: Callable[..., Figures], *arguments: object
) -> Callable[[int], Figures]:
    """An isolated job whose last argument is the seed."""
    return lambda seed: isolated(settings, job, *arguments, seed)


def timed(work: Callable[[], T]) -> tuple[T, float]:
    start = time.perf_counter()
    return work(), time.perf_counter() - start


def measured(work: Callable[[], T], repeats: int = 1) -> tuple[T, Figures]:
    """The best time, and the process's peak and its growth in MB, before any result is checked."""
    before = memory_in_use("VmRSS")
    result, elapsed = best_time(work, repeats)
    peak = memory_in_use("VmHWM")
    return result, {"seconds": elapsed, "peak": peak / 1e6, "extra": (peak - before) / 1e6}


def best_time(work: Callable[[], T], repeats: int = 5) -> tuple[T, float]:
    """The shortest of a few runs, which leaves out what a first call imports."""
    times = [timed(work)[1] for _ in range(repeats - 1)]
    result, last = timed(work)
    return result, min([*times, last])


def memory_in_use(field: str) -> int:
    """The bytes in one field of Linux's /proc/self/status, such as VmRSS or VmHWM."""
    return 1024 * int(Path("/proc/self/status").read_text().split(f"{field}:")[1].split()[0])


def seconds(value: float) -> str:
    return f"{value:.3g} s" if value >= 0.1 else f"{value * 1e3:.3g} ms"


def print_header(*columns: str) -> None:
    print_row(*columns)
    print("|" + "---|" * len(columns))


def print_row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def _load_tensketch() -> None:
    """Most of it loads on first use, and no side's imports are timed."""
    package = importlib.import_module("tensketch")
    for name in package.__all__:
        getattr(package, name)


if __name__ == "__main__":
    _load_tensketch()
    module, name, encoded = sys.argv[1:]
    if figures := getattr(importlib.import_module(module), name)(*json.loads(encoded)):
        print(json.dumps(figures), flush=True)
