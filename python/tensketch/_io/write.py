"""`ts.write`, and which files it may replace."""

import contextlib
import csv
import dataclasses
import errno
import importlib
import os
import re
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from .._base.checks import check_choice, check_int, from_extra, warn
from .._base.files import naming_damage
from .._base.outputs import check_output, replacing, replacing_by_name
from .._base.types import Array, Path
from .._data.foreign import (
    as_real_array,
    is_dask_array,
    labelling_of,
    source_file,
    unwrapped,
    with_checked_chunks,
    with_mask,
)
from .._data.labels.labelling import Labelling, relabelled
from .._data.labels.selecting import mode_titles
from .._data.lazy import LazyArray
from .._data.observed import Listed, Observed, weights_of
from .._data.sparse_tensor import as_sparse
from .._models.base import Model, part_of
from .._numerics.linalg import memory_order
from .._runtime.threads import using_threads
from .arrays.binary import write_npz
from .arrays.formats import array_format
from .arrays.hdf5 import hdf5_members
from .arrays.matlab import is_written_mat, write_mat
from .arrays.netcdf import netcdf_members
from .arrays.writers import (
    dtype_with_gaps,
    stored_names,
    write_hdf5,
    write_netcdf,
    write_npy,
    write_raw,
    write_zarr,
)
from .arrays.zarr_store import is_zarr_folder, zarr_members
from .names import name_of
from .tables.writing import write_delimited, write_parquet
from .text.streams import HEAD_BYTES, is_binary, opened
from .text.writing import as_listed, write_frostt, write_matrix_market, write_sptensor


class _Format(NamedTuple):
    write: Callable[[BinaryIO, Any, int], object]
    bases: tuple[int, ...]  # the first indices that it can have; the usual one leads


_FORMATS = {
    "frostt": _Format(write_frostt, (1, 0)),
    "sptensor": _Format(write_sptensor, (1, 0)),
    "mtx": _Format(write_matrix_market, (1,)),
    "ttx": _Format(write_matrix_market, (1,)),
    "mat": _Format(lambda file, x, _: write_mat(file, x), (1,)),
    "npy": _Format(lambda file, x, _: write_npy(file, x), (0,)),
    "npz": _Format(lambda file, x, _: write_npz(file, x), (0,)),
    "raw": _Format(lambda file, x, _: write_raw(file, x), (0,)),
    "csv": _Format(partial(write_delimited, delimiter=","), (0, 1)),
    "tsv": _Format(partial(write_delimited, delimiter="\t"), (0, 1)),
    "parquet": _Format(write_parquet, (0, 1)),
}
_ARRAY_FILES = {"netcdf": write_netcdf, "hdf5": write_hdf5, "zarr": write_zarr}
_TABLES = "csv", "tsv", "parquet"
_LISTS = "frostt", "sptensor", "mtx", "ttx", *_TABLES
_NEED_SEEKING = "mat", "npz", "parquet"


def write(
    path: Path,
    x: Any,
    *,
    format: str | None = None,
    index_base: int | None = None,
    overwrite: bool = False,
    threads: int | None = None,
) -> None:
    """Write a tensor so that `ts.read` gives it back. The file appears only once it is whole.

    Cost: one pass over the entries. A model is rebuilt, which takes time in proportion to its
    cells. For netCDF, HDF5, Zarr, .npy and CSV files that is done a block at a time.

    Args:
        path: The file. A name that ends in .gz, .bz2 or .xz is compressed.
        x: A SparseTensor, a dense or sparse array, or a model, which is rebuilt; or an Observed.
            Its zeros and repeats are listed, and in the formats of arrays its gaps are NaN. Only
            "npz" takes one that has weights.
        format: "frostt", "sptensor", "mtx", "ttx", "mat", "npy", "npz", "raw", "csv", "tsv",
            "parquet", "netcdf", "hdf5" or "zarr". By default the name's extension decides: one of a
            format that cannot be written is refused, and an unknown one means FROSTT. "sptensor"
            refuses labels and gaps.
        index_base: The first index, 0 or 1, in "frostt" and "sptensor", where it is 1 by default,
            and in a table's modes that have no labels, where it is 0.
        overwrite: Replace a file that `x` is read from, or that holds anything which this call
            would not write again, such as other variables.
        threads: By default, what OMP_NUM_THREADS and the CPU affinity allow.

    Example:
        >>> ts.write("x.tns.gz", ts.SparseTensor([[0, 2], [1, 0], [3, 3]], [1.5, 2.0]))
        >>> ts.read("x.tns.gz").values.tolist()
        [1.5, 2.0]
    """
    name, format = name_of(path), format_for(path, format)
    bases = _FORMATS[format].bases if format in _FORMATS else (0,)
    base = bases[0] if index_base is None else check_int(index_base, "index_base", least=0, most=1)
    if base not in bases:
        raise ValueError(f"the {format} format has index_base={bases[0]} only")
    if weights_of(x) is not None and format != "npz":
        raise ValueError(f"the {format} format would lose the weights; write .npz")
    check_writing(path, x, format, overwrite)
    tensor = _prepared(x, format)
    if format in _ARRAY_FILES:
        with using_threads(threads), replacing_by_name(path) as temporary:
            _ARRAY_FILES[format](temporary, tensor)
        return
    with using_threads(threads), replacing(path) as file, contextlib.ExitStack() as stack:
        if name.compressor:
            file = stack.enter_context(importlib.import_module(name.compressor).open(file, "wb"))
        _FORMATS[format].write(file, tensor, base)


