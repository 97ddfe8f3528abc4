"""Writing and reading dense arrays, against each format's own library.

The libraries neither flush to the disk nor replace a file atomically, and `ts.write` does both.
"""

import os
import tempfile
from functools import partial

import h5py
import numpy as np
import scipy.io
import xarray

import tensketch as ts
from harness import Settings, best_time, print_header, print_row, seconds

SIDES = 20, 250


def write_hdf5(path: str, x: np.ndarray) -> None:
    with h5py.File(path, "w") as file:
        file["x"] = x


def read_hdf5(path: str) -> np.ndarray:
    with h5py.File(path) as file:
        return file["x"][...]


def read_whole(path: str) -> np.ndarray:
    x = ts.read(path)
    return np.array(x) if isinstance(x, np.memmap) else np.asarray(x)


LIBRARIES = {
    "nc": (lambda path, x: xarray.DataArray(x).to_netcdf(path), xarray.load_dataarray),
    "zarr": (
        lambda path, x: xarray.DataArray(x).to_zarr(path, mode="w", zarr_format=2),
        xarray.load_dataarray,
    ),
    "h5": (write_hdf5, read_hdf5),
    "mat": (lambda path, x: scipy.io.savemat(path, {"X": x}), scipy.io.loadmat),
    "npz": (np.savez, lambda path: np.load(path)["arr_0"]),
    "npy": (np.save, np.load),
}


def run(settings: Settings) -> None:
    print_header("float32 cube", "format", "write", "of the library's", "read", "of the library's")
    for side in SIDES:
        x = np.random.default_rng(0).random((side,) * 3, np.float32)
        for ending in settings.chosen(LIBRARIES):
            write, read = LIBRARIES[ending]
            with tempfile.TemporaryDirectory() as folder:
                ours, theirs = (os.path.join(folder, f"{name}.{ending}") for name in "ab")
                jobs = [partial(ts.write, ours, x), partial(write, theirs, x)]
                jobs += [partial(read_whole, theirs), partial(read, theirs)]
                times = [best_time(job, 3)[1] for job in jobs]
            writing, reading = (f"{times[n] / times[n + 1]:.2f}" for n in (0, 2))
            print_row(side, ending, seconds(times[0]), writing, seconds(times[2]), reading)
