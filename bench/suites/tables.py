"""Reading a table of two million rows, beside pandas doing the same, and on two ranks."""

import shutil
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import tensketch as ts
from harness import Figures, Settings, in_turn, measured, print_header, print_row, seconds, side

ROWS = 2_000_000
MODES = ["user", "item", "day"]


def ours(path: str, is_shared: bool, seed: int) -> Figures | None:
    comm = None
    if is_shared:
        from mpi4py import MPI

        comm = MPI.COMM_WORLD
    _, figures = measured(lambda: ts.read(path, modes=MODES, value="amount", comm=comm))
    return figures if comm is None or comm.Get_rank() == 0 else None


def by_pandas(path: str, seed: int) -> Figures:
    def read() -> ts.SparseTensor:
        frame = pd.read_csv(path) if path.endswith(".csv") else pd.read_parquet(path)
        frame["day"] = pd.to_datetime(frame["day"], format="%d.%m.%Y")
        codes = [frame[name].factorize(sort=True)[0] for name in MODES]
        return ts.SparseTensor(codes, frame["amount"].to_numpy())

    return measured(read)[1]


def _table() -> pd.DataFrame:
    rng = np.random.default_rng(0)
    days = pd.date_range("2020-01-01", periods=1000).strftime("%d.%m.%Y")
    return pd.DataFrame(
        {
            "user": pd.Series(rng.integers(200_000, size=ROWS)).map("user{}".format),
            "item": rng.integers(50_000, size=ROWS),
            "day": days[rng.integers(len(days), size=ROWS)],
            "amount": rng.integers(1, 500, ROWS) / 100,
        }
    )


def run(settings: Settings) -> None:
    mpiexec = shutil.which("mpiexec", path=Path(sys.executable).parent) or "mpiexec"
    pair = settings._replace(threads=1, launcher=[mpiexec, "-n", 2])
    table = _table()
    print_header("file", "tensketch", "pandas", "two ranks")
    with tempfile.TemporaryDirectory() as folder:
        for kind in settings.chosen(["csv", "parquet"]):
            path = str(Path(folder, f"table.{kind}"))
            getattr(table, f"to_{kind}")(path, index=False)
            found = in_turn(
                settings,
                side(settings, ours, path, False),
                side(settings, by_pandas, path),
                side(pair, ours, path, True),
            )
            print_row(kind, *(f"{seconds(f['seconds'])}, {f['extra']:.0f} MB" for f in found))
