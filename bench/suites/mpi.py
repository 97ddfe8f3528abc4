"""One and two MPI ranks of one thread each. Each rank takes its part of a file or of arrays."""

import os
import sys
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np

import tensketch as ts
from harness import (
    Figures,
    Settings,
    in_turn,
    isolated,
    memory_in_use,
    print_header,
    print_row,
    seconds,
    side,
    timed,
)
from real_tensors import CACHE, Coo, frostt_file, load
from suites.mpi_counts import counting
from synthetic import dense_workload
from tensketch._runtime.processes import together

LONG_MESSAGE_BYTES = 2_400_000_000
RANKS = {"sketch": 10, "tucker": 10, "cp": 10, "cp-25": 25}
# For a tensor and a job, the ways in which two ranks come by their entries.
JOBS = {
    "trigrams": {
        "sketch": ["file"],
        "tucker": ["file", "random"],
        "cp": ["file", "random"],
        "cp-25": ["file"],
    },
    "skipgrams": {"tucker": ["halves", "random"], "cp": ["halves", "random"]},
    "fourgrams": {"tucker": ["file"]},
    "bikes": {"sketch": ["slabs"]},
}


def _array_files(name: str) -> list[Path]:
    """The coordinates, the values and the shape, so that a rank need not load them whole."""
    paths = [CACHE / f"{name}.{field}.npy" for field in Coo._fields]
    if not all(path.exists() for path in paths):
        for path, array in zip(paths, load(name), strict=True):
            np.save(path.with_suffix(".partial.npy"), array)
            path.with_suffix(".partial.npy").rename(path)
    return paths


def _share(name: str, division: str, comm: Any) -> tuple[Any, tuple[int, ...], list[int] | None]:
    """This rank's part of a tensor, the shape of the whole, and the offset of a dense part."""
    me, count = (0, 1) if comm is None else (comm.Get_rank(), comm.Get_size())
    if division == "file":
        x = ts.read(frostt_file(name), comm=comm)
        return x, x.shape, None
    if division == "slabs":
        whole = np.load(dense_workload(name), mmap_mode="r")
        start, end = (len(whole) * (me + n) // count for n in (0, 1))
        return np.array(whole[start:end]), whole.shape, [start, *[0] * (whole.ndim - 1)]
    coords, values, shape = (np.load(path, mmap_mode="r") for path in _array_files(name))
    mine: Any = slice(len(values) * me // count, len(values) * (me + 1) // count)
    if division == "random":
        holders = np.random.default_rng(0).integers(count, size=len(values), dtype=np.uint8)
        mine = np.flatnonzero(holders == me)
    x = ts.SparseTensor([column[mine] for column in coords], values[mine], tuple(shape.tolist()))
    return x, x.shape, None


def work(name: str, job: str, division: str, is_shared: bool, seed: int) -> Figures | None:
    """Unless it is shared, each rank does the whole job, which shows what the machine allows."""
    from mpi4py import MPI

    world, rank = MPI.COMM_WORLD, RANKS[job]
    comm = world if is_shared else None
    x, shape, offset = _share(name, division, comm)

    def solve() -> Any:
        if job != "sketch":
            return getattr(ts, job.partition("-")[0])(x, rank, seed=seed, comm=comm).report
        sketch = ts.TuckerSketch.for_rank(shape, [min(rank, side) for side in shape], seed=seed)
        sketch.update(x, offset)
        return sketch.allreduce(world if is_shared else MPI.COMM_SELF)

    sent = counting() if world.Get_rank() == 0 else Counter[str]()
    world.Barrier()
    report, elapsed = timed(solve)
    figures = {
        "seconds": max(world.allgather(elapsed)),
        "memory": max(world.allgather(memory_in_use("VmHWM"))) / 1e6,
        "sent": sent.total() / 1e6,
    }
    if job != "sketch":
        figures |= {"error": report.error, "sweeps": report.sweeps}
    return figures if world.Get_rank() == 0 else None


def long_messages() -> Figures | None:
    """A sum and an exchange of more than 2 GiB, which are too large for the tests."""
    from mpi4py import MPI

    with together(MPI.COMM_WORLD) as ranks:
        mine = np.arange(LONG_MESSAGE_BYTES // 8)
        total, summing = timed(lambda: ranks.sum(mine))
        items = [None if other == ranks.number else total for other in range(ranks.count)]
        received, exchanging = timed(lambda: ranks.exchange(items))
        theirs, step = received[1 - ranks.number], 1 << 24
        assert len(theirs) == len(total)
        for start in range(0, len(total), step):
            part = theirs[start : start + step]
            assert np.array_equal(part, 2 * np.arange(start, start + len(part)))
        return {"sum": summing, "exchange": exchanging} if ranks.number == 0 else None


def run(settings: Settings) -> None:
    """`--only` takes tensors and jobs. The variable MPIEXEC names another launcher."""
    mpiexec = os.environ.get("MPIEXEC") or Path(sys.executable).with_name("mpiexec")
    alone, pair = (settings._replace(threads=1, launcher=[mpiexec, "-n", n]) for n in (1, 2))
    print_header(
        *("tensor", "job", "divided by", "one rank", "two ranks", "ratio"),
        *("that of two separate jobs", "error and sweeps, of one and two"),
        *("peak of a rank, of one and two", "sent by a rank"),
    )
    for name in settings.chosen(JOBS) or (JOBS if settings.chosen(RANKS) else ()):
        for job in settings.chosen(JOBS[name]) or (() if settings.chosen(RANKS) else JOBS[name]):
            divisions = JOBS[name][job]
            for division in divisions:  # the ranks must not both write these
                {"file": frostt_file, "slabs": dense_workload}.get(division, _array_files)(name)
            ways = [(alone, divisions[0], False), *((pair, each, True) for each in divisions)]
            if name == "trigrams" and job in ("tucker", "cp"):
                ways.append((pair, divisions[0], False))
            one, *others = in_turn(settings, *(side(w[0], work, name, job, *w[1:]) for w in ways))
            allowed = [f"{2 * one['seconds'] / f['seconds']:.2f}" for f in others[len(divisions) :]]
            for division, two in zip(divisions, others, strict=False):
                fits = [f"{f['error']:.5f} in {f['sweeps']:g}" for f in (one, two) if "error" in f]
                print_row(
                    *(name, job, division, seconds(one["seconds"]), seconds(two["seconds"])),
                    *(f"{one['seconds'] / two['seconds']:.2f}", "".join(allowed), ", ".join(fits)),
                    *(f"{one['memory']:.0f}, {two['memory']:.0f} MB", f"{two['sent']:.0f} MB"),
                )
    if settings.chosen(["long-messages"]):
        found = isolated(pair, long_messages)
        print(
            f"\nTwo ranks sum {LONG_MESSAGE_BYTES / 1e9} GB in {seconds(found['sum'])}, "
            f"and exchange as much in {seconds(found['exchange'])}."
        )
