"""`ts.write`."""

import contextlib
import dataclasses
import errno
import importlib
import os
import re
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from .._base.checks import check_choice, check_int, warn
from .._base.extras import from_extra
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
from .._data.observed import Observed, weights_of
from .._data.sparse_tensor import SparseTensor, as_sparse
from .._models.base import Model, part_of
from .._runtime.threads import using_threads
from .arrays.binary import write_npz
from .arrays.formats import array_format
from .arrays.hdf5 import hdf5_members
from .arrays.matlab import WRITTEN_NAME, write_mat
from .arrays.netcdf import netcdf_members
from .arrays.writers import (
    dtype_with_gaps,
    stored_names,
    whole,
    write_hdf5,
    write_netcdf,
    write_npy,
    write_raw,
    write_zarr,
)
from .arrays.zarr_store import is_zarr_folder, zarr_members
from .names import name_of
from .tables.writing import write_delimited, write_parquet
from .text.streams import is_binary, opened
from .text.writing import as_listed, write_frostt, write_matrix_market, write_sptensor

SupportsLargest = SparseTensor | Observed
Tensor = SupportsLargest | Array


def _dense(x: Tensor) -> Array:
    dense = x.to_dense() if isinstance(x, SupportsLargest) else x
    if isinstance(x, Observed) and (repeats := x.nnz - np.count_nonzero(dense == dense)):
        warn(f"{repeats} observations repeat a cell, and an array holds only each cell's mean")
    return dense


class _Format(NamedTuple):
    write: Callable[[BinaryIO, Tensor, int], object]
    bases: tuple[int, ...]  # the first indices that it can have; the usual one leads


_FORMATS = {
    "frostt": _Format(write_frostt, (1, 0)),
    "sptensor": _Format(write_sptensor, (1, 0)),
    "mtx": _Format(write_matrix_market, (1,)),
    "ttx": _Format(write_matrix_market, (1,)),
    "mat": _Format(lambda file, x, _: write_mat(file, x), (1,)),
    "npy": _Format(lambda file, x, _: np.save(file, _dense(x)), (0,)),
    "npz": _Format(lambda file, x, _: write_npz(file, x), (0,)),
    "raw": _Format(lambda file, x, _: file.write(_dense(x).tobytes("F")), (0,)),
    "csv": _Format(partial(write_delimited, delimiter=","), (0, 1)),
    "tsv": _Format(partial(write_delimited, delimiter="\t"), (0, 1)),
    "parquet": _Format(write_parquet, (0, 1)),
}
_IN_BLOCKS: dict[str, Callable[[BinaryIO, LazyArray, int], None]] = {
    "npy": lambda file, x, _: write_npy(file, x),
    "raw": lambda file, x, _: write_raw(file, x),
    "npz": lambda file, x, _: write_npz(file, x),
    "csv": partial(write_delimited, delimiter=","),
    "tsv": partial(write_delimited, delimiter="\t"),
    "parquet": write_parquet,
}
_ARRAY_FILES = {"netcdf": write_netcdf, "hdf5": write_hdf5, "zarr": write_zarr}
_LISTS = "frostt", "sptensor", "mtx", "ttx", "csv", "tsv", "parquet"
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
        if isinstance(tensor, LazyArray):
            _IN_BLOCKS[format](file, tensor, base)
        else:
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
    """A LazyArray wherever the format can be written in blocks."""
    listed = x if isinstance(x, Observed) else as_sparse(x)
    if listed is not None and format not in _ARRAY_FILES:
        return listed
    labelling = labelling_of(x)
    if isinstance(x, Model):
        x = part_of(x, [np.arange(side) for side in x.shape])
    data = unwrapped(x) if listed is None else _dense(listed)
    is_lazy = isinstance(data, LazyArray) or is_dask_array(data)
    if format in _ARRAY_FILES or (format in _IN_BLOCKS and (is_lazy or labelling is not None)):
        return _as_lazy(data, labelling or Labelling())
    if format in _LISTS and data.ndim > 0:
        return relabelled(as_listed(_as_lazy(data, Labelling())[...]), labelling or Labelling())
    array = whole(_as_lazy(data, Labelling()))
    if array.ndim == 0 and format not in _IN_BLOCKS:
        array = array.reshape(1)
    return array


def _as_lazy(data: Any, labelling: Labelling) -> LazyArray:
    """Of a type of floats, if it has gaps."""
    if not isinstance(data, LazyArray):
        array = with_checked_chunks(data) if is_dask_array(data) else with_mask(data)
        shape = tuple(map(int, array.shape))
        data = LazyArray(shape, array.dtype, None, lambda box: with_mask(array[box]))
    as_real_array(np.zeros(0, data.dtype), "the tensor")
    return dataclasses.replace(data, dtype=dtype_with_gaps(data), _labelling=labelling)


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
