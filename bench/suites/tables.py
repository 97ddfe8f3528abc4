"""Reading and writing a log of three million rows, beside polars, and reading it on two ranks."""

import os
import shutil
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

import tensketch as ts
from harness import Figures, Settings, in_turn, measured, print_header, print_row, seconds, side

ROWS = 3_000_000
MODES = ["user", "item", "time"]


def _polars() -> Any:
    os.environ["POLARS_MAX_THREADS"] = os.environ["OMP_NUM_THREADS"]
    import polars

    return polars


def _read(path: str, comm: Any = None) -> Any:
    return ts.read(path, modes=MODES, value="amount", bins={"time": "hour"}, comm=comm)


def read_by_us(path: str, is_shared: bool, seed: int) -> Figures | None:
    comm = None
    if is_shared:
        from mpi4py import MPI

        comm = MPI.COMM_WORLD
    _, figures = measured(lambda: _read(path, comm), 2)
    return figures if comm is None or comm.Get_rank() == 0 else None


def read_by_polars(path: str, seed: int) -> Figures:
    """It numbers the labels and sums each cell's rows, but sorts neither, as we must."""
    pl = _polars()

    def read() -> Any:
        if path.endswith(".csv"):
            times = pl.col("time").str.to_datetime("%Y-%m-%d %H:%M:%S", cache=False)
            frame = pl.scan_csv(path).with_columns(times)
        else:
            frame = pl.scan_parquet(path)
        coded = frame.with_columns(
            pl.col("user").cast(pl.Categorical), pl.col("time").dt.truncate("1h")
        )
        return coded.group_by(MODES).sum().collect()

    return measured(read, 2)[1]


def write_by_us(path: str, seed: int) -> Figures:
    x = _read(path)
    return measured(lambda: ts.write(path.replace("log.", "ours."), x), 2)[1]


def write_by_polars(path: str, seed: int) -> Figures:
    """From the same indices and labels, and like ours until the file is on the disk."""
    pl, x, target = _polars(), _read(path), path.replace("log.", "theirs.")
    labels, coords = [pl.Series(texts.tolist()) for texts in x.labels], x.coords

    def write() -> None:
        columns = {name: labels[m].gather(coords[m]) for m, name in enumerate(MODES)}
        with open(target, "wb") as file:
            frame = pl.DataFrame(columns | {"value": x.values})
            getattr(frame, f"write_{path.rpartition('.')[2]}")(file)
            os.fsync(file)

    return measured(write, 2)[1]


def write_log(path: str) -> None:
    import polars

    rng = np.random.default_rng(0)
    times = np.datetime64("2024-01-01", "s") + np.sort(rng.integers(366 * 86400, size=ROWS))
    frame = polars.DataFrame(
        {
            "user": "user" + polars.Series(rng.integers(200_000, size=ROWS)).cast(str),
            "item": rng.integers(50_000, size=ROWS),
            "time": times.astype("M8[ms]"),
            "amount": rng.integers(1, 500, ROWS) / 100,
        }
    )
    if path.endswith(".csv"):
        frame.write_csv(path, datetime_format="%Y-%m-%d %H:%M:%S")
    else:
        frame.write_parquet(path)


def run(settings: Settings) -> None:
    mpiexec = shutil.which("mpiexec", path=Path(sys.executable).parent) or "mpiexec"
    pair = settings._replace(threads=1, launcher=[mpiexec, "-n", 2])
    print_header("job", "tensketch", "polars", "ratio", "two ranks")
    with tempfile.TemporaryDirectory() as folder:
        for kind in settings.chosen(["csv", "parquet"]):
            write_log(path := str(Path(folder, f"log.{kind}")))
            jobs = {
                "read": [
                    side(settings, read_by_us, path, False),
                    side(settings, read_by_polars, path),
                    side(pair, read_by_us, path, True),
                ],
                "write": [side(settings, job, path) for job in (write_by_us, write_by_polars)],
            }
            for job, sides in jobs.items():
                ours, theirs, *ranks = (f["seconds"] for f in in_turn(settings, *sides))
                times = seconds(ours), seconds(theirs), f"{ours / theirs:.2f}"
                print_row(f"{job} {kind}", *times, seconds(ranks[0]) if ranks else "")
