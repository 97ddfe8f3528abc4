"""Arrays, lists of entries and saved objects in files, beside each format's own library.

Our writers flush to the disk and replace the file in one step. So the plain way also writes to a
temporary name, syncs and renames. Its readers give an array in memory, so ours is read whole too.
"""

import functools
import importlib
import os
import shutil
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

import tensketch as ts
from calls import Pair, times

_scratch = functools.cache(tempfile.TemporaryDirectory)


def place(name: str) -> str:
    return os.path.join(_scratch().name, name)


def durably(path: str, write: Callable[..., object], *arguments: Any, **keywords: Any) -> str:
    """Call `write` with a temporary name and the arguments; then sync and rename what it wrote."""
    new = Path(path).with_name(f"new.{Path(path).name}")
    write(str(new), *arguments, **keywords)
    if new.is_dir():
        shutil.rmtree(path, ignore_errors=True)
    else:
        with open(new, "rb") as file:
            os.fsync(file)
    os.replace(new, path)
    return path


def _write_hdf5(path: str, x: np.ndarray) -> None:
    with importlib.import_module("h5py").File(path, "w") as file:
        file["x"] = x


def _read_hdf5(path: str) -> np.ndarray:
    with importlib.import_module("h5py").File(path) as file:
        return file["x"][...]


def _library(ending: str) -> tuple[str, Callable[[str, Any], object], Callable[[str], Any]]:
    """Its name, its writer and its reader."""
    import scipy.io
    import xarray

    def to_zarr(path: str, x: np.ndarray) -> None:
        xarray.DataArray(x).to_zarr(path, mode="w", zarr_format=2)

    return {
        "nc": ("xarray", lambda p, x: xarray.DataArray(x).to_netcdf(p), xarray.load_dataarray),
        "zarr": ("xarray", to_zarr, xarray.load_dataarray),
        "h5": ("h5py", _write_hdf5, _read_hdf5),
        "mat": (
            "SciPy",
            lambda p, x: scipy.io.savemat(p, {"X": x}),
            lambda p: scipy.io.loadmat(p)["X"],
        ),
        "npz": ("NumPy", np.savez, lambda p: np.load(p)["arr_0"]),
        "npy": ("NumPy", np.save, np.load),
        "raw": ("NumPy", lambda p, x: x.ravel("F").tofile(p), lambda p: np.fromfile(p, np.float32)),
    }[ending]


@functools.cache
def _cube(large: bool) -> np.ndarray:
    return np.random.default_rng(0).random((250 if large else 20,) * 3, np.float32)


def _read_whole(path: str, x: np.ndarray) -> np.ndarray:
    found = ts.read(path, **({"shape": x.shape, "dtype": x.dtype} if path[-3:] == "raw" else {}))
    return np.array(found) if isinstance(found, np.memmap) else np.asarray(found)


_ARRAYS = "nc", "zarr", "h5", "mat", "npz", "npy", "raw"


@times("read, {}", of=_ARRAYS)
def read_array(ending: str, large: bool) -> Pair:
    (peer, write, read), x = _library(ending), _cube(large)
    write(path := place(f"read{len(x)}.{ending}"), x)

    def agree(ours: np.ndarray, plain: Any) -> bool:
        return np.array_equal(ours, np.reshape(np.asarray(plain), x.shape, order="F"))

    return Pair(f"{len(x)}³", lambda: _read_whole(path, x), lambda: read(path), peer, agree)


@times("write, {}", of=_ARRAYS)
def write_array(ending: str, large: bool) -> Pair:
    (peer, write, _), x = _library(ending), _cube(large)
    ours, theirs = place(f"ours.{ending}"), place(f"theirs.{ending}")
    return Pair(
        f"{len(x)}³",
        lambda: ts.write(ours, x),
        lambda: durably(theirs, write, x),
        peer,
        lambda *_: np.array_equal(_read_whole(ours, x), _read_whole(theirs, x)),
    )


