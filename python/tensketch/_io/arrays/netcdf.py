"""netCDF 3 and 4, through netCDF4."""

import contextlib
import os
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..._base.extras import from_extra
from ..._base.files import naming_damage
from ..._base.types import Path
from ..._data.conventions import Packing
from ..._data.fills import attributes_of, declared_fills
from ..._data.lazy import LazyArray
from ..options import Options
from .variables import THE_FILE, Axis, aides_among, chosen, labelling_from, lazy_variable

CLASSIC_MARKS = b"CDF\x01", b"CDF\x02", b"CDF\x05"
# Attributes by which an HDF5 file shows that netCDF wrote it.
HDF5_MARKS = b"_NCProperties", b"_Netcdf4Dimid", b"_nc3_strict"


def read_netcdf(path: Path, options: Options, stack: contextlib.ExitStack) -> LazyArray:
    netcdf = from_extra("netCDF4", "netcdf", "a netCDF file")
    with naming_damage(THE_FILE):
        # An absolute path cannot be taken for a URL.
        file = stack.enter_context(netcdf.Dataset(os.path.abspath(path)))
        file.set_auto_maskandscale(False)
        file.set_auto_chartostring(False)
        arrays = dict(_arrays_in(file))
        attributes = {name: attributes_of(array) for name, array in arrays.items()}
    if file.disk_format == "NETCDF3" and (size := os.path.getsize(path)) < _least_size(file):
        raise ValueError(f"it is cut off: it has {size} bytes, but needs {_least_size(file)}")
    shapes = {name: array.shape for name, array in arrays.items()}
    name = chosen(shapes, options.variable, aides_among(attributes))
    array, fills = arrays[name], declared_fills(arrays[name])
    if "_FillValue" not in attributes[name] and array.dtype.itemsize > 1:
        # Cells that were never written hold this. For bytes, the format says to assume none.
        fills.append(array.dtype.type(netcdf.default_fillvals[array.dtype.str[1:]]))
    labelling = labelling_from(list(map(_axis, array.get_dims())), array.shape)
    packing = Packing.of(array.dtype, attributes[name], fills)
    return lazy_variable(array, name, packing, array.chunking(), labelling)


def _arrays_in(group: Any, prefix: str = "") -> Iterator[tuple[str, Any]]:
    for name, array in group.variables.items():
        if array.shape and isinstance(array.datatype, np.dtype) and array.dtype.kind in "iuf":
            yield prefix + name, array
    for name, inner in group.groups.items():
        yield from _arrays_in(inner, f"{prefix}{name}/")


def _axis(dimension: Any) -> Axis:
    if dimension.name.startswith("phony_dim_"):  # netCDF's name for an axis that has none
        return Axis()
    found = dimension.group().variables.get(dimension.name)
    if found is None or found.dimensions[:1] != (dimension.name,):
        return Axis(dimension.name)
    return Axis(dimension.name, found, attributes_of(found))


def _least_size(file: Any) -> int:
    """The bytes of a classic file with no slack. The library reads zeros past a file's end."""
    count = 8 if file.data_model == "NETCDF3_64BIT_DATA" else 4
    place = 4 if file.data_model == "NETCDF3_CLASSIC" else 8

    def counted(value: Any) -> int:
        size = len(value) if isinstance(value, str | bytes) else np.asarray(value).nbytes
        return count + size + -size % 4

    def attributes(owner: Any) -> int:
        return 4 + count + sum(counted(n) + 4 + counted(v) for n, v in attributes_of(owner).items())

    size = 12 + 3 * count + attributes(file) + sum(counted(n) + count for n in file.dimensions)
    for name, array in file.variables.items():
        size += counted(name) + (array.ndim + 2) * count + attributes(array) + 4 + place
        size += int(array.size) * array.dtype.itemsize
    return size
