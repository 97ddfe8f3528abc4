"""How time and memory grow with the non-zeros and fall with the threads; and the import."""

import sys
import time
from collections.abc import Callable
from typing import Any

import numpy as np

import tensketch as ts
from harness import (
    Figures,
    Settings,
    in_turn,
    memory_in_use,
    print_header,
    print_row,
    run_command,
    seconds,
    side,
    timed,
)
from real_tensors import frostt_file, load
from roofline import dgemm_rate
from synthetic import dense_workload
from tensketch import _core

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


def threaded(job: str, _: int) -> Figures:
    """The second run is timed. The serial share is its time outside the core's threaded loops."""
    work = JOBS[job]()
    before = memory_in_use("VmRSS")
    work()
    extra = memory_in_use("VmHWM") - before
    inside = _core.threaded_seconds()
    start = time.perf_counter()
    result = work()
    elapsed, report = time.perf_counter() - start, getattr(result, "report", None)
    serial = elapsed - (_core.threaded_seconds() - inside)
    return {
        "seconds": elapsed,
        "serial": serial,
        "extra": extra / 1e6,
        "error": report.error if report else 0,
    }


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
        "serial share",
        "extra memory, 2 and 64 threads",
        "error, 2 and 64 threads",
    )
    for job in JOBS:
        one, two = in_turn(
            settings, *(side(settings._replace(threads=n), threaded, job) for n in (1, 2))
        )
        crowded = settings._replace(
            threads=64, launcher=["OMP_WAIT_POLICY=passive", "OPENBLAS_NUM_THREADS=2"]
        )
        many = side(crowded, threaded, job)(0)
        print_row(
            *(
                job,
                seconds(one["seconds"]),
                seconds(two["seconds"]),
                f"{one['seconds'] / two['seconds']:.2f}",
            ),
            f"{two['serial'] / one['seconds']:.1%}",
            f"{two['extra']:.0f} MB, {many['extra']:.0f} MB",
            f"{two['error']:.5f}, {many['error']:.5f}" if two["error"] else "",
        )
    one, two = in_turn(settings, *(side(settings._replace(threads=n), control) for n in (1, 2)))
    print(f"\nFor NumPy's dgemm the ratio is {two['rate'] / one['rate']:.2f}.")


def control(_: int) -> Figures:
    return {"rate": dgemm_rate()}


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


def _import(settings: Settings) -> None:
    command = ["env", "-u", "PYTHONDONTWRITEBYTECODE", sys.executable, "-c", _IMPORT]
    times = sorted(float(run_command(settings, command)[0]) for _ in range(21))
    print(f"Importing tensketch takes {seconds(times[10])} beyond NumPy.")


def run(settings: Settings) -> None:
    parts = {"threads": _threads, "sizes": _sizes, "import": _import}
    for name in settings.chosen(parts):
        parts[name](settings)
        print()
