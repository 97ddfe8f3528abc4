"""Run under mpiexec. The ranks' shares of a table must add up to what one process reads."""

import gzip
import sys
import warnings
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from mpi4py import MPI

import tensketch as ts

COMM, FOLDER = MPI.COMM_WORLD, Path(sys.argv[1])
RNG = np.random.default_rng(0)
ROWS = 600
FRAME = pd.DataFrame(
    {
        "who": RNG.choice(["ann", 'b "x"\nc', "d,e", "fé"], ROWS),
        "to": np.sort(RNG.choice(["ann", "gus", "zed"], ROWS)),
        # Only the last rows show that the day comes first.
        "day": [f"{1 + n * 14 // ROWS}/{1 + n % 3}/2024" for n in range(ROWS)],
        "id": 2**60 + np.arange(ROWS) // 50,
        "v": RNG.integers(1, 9, ROWS).astype(float),
    }
)
TEXT = FRAME.to_csv(index=False)
COLUMNS = {"modes": ["who", "to", "day", "id"], "value": "v", "shared": ["who", "to"]}


def written(name, content):
    if COMM.rank == 0:
        path = FOLDER / name
        content(path) if callable(content) else path.write_bytes(content)
    COMM.barrier()
    return FOLDER / name


def check(path, is_even=True, **options):
    with warnings.catch_warnings(record=True) as alone:
        warnings.simplefilter("always")
        whole = ts.read(path, **options)
    with warnings.catch_warnings(record=True) as shared:
        warnings.simplefilter("always")
        share = ts.read(path, comm=COMM, **options)
    assert [str(w.message) for w in shared] == [str(w.message) for w in alone]
    assert (share.shape, share.mode_names) == (whole.shape, whole.mode_names)
    for mine, theirs in zip(share.labels or (), whole.labels or (), strict=True):
        assert mine.tolist() == theirs.tolist()
    coords, values = map(np.hstack, zip(*COMM.allgather((share.coords, share.values)), strict=True))
    joined = type(whole)(coords, values, whole.shape)
    np.testing.assert_array_equal(joined.to_dense(), whole.to_dense())
    assert joined.nnz == whole.nnz
    assert not is_even or share.nnz < 1.5 * len(values) / COMM.size
    return share, whole


def zipped(path):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("t.csv", TEXT)


share, whole = check(written("plain.csv", b"A title\n\n" + TEXT.encode()), **COLUMNS)
model = ts.tucker(share, 2, seed=0, comm=COMM)
assert model.error(whole) == pytest.approx(model.report.error)
check(written("t.gz", gzip.compress(TEXT.replace("\n", "\r\n").encode())), **COLUMNS, missing=True)
check(written("t.zip", zipped), **COLUMNS, bins={"day": ["month", "weekday"]})
check(
    written("windows.csv", (TEXT.replace("é", "e") + "é,ann,1/1/2024,1,1").encode("cp1252")),
    **COLUMNS,
)
check(written("tiny.csv", b"a,b\nx,y\n"), is_even=False, modes=["a", "b"])
commas = 'a,b,v\nx,y,"0,5"\n' + "".join(f'x,{n},"1,234"\n' for n in range(60))
check(written("commas.csv", commas.encode()), modes=["a", "b"], value="v")

HOLES = FRAME.assign(id=FRAME["id"].astype("Int64").mask(FRAME.index > 590))
for size in (70, ROWS):
    path = written(f"{size}.parquet", lambda p, size=size: HOLES.to_parquet(p, row_group_size=size))
    check(path, **COLUMNS, drop_empty=True, bins={"day": "week"})
with pytest.raises(ValueError, match="no value in row 591"):
    ts.read(path, **COLUMNS, comm=COMM)
check(written("parts", lambda p: FRAME.to_parquet(p, partition_cols=["to"])), **COLUMNS)
check(written("one.parquet", FRAME[:1].to_parquet), is_even=False, **COLUMNS)
check(written("own.parquet", lambda p: ts.write(p, whole)))
times = "a,b\n" + "".join(f"2024-01-{day:02} 09:00,x\n" for day in range(1, 31, 2))
check(written("times.csv", times.encode()), is_even=False, modes=["a", "b"], bins={"a": "day"})

early = ts.SparseTensor.from_frame(FRAME[:150], ["who", "to", "day"], day_first=True)
check(FOLDER / "plain.csv", is_even=False, like=early, new="day", unknown="drop")
with pytest.raises(ValueError, match=f"{(FRAME['to'] != 'ann').sum()} of {ROWS} rows .*'zed'"):
    ts.read(FOLDER / "plain.csv", like=early, new="day", comm=COMM)
with pytest.raises(ValueError, match=f"line {TEXT.count(chr(10)) + 1}: value 'x'"):
    ts.read(written("bad.csv", TEXT.encode() + b"a,b,1/1/2024,1,x\n"), **COLUMNS, comm=COMM)

check(written("gaps.npy", lambda p: np.save(p, np.where(np.eye(6), np.nan, 1))), missing=True)
share, whole = check(FOLDER / "plain.csv", **COLUMNS, missing=True)
assert model.error(share, comm=COMM) == pytest.approx(model.error(whole))
wide = ts.read(written("wide.csv", TEXT.encode("utf-16")), **COLUMNS, comm=COMM)
assert (wide is None) == (COMM.rank > 0)
print("passed")
