"""The files that hold named arrays: HDF5, netCDF, Zarr and MATLAB 7.3."""

import contextlib
import os
import shutil
from collections.abc import Callable
from typing import Any

from ..._base.types import Path
from ..._data.lazy import LazyArray
from ..options import Options, Reading
from ..text.streams import Input
from .hdf5 import is_hdf5, read_hdf5
from .matlab import read_mat73
from .netcdf import CLASSIC_MARKS, HDF5_MARKS, read_netcdf
from .variables import settled
from .zarr_store import read_zarr, zarr_root

_READERS: dict[str, Callable[[Path, Options, contextlib.ExitStack], Any]] = {
    "HDF5": read_hdf5,
    "netCDF": read_netcdf,
    "Zarr": read_zarr,
    "MATLAB 7.3": read_mat73,
}
# Formats that have no reader here, and that would be taken for raw numbers.
_OTHERS = {
    b"\x0e\x03\x13\x01": "this is HDF4; convert it to HDF5 with h4toh5",
    b"GRIB": "this is GRIB; open it with xarray and cfgrib, and pass a variable",
}


def array_format(path: Path, given: Input) -> str | None:
    head = given.head
    if is_hdf5(head):
        if head.startswith(b"MATLAB 7.3"):
            return "MATLAB 7.3"
        return "netCDF" if any(mark in head for mark in HDF5_MARKS) else "HDF5"
    if head.startswith(CLASSIC_MARKS):
        return "netCDF"
    if head.startswith(b"PK\x03\x04") and given.is_plain_file:
        import zipfile

        with contextlib.suppress(zipfile.BadZipFile), zipfile.ZipFile(path) as archive:
            return None if zarr_root(archive.namelist()) is None else "Zarr"
    for mark, advice in _OTHERS.items():
        if head.startswith(mark) and b"\0" in head[:16]:
            raise ValueError(advice)
    return None


def read_array_file(path: Path, given: Input | None, format: str, options: Options) -> Reading:
    """`given` is None for a folder."""
    if options.modes is not None:
        raise ValueError(
            f"this is {format}, not a table, so it takes no modes= (--columns); "
            "variable= (--variable) chooses an array"
        )

    is_in_place = given is None or given.is_plain_file
    # Each rank reads its own slices of an array. Anything else is left to rank 0.
    is_shared = is_in_place and not options.missing and options.like is None
    if options.processes.number > 0 and not is_shared:
        return Reading(None, format)

    def open_array(stack: contextlib.ExitStack) -> Any:
        where = path if is_in_place else _copied_to_disk(given, stack)
        return _READERS[format](where, options, stack)

    tensor = settled(open_array, is_shared and options.processes.count > 1)
    is_mine = options.processes.number == 0 or isinstance(tensor, LazyArray)
    return Reading(tensor if is_mine else None, format)


def _copied_to_disk(given: Any, stack: contextlib.ExitStack) -> str:
    """The libraries seek, which a pipe or a compressed file cannot do."""
    import tempfile

    path = os.path.join(stack.enter_context(tempfile.TemporaryDirectory()), "unpacked")
    with open(path, "wb") as copy:
        shutil.copyfileobj(given, copy)
    return path
