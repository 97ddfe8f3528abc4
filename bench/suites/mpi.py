"""One and two MPI ranks of one thread each, on trigrams. Each rank reads its part of the file."""

import pickle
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
    memory_in_use,
    print_header,
    print_row,
    seconds,
    side,
    timed,
)
from real_tensors import frostt_file
from tensketch._processes import MpiProcesses

RANK = 10


def _counting() -> Counter[str]:
    """Counts the bytes that this rank hands to MPI, by the kind of exchange."""
    sent: Counter[str] = Counter()

    def counted(name: str) -> None:
        exchange = getattr(MpiProcesses, name)

        def wrapper(self: MpiProcesses, item: Any) -> Any:
            if name == "exchange":
                sent[name] += sum(
                    len(pickle.dumps(p)) for n, p in enumerate(item) if n != self.number
                )
            else:
                sent[name] += (
                    item.nbytes if isinstance(item, np.ndarray) else len(pickle.dumps(item))
                )
            return exchange(self, item)

        setattr(MpiProcesses, name, wrapper)

    for name in ("sum", "gather", "broadcast", "exchange"):
        counted(name)
    return sent


def work(job: str, path: str, seed: int) -> Figures | None:
    from mpi4py import MPI

    comm = MPI.COMM_WORLD
    x, sketch_kind = ts.read(path, comm=comm), ts.TuckerSketch

    def solve(**options: Any) -> Any:
        if job != "sketch":
            return getattr(ts, job)(x, RANK, seed=seed, comm=comm, **options)
        sketch = sketch_kind.for_rank(x.shape, RANK, seed=seed)
        sketch.update(x)
        return sketch.allreduce(comm)

    comm.Barrier()
    elapsed = max(comm.allgather(timed(solve)[1]))
    memory = max(comm.allgather(memory_in_use("VmHWM"))) / 1e6
    sent = _counting()  # in a second run, since counting takes time
    solve()
    figures = {"seconds": elapsed, "memory": memory, "sent": sum(sent.values()) / 1e6}
    if job == "tucker":
        model = solve()
        # The cost model of the manual: a float32 sum of each factor, and one of the core.
        figures["predicted"] = 4 * (RANK * sum(x.shape) + RANK**x.ndim) / 1e6
        totals = []
        for sweeps in (1, 6):
            sent.clear()
            solve(init=model, max_sweeps=sweeps, tol=1e-5)
            totals.append(sent["sum"])
        figures["sweep"] = (totals[1] - totals[0]) / 5 / 1e6
    return figures if comm.Get_rank() == 0 else None


def run(settings: Settings) -> None:
    mpiexec, path = Path(sys.executable).with_name("mpiexec"), str(frostt_file("trigrams"))
    launchers = [settings._replace(threads=1, launcher=[mpiexec, "-n", count]) for count in (1, 2)]
    print_header("job", "one rank", "two ranks", "ratio", "peak for each rank", "sent by rank 0")
    notes = []
    for job in settings.chosen(["sketch", "tucker", "cp"]):
        one, two = in_turn(settings, *(side(each, work, job, path) for each in launchers))
        times = (
            seconds(one["seconds"]),
            seconds(two["seconds"]),
            f"{one['seconds'] / two['seconds']:.2f}",
        )
        print_row(
            job,
            *times,
            f"{one['memory']:.0f} MB, then {two['memory']:.0f} MB",
            f"{two['sent']:.0f} MB",
        )
        if job == "tucker":
            notes.append(f"A sweep sums {two['sweep']:.2f} MB, against {two['predicted']:.2f} MB.")
    print("", *notes, sep="\n")