def _entries(ending: str, large: bool) -> tuple[ts.SparseTensor, str, Any, Any]:
    """A tensor; and a library, its writer, and its reader of the coordinates and values."""
    import scipy.io
    import scipy.sparse

    count, rng = 200_000 if large else 100, np.random.default_rng(0)
    coords = rng.integers(count // 10, size=(2 if ending == "mtx" else 3, count))
    x = ts.SparseTensor(coords, rng.random(count))
    if ending == "mtx":
        matrix = scipy.sparse.coo_array((x.values, x.coords))

        def read_matrix(path: str) -> Any:
            return (found := scipy.io.mmread(path)).coords, found.data

        return x, "SciPy", lambda path: scipy.io.mmwrite(path, matrix), read_matrix
    rows = np.column_stack([x.coords.T + 1, x.values])

    def read(path: str) -> Any:
        return (found := np.loadtxt(path))[:, :3].T.astype(int) - 1, found[:, 3]

    return x, "NumPy", lambda path: np.savetxt(path, rows, "%d %d %d %.17g"), read


def same_entries(x: Any, parts: Any) -> bool:
    return np.array_equal(x.coords, parts[0]) and np.allclose(x.values, parts[1], 1e-12, 0)


@times("read, {}", of=("tns", "mtx"))
def read_entries(ending: str, large: bool) -> Pair:
    x, peer, write, read = _entries(ending, large)
    write(path := place(f"read.{ending}"))
    return Pair(f"{x.nnz:,} entries", lambda: ts.read(path), lambda: read(path), peer, same_entries)


@times("write, {}", of=("tns", "mtx"))
def write_entries(ending: str, large: bool) -> Pair:
    x, peer, write, read = _entries(ending, large)
    ours, theirs = place(f"ours.{ending}"), place(f"theirs.{ending}")
    return Pair(
        f"{x.nnz:,} entries",
        lambda: ts.write(ours, x),
        lambda: durably(theirs, write),
        peer,
        lambda *_: same_entries(ts.read(ours), read(theirs)),
    )


@functools.cache
def _saved(kind: str, large: bool) -> Any:
    side, rank = (20_000, 32) if large else (10, 3)
    rng = np.random.default_rng(0)
    factors, core = list(rng.standard_normal((3, side, rank))), rng.standard_normal((rank,) * 3)
    if kind == "CP":
        return ts.CP(None, factors)
    if kind == "Tucker":
        return ts.Tucker(core, factors)
    if kind == "Parafac2":
        return ts.Parafac2(None, [factors[0][:10], list(factors[1:2] * 10), factors[2]])
    if kind == "TensorTrain":
        return ts.TensorTrain([factors[0][None], core, factors[1].T[..., None]])
    if kind == "Study":
        found = ts.select_rank(rng.random((6, 6, 6)), [1, 2], restarts=2, seed=0)
        models = {1: ts.CP(None, factors), 2: ts.CP(None, factors[::-1])}
        return ts.Study(found.rank, found.reason, models, found.table, found.seed)
    if kind == "Compressed":
        return ts.compress(rng.random((120 if large else 10,) * 3), max_error=1e-4)
    x = rng.standard_normal((side, 8, 8))
    if kind == "TreeNetwork":
        return ts.tree(x, ((0, 1), 2), min(rank, 8), seed=0, max_sweeps=1)
    if kind == "IncrementalTucker":
        (growing := ts.IncrementalTucker(min(rank, 8), mode=1)).append(x)
        return growing
    sketch = getattr(ts, kind)(x.shape, (rank, 3, 3) if kind == "TuckerSketch" else (rank, 3))
    sketch.update(x)
    return sketch


def _arrays(path: str) -> dict[str, np.ndarray]:
    """Those of numbers: a user would save nothing else."""
    with np.load(path) as saved:
        return {name: array for name, array in saved.items() if array.ndim}


def _same_arrays(first: dict[str, Any], second: dict[str, Any]) -> bool:
    return first.keys() == second.keys() and all(
        first[name].tobytes() == second[name].tobytes() for name in first
    )


_MODELS = "CP", "Tucker", "Parafac2", "TensorTrain", "TreeNetwork"
_OTHERS = "TuckerSketch", "TTSketch", "IncrementalTucker", "Study", "Compressed"


@times("{}.save", of=(*_MODELS, *_OTHERS))
def save(kind: str, large: bool) -> Pair:
    saved, ours, theirs = _saved(kind, large), place(f"{kind}.npz"), place("arrays.npz")
    saved.save(ours)
    arrays = _arrays(ours)
    return Pair(
        f"{os.path.getsize(ours) / 1e3:,.0f} kB",
        lambda: saved.save(ours),
        lambda: durably(theirs, np.savez, **arrays),
        agree=lambda *_: _same_arrays(_arrays(ours), _arrays(theirs)),
    )


@times("load, {}", of=("CP", "Tucker", "TuckerSketch"))
def load(kind: str, large: bool) -> Pair:
    _saved(kind, large).save(ours := place(f"{kind}.npz"))
    np.savez(theirs := place("arrays.npz"), **_arrays(ours))

    def agree(loaded: Any, arrays: dict[str, Any]) -> bool:
        loaded.save(ours)
        return _same_arrays(_arrays(ours), arrays)

    given = f"{os.path.getsize(ours) / 1e3:,.0f} kB"
    return Pair(given, lambda: ts.load(ours), lambda: _arrays(theirs), agree=agree)


@times("load, compact")
def load_compact(large: bool) -> Pair:
    """The plain way to a small file with the same numbers is to deflate them."""
    side, rng = 120 if large else 10, np.random.default_rng(0)
    sizes = np.arange(1, side + 1) ** -0.7
    x = rng.standard_normal((side,) * 3) * sizes[:, None, None] * sizes[:, None] * sizes
    ts.tucker(x, rel_error=0.05).save(ours := place("compact.npz"), compact=True)
    np.savez_compressed(theirs := place("arrays.npz"), (m := ts.load(ours)).core, *m.factors)

    def agree(model: ts.Tucker, arrays: dict[str, Any]) -> bool:
        return np.allclose(model.core, arrays["arr_0"])

    given = f"{os.path.getsize(ours) / 1e3:,.0f} kB"
    return Pair(given, lambda: ts.load(ours), lambda: _arrays(theirs), agree=agree)


@times("{}.save_factors", of=("CP", "Tucker"))
def save_factors(kind: str, large: bool) -> Pair:
    side, rank = (3000, 20) if large else (10, 3)
    rng = np.random.default_rng(0)
    factors = list(rng.standard_normal((3, side, rank)))
    model = ts.CP(None, factors) if kind == "CP" else ts.Tucker(rng.random((rank,) * 3), factors)
    last = model.weights if kind == "CP" else model.core

    def plain() -> list[str]:
        tables = [np.column_stack([np.arange(side), factor]) for factor in model.factors]
        tables.append(
            np.column_stack([*np.indices(last.shape).reshape(last.ndim, -1) + 1, last.ravel()])
        )
        return [
            durably(place(f"{n}.csv"), np.savetxt, table, "%.17g", ",", header="columns")
            for n, table in enumerate(tables)
        ]

    def agree(*paths: list[str]) -> bool:
        tables = ([np.loadtxt(p, delimiter=",", skiprows=1) for p in some] for some in paths)
        return all(np.array_equal(a, b) for a, b in zip(*tables, strict=True))

    given = f"{side:,}³, rank {rank}"
    return Pair(given, lambda: model.save_factors(place(kind)), plain, agree=agree)


def _lazy(large: bool) -> tuple[ts.LazyArray, Any]:
    """One netCDF variable, as we and xarray open it."""
    import xarray

    if not os.path.exists(path := place(f"lazy{large}.nc")):
        xarray.DataArray(_cube(large), dims=["time", "y", "x"], name="v").to_netcdf(path)
    return ts.read(path), xarray.open_dataarray(path, cache=False)


@times("LazyArray.{}", of=("__getitem__", "to_dense", "to_xarray", "transpose"))
def lazy(method: str, large: bool) -> Pair:
    x, theirs = _lazy(large)
    ours, plain = {
        "__getitem__": (lambda: x[2:-2, 5:], lambda: theirs[2:-2, 5:].values),
        "to_dense": (x.to_dense, lambda: theirs.values),
        "to_xarray": (x.to_xarray, theirs.compute),
        "transpose": (
            lambda: x.transpose([2, 0, 1]).to_dense(),
            lambda: theirs.transpose("x", "time", "y").values,
        ),
    }[method]
    return Pair(f"{len(x)}³", ours, plain, "xarray", np.array_equal)


@times("datasets.flights")
def flights(large: bool) -> Pair:
    """Only our first call reads the file, so this times a later one."""

    def plain() -> Any:
        with np.load(Path(ts.datasets.__file__).with_name("flights.npz")) as saved:
            return saved["coords"], saved["counts"], [saved[name] for name in saved["mode_names"]]

    return Pair("its one file", ts.datasets.flights, plain, agree=same_entries)
