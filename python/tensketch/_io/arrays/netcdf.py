"""netCDF 3 and 4, through xarray."""

import contextlib
import os
import threading
import warnings
from typing import Any

import numpy as np

from ..._base.checks import from_extra
from ..._base.files import naming_damage
from ..._base.types import Path
from ..._data.conventions import Decoder, declared_fills
from ..._data.lazy import LazyArray
from ..._data.stream import DEFAULT_MEMORY
from ..options import Options
from .variables import THE_FILE, Members, Variable, chosen_variable, coordinates_of, lazy_variable

CLASSIC_MARKS = b"CDF\x01", b"CDF\x02", b"CDF\x05"
# The library is not thread-safe. xarray's lock covers reading, but not all of opening a file.
LOCK = threading.RLock()
# One by one, since open_groups ignores decode_cf=False.
_UNDECODED = dict.fromkeys(
    ("mask_and_scale", "decode_times", "decode_timedelta", "concat_characters", "decode_coords"),
    False,
)


def _groups(path: Path, stack: contextlib.ExitStack) -> dict[str, Any]:
    from_extra("netCDF4", "netcdf", "a netCDF file")
    xarray = from_extra("xarray", "netcdf", "a netCDF file")

    def close() -> None:
        with LOCK:
            for group in groups.values():
                group.close()

    with LOCK, naming_damage(THE_FILE), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of other variables than the one that is wanted
        # An absolute path cannot be taken for a URL.
        groups = xarray.open_groups(
            os.path.abspath(path), engine="netcdf4", cache=False, **_UNDECODED
        )
    stack.callback(close)
    return dict(groups)


def netcdf_members(path: Path) -> Members:
    with contextlib.ExitStack() as stack:
        root, *others = (groups := _groups(path, stack)).values()
        dims = {name: variable.dims for name, variable in root.variables.items()}
        return Members(root.attrs, dims | dict.fromkeys(groups if others else (), ()))


def read_netcdf(path: Path, options: Options, stack: contextlib.ExitStack) -> LazyArray:
    groups = _groups(path, stack)
    if (size := os.path.getsize(path)) < (least := _least_size(path, groups["/"])):
        raise ValueError(f"it is cut off: it has {size} bytes, but needs {least}")
    variables = {
        f"{folder}/{name}".lstrip("/"): Variable(
            data, data.attrs, [None if dim.startswith("phony_dim_") else dim for dim in data.dims]
        )
        for folder, group in groups.items()
        for name, data in group.variables.items()
    }
    name = chosen_variable(variables, options.variable)
    data, attrs, _ = variable = variables[name]
    data.dims = [f"axis_{n}" for n in range(data.ndim)]  # xarray warns of one that is repeated

    def read(box: Any) -> Any:
        with LOCK:
            return data[box].values

    fills = declared_fills(data)
    is_ours = Members(groups["/"].attrs, {name: ()}).written_variable() is not None
    if data.dtype.kind in "iu" and data.dtype.itemsize > 1 and "_FillValue" not in attrs:
        # Cells that were never written hold this. For bytes, the format says to assume none.
        default = from_extra("netCDF4", "netcdf", "").default_fillvals[data.dtype.str[1:]]
        with naming_damage(THE_FILE):  # integers stay integers where it is cheap to tell
            is_used = not is_ours and (32 * data.size > DEFAULT_MEMORY or default in read(...))
        fills += [data.dtype.type(default)] * is_used
    decoder, chunks = Decoder(data.dtype, attrs, fills), data.encoding.get("chunksizes")
    with LOCK:
        return lazy_variable(name, variable, decoder, chunks, coordinates_of(variables, name), read)


def _least_size(path: Path, root: Any) -> int:
    """The bytes of a classic file with no slack. The library reads zeros past a file's end."""
    with open(path, "rb") as file:
        if (mark := file.read(4)) not in CLASSIC_MARKS:
            return 0
    count, place = 8 if mark[3] == 5 else 4, 4 if mark[3] == 1 else 8

    def counted(value: Any) -> int:
        size = len(value) if isinstance(value, str | bytes) else np.asarray(value).nbytes
        return count + size + -size % 4

    def attributes(owner: Any) -> int:
        return 4 + count + sum(counted(n) + 4 + counted(v) for n, v in owner.attrs.items())

    size = 12 + 3 * count + attributes(root) + sum(counted(n) + count for n in root.sizes)
    for name, array in root.variables.items():
        size += counted(name) + (array.ndim + 2) * count + attributes(array) + 4 + place
        size += int(array.size) * array.dtype.itemsize
    return size
