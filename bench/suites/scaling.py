"""How time and memory grow with the non-zeros and fall with the threads; and the import."""

import multiprocessing
import sys
import time
from collections.abc import Callable
from multiprocessing.connection import Connection
from typing import Any

import numpy as np

import tensketch as ts
from harness import (
    Figures,
    Settings,
    in_turn,
    isolated,
    measured,
    medians,
    memory_in_use,
    print_header,
    print_row,
    run_command,
    seconds,
    side,
    timed,
)
from real_tensors import frostt_file, load
from synthetic import dense_workload
from tensketch import _core
from tensketch._runtime.threads import using_threads

_SECONDS_OF_ROUNDS = 12
_IMPORT = """
import time, numpy
start = time.perf_counter()
import tensketch
print(time.perf_counter() - start)
"""


def _sparse(name: str, fit: Callable[..., Any], rank: int, **options: Any) -> Callable[[], Any]:
    x = load(name)
    return lambda: fit(ts.SparseTensor(*x), rank, seed=0, **options)


def _dense(name: str, fit: Callable[..., Any], rank: Any) -> Callable[[], Any]:
    x = np.load(dense_workload(name))
    return lambda: fit(x, rank, seed=0)


def _sketch() -> Callable[[], Any]:
    x = ts.SparseTensor(*load("trigrams"))
    return lambda: [ts.TensorSketch(x.shape, 16384, seed=seed) @ x for seed in range(20)]


JOBS: dict[str, Callable[[], Callable[[], Any]]] = {
    "tucker, trigrams": lambda: _sparse("trigrams", ts.tucker, 10),
    "tucker, fourgrams": lambda: _sparse("fourgrams", ts.tucker, 8),
    "cp, trigrams": lambda: _sparse("trigrams", ts.cp, 25, max_sweeps=10),
    "tt, fourgrams": lambda: _sparse("fourgrams", ts.tt, 10, max_sweeps=1),
    "tucker, cube": lambda: _dense("cube", ts.tucker, 10),
    "tucker, bikes": lambda: _dense("bikes", ts.tucker, [30, 40, 60, 3]),
    "20 TensorSketches, trigrams": _sketch,
    "read, trigrams": lambda: lambda: ts.read(frostt_file("trigrams")),
}


def _twin(work: Callable[[], Any], line: Connection) -> None:
    """Does the job on one thread whenever it is asked."""
    while line.recv():
        with using_threads(1):
            line.send(timed(work)[1])


def speed_up(job: str, _: int) -> Figures:
    """One thread, two threads and two separate jobs take turns, so that all see the same drift."""
    work, (line, far_end) = JOBS[job](), multiprocessing.Pipe()
    work()
    twin = multiprocessing.get_context("fork").Process(target=_twin, args=(work, far_end))
    twin.start()

    def on(threads: int) -> float:
        with using_threads(threads):
            return timed(work)[1]

    def side_by_side() -> float:
        line.send(True)
        return (on(1) + line.recv()) / 2

    side_by_side()  # the first run after a fork copies pages
    rounds, end = [], time.perf_counter() + _SECONDS_OF_ROUNDS
    while time.perf_counter() < end:
        one, inside = on(1), _core.threaded_seconds()
        two = on(2)
        serial = two - (_core.threaded_seconds() - inside)
        shares = {"ratio": one / two, "serial": serial / one, "limit": 2 * one / side_by_side()}
        rounds.append({"one": one, "two": two} | shares)
    line.send(False)
    twin.join()
    return medians(rounds)


def footprint(job: str) -> Figures:
    result, found = measured(JOBS[job]())
    report = getattr(result, "report", None)
    return found | {"error": report and report.error}


def grown(nnz: int, fit: str, seed: int) -> Figures:
    """Indices with Zipf's frequencies, in no order, as int32. Both sizes get the same sweeps."""
    rng, side = np.random.default_rng(0), 200_000
    coords, values = np.empty((3, nnz), np.int32), np.empty(nnz)
    for start in range(0, nnz, 10**5):  # so that making them sets no peak of memory
        coords[:, start : start + 10**5] = side ** (rng.random((3, 10**5)) ** 0.5) - 1
        values[start : start + 10**5] = rng.random(10**5)
    before = memory_in_use("VmRSS")
    x, building = timed(lambda: ts.SparseTensor(coords, values))
    elapsed = (
        building + timed(lambda: getattr(ts, fit)(x, 10, max_sweeps=3, tol=1e-4, seed=seed))[1]
    )
    return {"seconds": elapsed, "extra": memory_in_use("VmHWM") - before, "nnz": x.nnz}


def _threads(settings: Settings) -> None:
    print_header(
        "job",
        "1 thread",
        "2 threads",
        "ratio",
        "that of two separate jobs",
        "serial share",
        "extra memory, 2 and 64 threads",
        "error, 2 and 64 threads",
    )
    crowded = settings._replace(
        threads=64, launcher=["OMP_WAIT_POLICY=passive", "OPENBLAS_NUM_THREADS=2"]
    )
    for job in JOBS:
        (found,) = in_turn(settings, side(settings, speed_up, job))
        two, many = (isolated(chosen, footprint, job) for chosen in (settings, crowded))
        print_row(
            job,
            *(seconds(found[name]) for name in ("one", "two")),
            *(f"{found[name]:.2f}" for name in ("ratio", "limit")),
            f"{found['serial']:.1%}",
            f"{two['extra']:.0f} MB, {many['extra']:.0f} MB",
            f"{two['error']:.5f}, {many['error']:.5f}" if two["error"] else "",
        )


def _sizes(settings: Settings) -> None:
    print_header(
        "job", "4 M non-zeros", "40 M", "ratio", "memory ratio", "bytes for each non-zero at 40 M"
    )
    for fit in ("tucker", "cp"):
        few, many = in_turn(settings, *(side(settings, grown, n * 10**6, fit) for n in (4, 40)))
        ratios = (f"{many[name] / few[name]:.1f}" for name in ("seconds", "extra"))
        print_row(
            fit,
            seconds(few["seconds"]),
            seconds(many["seconds"]),
            *ratios,
            f"{many['extra'] / many['nnz']:.0f}",
        )


def _largest(settings: Settings) -> None:
    """It needs 15 GB, with the coordinates and values that the tensor is built from."""
    print_header("job", "non-zeros", "time for each", "memory beyond the input")
    for fit in ("tucker", "cp"):
        for count in (40 * 10**6, 260 * 10**6):  # some are repeats
            found = side(settings, grown, count, fit)(0)
            nanoseconds, size = 1e9 * found["seconds"] / found["nnz"], found["extra"] / 1e9
            print_row(fit, f"{found['nnz']:,}", f"{nanoseconds:.0f} ns", f"{size:.1f} GB")


def _import(settings: Settings) -> None:
    command = [sys.executable, "-c", _IMPORT]
    times = sorted(float(run_command(settings, command)[0]) for _ in range(21))
    print(f"Importing tensketch takes {seconds(times[10])} beyond NumPy.")


def run(settings: Settings) -> None:
    parts = {"threads": _threads, "sizes": _sizes, "import": _import}
    parts |= {"largest": _largest} if settings.only else {}
    for name in settings.chosen(parts):
        parts[name](settings)
        print()
