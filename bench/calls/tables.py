"""A log of users, items and times, as a table in memory and in files, beside polars.

polars numbers the labels and sums each cell's rows, but sorts neither, as we must. Like ours, its
files are synced and then renamed.
"""

import functools
import importlib
import os
from typing import Any

import numpy as np

import tensketch as ts
from calls import Pair, times
from calls.files import durably, place

MODES = ["user", "item", "time"]
RULES: dict[str, Any] = {"modes": MODES, "value": "amount", "bins": {"time": "hour"}}


def _polars() -> Any:
    os.environ.setdefault("POLARS_MAX_THREADS", os.environ.get("OMP_NUM_THREADS", "2"))
    return importlib.import_module("polars")


@functools.cache
def log(rows: int) -> Any:
    """A toy log spans two days, and any other a year."""
    pl, rng = _polars(), np.random.default_rng(0)
    moments = np.sort(rng.integers((366 if rows > 1000 else 2) * 86400, size=rows))
    return pl.DataFrame(
        {
            "user": "user" + pl.Series(rng.integers(rows // 15, size=rows)).cast(str),
            "item": rng.integers(max(rows // 60, 5), size=rows),
            "time": (np.datetime64("2024-01-01", "s") + moments).astype("M8[ms]"),
            "amount": rng.integers(1, 500, rows) / 100,
        }
    )


@functools.cache
def log_file(ending: str, rows: int) -> str:
    path = place(f"log{rows}.{ending}")
    options = {"datetime_format": "%Y-%m-%d %H:%M:%S"} if ending == "csv" else {}
    getattr(log(rows), f"write_{ending.replace('xlsx', 'excel')}")(path, **options)
    return path


def _coded(frame: Any) -> Any:
    pl = _polars()
    columns = pl.col("user").cast(pl.Categorical), pl.col("time").dt.truncate("1h")
    return frame.lazy().with_columns(columns)


def _same_cells(x: Any, frame: Any) -> bool:
    users = frame.group_by("user").agg(_polars().col("amount").sum())
    sums = dict(zip(x.labels[0].tolist(), np.bincount(x.coords[0], x.values), strict=True))
    return x.nnz == len(frame) and np.allclose([sums[u] for u in users["user"]], users["amount"])


@times("read, {}", of=("csv", "parquet", "xlsx"))
def read(ending: str, large: bool) -> Pair:
    rows = (20_000 if ending == "xlsx" else 3_000_000) if large else 100
    pl, path = _polars(), log_file(ending, rows)

    def plain() -> Any:
        if ending == "csv":
            times = pl.col("time").str.to_datetime("%Y-%m-%d %H:%M:%S", cache=False)
            frame = pl.scan_csv(path).with_columns(times)
        elif ending == "xlsx":
            sheet = importlib.import_module("python_calamine").CalamineWorkbook.from_path(path)
            names, *cells = sheet.get_sheet_by_index(0).to_python()
            frame = pl.DataFrame(cells, names, orient="row")
        else:
            frame = pl.scan_parquet(path)
        return _coded(frame).group_by(MODES).sum().collect()

    return Pair(f"{rows:,} rows", lambda: ts.read(path, **RULES), plain, "polars", _same_cells)


@times("write, {}", of=("csv", "parquet"))
def write(ending: str, large: bool) -> Pair:
    pl, x = _polars(), ts.SparseTensor.from_frame(log(rows := 3_000_000 if large else 100), **RULES)
    labels, coords = [pl.Series(texts.tolist()) for texts in x.labels], x.coords
    ours, theirs = place(f"ours.{ending}"), place(f"theirs.{ending}")

    def plain() -> None:
        columns = {name: labels[m].gather(coords[m]) for m, name in enumerate(MODES)}
        durably(theirs, getattr(pl.DataFrame(columns | {"value": x.values}), f"write_{ending}"))

    def agree(*_: object) -> bool:
        return (reader := getattr(pl, f"read_{ending}"))(ours).head(x.nnz).equals(reader(theirs))

    return Pair(f"{rows:,} rows", lambda: ts.write(ours, x), plain, "polars", agree)


@times("{}.from_frame", of=("SparseTensor", "Observed"))
def from_frame(kind: str, large: bool) -> Pair:
    frame = log(rows := 1_000_000 if large else 100)

    def plain() -> Any:
        """Observations are not summed, so there polars gives each row's indices."""
        if kind == "SparseTensor":
            return _coded(frame).group_by(MODES).sum().collect()
        return (
            _coded(frame)
            .with_columns(_polars().col(MODES).rank("dense").name.suffix("_id"))
            .collect()
        )

    ours = functools.partial(getattr(ts, kind).from_frame, frame, **RULES)
    return Pair(f"{rows:,} rows", ours, plain, "polars", _same_cells)
