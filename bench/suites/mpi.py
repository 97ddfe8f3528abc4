"""One and two MPI ranks of one thread each. Each rank reads its part of the file."""

import sys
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
from real_tensors import frostt_file
from suites.mpi_counts import counting
from synthetic import dense_workload
from tensketch._runtime.processes import together

RANK = 10
LONG_MESSAGE_BYTES = 2_400_000_000
JOBS = {"trigrams": ["sketch", "tucker", "cp"], "fourgrams": ["tucker"], "bikes": ["sketch"]}


def _share(path: str, comm: Any) -> tuple[Any, tuple[int, ...], list[int] | None]:
    """This rank's part of a tensor, the shape of the whole, and the offset of a dense part."""
    if not path.endswith(".npy"):
        x = ts.read(path, comm=comm)
        return x, x.shape, None
    whole = np.load(path, mmap_mode="r")
    start, end = (len(whole) * (comm.Get_rank() + n) // comm.Get_size() for n in (0, 1))
    return np.array(whole[start:end]), whole.shape, [start, *[0] * (whole.ndim - 1)]


def work(job: str, path: str, is_shared: bool, seed: int) -> Figures | None:
    """Unless it is shared, each rank does the whole job, which shows what the machine allows."""
    from mpi4py import MPI

    world = MPI.COMM_WORLD
    comm = world if is_shared else MPI.COMM_SELF
    x, shape, offset = _share(path, comm)

    def solve() -> Any:
        if job != "sketch":
            return getattr(ts, job)(x, RANK, seed=seed, comm=comm)
        sketch = ts.TuckerSketch.for_rank(shape, [min(RANK, side) for side in shape], seed=seed)
        sketch.update(x, offset)
        return sketch.allreduce(comm)

    world.Barrier()
    elapsed = max(world.allgather(timed(solve)[1]))
    memory = max(comm.allgather(memory_in_use("VmHWM"))) / 1e6
    if comm.Get_size() == 1:
        return {"seconds": elapsed, "memory": memory} if world.Get_rank() == 0 else None
    sent = counting()  # in a second run, since counting takes time
    solve()
    figures = {"seconds": elapsed, "memory": memory, "sent": sent.total() / 1e6}
    return figures if comm.Get_rank() == 0 else None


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
    mpiexec = Path(sys.executable).with_name("mpiexec")
    alone, pair = (settings._replace(threads=1, launcher=[mpiexec, "-n", n]) for n in (1, 2))
    print_header(
        *("tensor", "job", "one rank", "two ranks", "ratio", "that of two separate jobs"),
        *("peak of a rank, of one and two", "sent by a rank"),
    )
    for name in settings.chosen(JOBS):
        path = dense_workload(name) if name == "bikes" else frostt_file(name)
        for job in JOBS[name]:
            ways = (alone, True), (pair, True), (pair, False)
            sides = (side(how, work, job, str(path), shared) for how, shared in ways)
            one, two, copies = in_turn(settings, *sides)
            print_row(
                *(name, job, seconds(one["seconds"]), seconds(two["seconds"])),
                f"{one['seconds'] / two['seconds']:.2f}",
                f"{2 * one['seconds'] / copies['seconds']:.2f}",
                f"{one['memory']:.0f}, {two['memory']:.0f} MB",
                f"{two['sent']:.0f} MB",
            )
    if settings.chosen(["long-messages"]):
        found = isolated(pair, long_messages)
        print(
            f"\nTwo ranks sum {LONG_MESSAGE_BYTES / 1e9} GB in {seconds(found['sum'])}, "
            f"and exchange as much in {seconds(found['exchange'])}."
        )
