"""Whether a file holds only what `ts.write` would write again."""

import errno
import os
import re
from collections.abc import Iterable, Sequence

import numpy as np

from .._base.extras import from_extra
from .._base.files import naming_damage
from .._base.outputs import check_output
from .._base.types import Path
from .arrays.formats import array_format
from .arrays.hdf5 import hdf5_members
from .arrays.matlab import WRITTEN_NAME
from .arrays.netcdf import netcdf_members
from .arrays.zarr_store import is_zarr_folder, zarr_members
from .names import name_of
from .text.streams import is_binary, opened

_MEMBERS = {"netcdf": netcdf_members, "hdf5": hdf5_members, "zarr": zarr_members}
_NPZ_MEMBER = re.compile(r"(tensor|coords|values|shape|missing|labelling|(labels|coordinate)_\d+)")


def check_tensor_output(
    path: Path,
    format: str,
    overwrite: bool,
    inputs: Iterable[Path] = (),
    names: Sequence[str] | None = None,
) -> None:
    """`names` are those of the variable or the columns to be written, once they are known."""
    if format == "zarr" and os.path.isdir(path) and os.listdir(path) and not is_zarr_folder(path):
        raise OSError(errno.EISDIR, "it is a folder that holds something else", os.fspath(path))

    def is_replaceable(path: str) -> bool:
        if (found := _written_names(path, format)) is None:
            return False
        old = {name for name in found if not re.fullmatch(r"mode_\d+", name)}
        return names is None or old <= set(names) or set(names) <= old  # as for a slice of it

    check_output(path, is_replaceable, overwrite, inputs, may_be_folder=format == "zarr")


def _written_names(path: str, format: str) -> list[str] | None:
    """Those of its variable or its mode columns; or None if `ts.write` would not write the like."""
    if not os.path.isdir(path):
        with opened(path) as given:
            head, found = given.head, array_format(path, given)
        if found != {"netcdf": "netCDF", "hdf5": "HDF5", "mat": "MATLAB"}.get(format):
            return None
    if format in _MEMBERS:
        variable = _MEMBERS[format](path).written_variable()
        return None if variable is None else [variable]
    if format in ("csv", "tsv", "parquet"):
        *modes, last = _columns(path, head, format)
        return modes if re.fullmatch("value_*", last) else None
    with naming_damage(path):
        return [] if _is_alike(path, head, format) else None


def _columns(path: str, head: bytes, format: str) -> list[str]:
    import csv

    with naming_damage(path):
        if format == "parquet":
            return list(from_extra("pyarrow.parquet", "table", "Parquet").read_schema(path).names)
        lines = head.decode("utf-8-sig", "replace").splitlines(keepends=True)
        rows = (line for line in lines if not line.startswith("# tensketch"))
        names = next(csv.reader(rows, delimiter="," if format == "csv" else "\t"))
        return [name.removeprefix("'") for name in names]


def _is_alike(path: str, head: bytes, format: str) -> bool:
    if format == "mat":
        import scipy.io

        return [name for name, *_ in scipy.io.whosmat(path)] == [WRITTEN_NAME]
    if format == "npz":
        with open(path, "rb") as file, np.load(file) as saved:
            is_whole = "tensor" in saved or {"coords", "values", "shape"} <= set(saved)
            return is_whole and all(map(_NPZ_MEMBER.fullmatch, saved))
    if format == "raw":  # which has no mark, so that others' marks and its name must decide
        is_other = head.startswith((b"PK\3\4", b"PAR1", np.lib.format.MAGIC_PREFIX))
        return not is_other and (is_binary(head) or name_of(path).format == "raw")
    if format == "npy":
        return head.startswith(np.lib.format.MAGIC_PREFIX)
    numbers = re.sub(rb"(?m)^#.*\n", b"", head)
    is_listing = head.startswith((b"%%MatrixMarket", b"sptensor", b"# tensketch"))
    return is_listing or bool(re.fullmatch(rb"[-+\d.eE\s]+", numbers))