def format_for(path: Path, format: str | None, default: str = "frostt") -> str:
    name = name_of(path)
    if format is None and name.is_foreign:
        raise ValueError(
            f"a .{name.extension} file cannot be written; use .csv, .npy, .nc, .h5, .zarr, .tns "
            "or another name that ts.write knows"
        )
    format = check_choice(format or name.format or default, "format", [*_FORMATS, *_ARRAY_FILES])
    if name.compressor and format in (*_NEED_SEEKING, *_ARRAY_FILES):
        raise ValueError(f"a .{format} file cannot be written with {name.compressor}")
    return format


def check_writing(path: Path, x: Any, format: str, overwrite: bool) -> None:
    labelling = labelling_of(x) or Labelling()
    order = len(x.shape) if hasattr(x, "shape") else np.ndim(x)
    is_table = format not in _ARRAY_FILES
    names = mode_titles(labelling, order) if is_table else stored_names(labelling, order)[-1:]
    check_tensor_output(path, format, overwrite, filter(None, [source_file(x)]), names)


def _prepared(x: Any, format: str) -> Any:
    """A list of entries, or a LazyArray."""
    listed = x if isinstance(x, Observed) else as_sparse(x)
    if listed is not None and format not in ("npy", "raw", *_ARRAY_FILES):
        return listed
    labelling = labelling_of(x)
    if isinstance(x, Model):
        x = part_of(x, [np.arange(side) for side in x.shape])
    data = unwrapped(x) if listed is None else _dense(listed)
    array = _as_lazy(data, labelling or Labelling())
    # A table of a labelled or lazy array has a row for every cell, and is written in blocks.
    has_every_cell = labelling is not None or isinstance(data, LazyArray) or is_dask_array(data)
    if format not in _LISTS or (format in _TABLES and has_every_cell):
        return array
    return relabelled(as_listed(np.atleast_1d(array[...])), labelling or Labelling())


def _dense(x: Listed) -> Array:
    dense = x.to_dense()
    if isinstance(x, Observed) and (repeats := x.nnz - np.count_nonzero(dense == dense)):
        warn(f"{repeats} observations repeat a cell, and an array holds only each cell's mean")
    return dense


def _as_lazy(data: Any, labelling: Labelling) -> LazyArray:
    """Of a type of floats, if it has gaps."""
    if not isinstance(data, LazyArray):
        array = with_checked_chunks(data) if is_dask_array(data) else with_mask(data)
        shape = tuple(map(int, array.shape))
        layout = tuple(memory_order(array)) if isinstance(array, np.ndarray) else None
        data = LazyArray(shape, array.dtype, None, lambda box: with_mask(array[box]), layout=layout)
    as_real_array(np.zeros(0, data.dtype), "the tensor")
    return dataclasses.replace(data, dtype=dtype_with_gaps(data), _labelling=labelling)


_MEMBERS = {"netcdf": netcdf_members, "hdf5": hdf5_members, "zarr": zarr_members}
_ENTRY = re.compile(rb"\s*(\d+\s+)+[-+\d.eE]+\s*")
_NPZ_MEMBER = re.compile(
    r"(tensor|coords|values|weights|shape|missing|labelling|(labels|coordinate)_\d+)"
)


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
        return names is None or old <= set(names)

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
    if format in _TABLES:
        *modes, last = _columns(path, head, format)
        return modes if re.fullmatch("value_*", last) else None
    with naming_damage(path):
        return [] if _is_alike(path, head, format) else None


def _columns(path: str, head: bytes, format: str) -> list[str]:
    with naming_damage(path):
        if format == "parquet":
            return list(from_extra("pyarrow.parquet", "table", "Parquet").read_schema(path).names)
        lines = head.decode("utf-8-sig", "replace").splitlines(keepends=True)
        rows = (line for line in lines if not line.startswith("# tensketch"))
        names = next(csv.reader(rows, delimiter="," if format == "csv" else "\t"))
        return [name.removeprefix("'") for name in names]


def _is_alike(path: str, head: bytes, format: str) -> bool:
    if format == "mat":
        return is_written_mat(path)
    if format == "npz":
        with open(path, "rb") as file, np.load(file) as saved:
            is_whole = "tensor" in saved or {"coords", "values", "shape"} <= set(saved)
            return is_whole and all(map(_NPZ_MEMBER.fullmatch, saved))
    if format == "raw":  # which has no mark, so that others' marks and its name must decide
        is_other = head.startswith((b"PK\3\4", b"PAR1", np.lib.format.MAGIC_PREFIX))
        return not is_other and (is_binary(head) or name_of(path).format == "raw")
    if format == "npy":
        return head.startswith(np.lib.format.MAGIC_PREFIX)
    if head.startswith((b"%%MatrixMarket", b"sptensor", b"# tensketch")):
        return True
    lines = re.sub(rb"(?m)^#.*\n", b"", head).splitlines()
    entries = [line for line in lines[: len(lines) - (len(head) >= HEAD_BYTES)] if line.strip()]
    return bool(entries) and all(map(_ENTRY.fullmatch, entries))
