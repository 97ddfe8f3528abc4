"""Reading a log of three million rows in one process, and on two ranks of one thread each."""

import shutil
import sys
from pathlib import Path

import tensketch as ts
from calls.tables import RULES, log_file
from harness import Figures, Settings, in_turn, measured, print_header, print_row, seconds, side


def read(path: str, is_shared: bool, seed: int) -> Figures | None:
    comm = None
    if is_shared:
        from mpi4py import MPI

        comm = MPI.COMM_WORLD
    _, figures = measured(lambda: ts.read(path, **RULES, comm=comm), 2)
    return figures if comm is None or comm.Get_rank() == 0 else None


def run(settings: Settings) -> None:
    mpiexec = shutil.which("mpiexec", path=Path(sys.executable).parent) or "mpiexec"
    pair = settings._replace(threads=1, launcher=[mpiexec, "-n", 2])
    print_header("file", "one process", "two ranks")
    for ending in settings.chosen(["csv", "parquet"]):
        path = log_file(ending, 3_000_000)
        sides = side(settings, read, path, False), side(pair, read, path, True)
        print_row(ending, *(seconds(found["seconds"]) for found in in_turn(settings, *sides)))
