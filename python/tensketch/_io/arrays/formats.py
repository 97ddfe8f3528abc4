"""The files that hold named arrays: HDF5, netCDF, Zarr and MATLAB's."""

import contextlib
import dataclasses
import importlib.util
import os
from collections.abc import Callable
from typing import Any

import numpy as np

from ..._base.types import Path
from ..._data.lazy import LazyArray, after_last_use, in_memory, is_read_in_blocks
from ..._data.stream import DEFAULT_MEMORY
from ..names import name_of
from ..options import Options, Reading
from ..text.streams import Input
from .hdf5 import is_hdf5, read_hdf5
from .matlab import matlab_format, read_mat, read_mat73
from .netcdf import CLASSIC_MARKS, read_netcdf
from .zarr_store import read_zarr, zarr_root

_READERS: dict[str, Callable[[Path, Options, contextlib.ExitStack], Any]] = {
    "HDF5": read_hdf5,
    "netCDF": read_netcdf,
    "Zarr": read_zarr,
    "MATLAB": read_mat,
    "MATLAB 7.3": read_mat73,
}
# Formats that have no reader here, and that would be taken for raw numbers.
_OTHERS = {
    b"\x0e\x03\x13\x01": "this is HDF4; convert it to HDF5 with h4toh5",
    b"GRIB": "this is GRIB; open it with xarray and cfgrib, and pass a variable",
}


def array_format(path: Path, given: Input) -> str | None:
    """A netCDF file whose mark lies deep within it counts as HDF5 until it is opened."""
    head = given.head
    if head.startswith(np.lib.format.MAGIC_PREFIX):
        return None
    named = name_of(path).format
    if (format := matlab_format(head, named == "mat")) is not None:
        return format
    if is_hdf5(head):
        lacks_h5py = named == "netcdf" and importlib.util.find_spec("h5py") is None
        return "netCDF" if b"_NCProperties" in head or lacks_h5py else "HDF5"
    if head.startswith(CLASSIC_MARKS):
        return "netCDF"
    if given.archive:
        return None if zarr_root(given.archive.namelist()) is None else "Zarr"
    for mark, advice in _OTHERS.items():
        if head.startswith(mark) and b"\0" in head[:16]:
            raise ValueError(advice)
    return None


def read_array_file(path: Path, given: Input | None, format: str, options: Options) -> Reading:
    """`given` is None for a folder. A small array is read now, and its file closed."""
    if options.modes is not None:
        raise ValueError(
            f"this is {format}, not a table, so it takes no modes= (--columns); "
            "variable= (--variable) chooses an array"
        )
    is_in_place = given is None or given.is_plain_file
    # Each rank reads its own slices of an array. Anything else is left to rank 0.
    is_shared = is_in_place and not options.missing and options.like is None and format != "MATLAB"
    is_first = options.processes.number == 0
    if not (is_first or is_shared):
        return Reading(None, format)
    with contextlib.ExitStack() as stack:
        where = path if is_in_place else _copied_to_disk(given, stack)
        array = _READERS[format](where, options, stack)
        if array is None:
            format, array = "netCDF", read_netcdf(where, options, stack)
        if not isinstance(array, LazyArray):
            return Reading(array if is_first else None, format)
        array = dataclasses.replace(array, _path=os.path.abspath(path))
        if (is_shared and options.processes.count > 1) or is_read_in_blocks(array, DEFAULT_MEMORY):
            after_last_use(array, stack.pop_all().close)
            return Reading(array, format)
        values = np.asanyarray(array.to_dense())
    return Reading(values if array.mode_names is None else in_memory(values, array), format)


def _copied_to_disk(given: Any, stack: contextlib.ExitStack) -> str:
    """The libraries seek, which a pipe or a compressed file cannot do."""
    import shutil
    import tempfile

    path = os.path.join(stack.enter_context(tempfile.TemporaryDirectory()), "unpacked")
    with open(path, "wb") as copy:
        shutil.copyfileobj(given, copy)
    return path
