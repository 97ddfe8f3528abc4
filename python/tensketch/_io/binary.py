"""Reading the binary formats: .npy, .npz, MATLAB's, and raw numbers."""

import io
import math
import os
from collections.abc import Mapping
from typing import Any

import numpy as np

from .._base.checks import as_real_array
from .._base.files import map_npy, naming_damage
from .._base.foreign import is_scipy_sparse
from .._base.types import Path
from .._data.observed import Observed
from .._data.sparse_tensor import SparseTensor, as_sparse
from .._models.cp import CP
from .._models.tucker import Tucker
from .options import Options, Reading
from .text import Input

_FILE = "the file"


def seekable(given: Input) -> Any:
    if given.is_plain_file:
        given.file.seek(0)
        return given.file
    return io.BytesIO(given.readall())


def _array_in(file: Any) -> Any:
    """np.load would allocate what the header claims before it finds the data missing."""
    version = np.lib.format.read_magic(file)
    read_header = (
        np.lib.format.read_array_header_1_0
        if version == (1, 0)
        else np.lib.format.read_array_header_2_0
    )
    shape, is_fortran, dtype = read_header(file)
    return np.frombuffer(file.read(), dtype).reshape(shape, order="F" if is_fortran else "C")


def read_npy(path: Path, given: Input) -> Reading:
    if given.is_plain_file:
        return Reading(map_npy(path), "NumPy")
    with naming_damage(_FILE):
        return Reading(_array_in(seekable(given)), "NumPy")


def read_npz(given: Input, options: Options) -> Reading:
    import zipfile

    with naming_damage(_FILE), zipfile.ZipFile(file := seekable(given)) as archive:
        names = [name for name in archive.namelist() if name.endswith(".npy")]
        is_saved = "format_version.npy" in names
        wanted = [n for n in names if not is_saved and options.variable in (None, n[:-4])]
        arrays = {name[:-4]: _array_in(archive.open(name)) for name in wanted}
    if is_saved:
        raise ValueError("this is a saved model or sketch, not a tensor; ts.load opens it")
    if not names:
        raise ValueError(
            "this zip archive holds no NumPy array; unpack it, or save a spreadsheet as xlsx or CSV"
        )
    if options.variable is None and {"format", "data", "shape"} <= arrays.keys():
        import scipy.sparse

        file.seek(0)
        with naming_damage(_FILE):
            matrix = scipy.sparse.load_npz(file)
            getattr(matrix, "check_format", bool)(True)
        return Reading(_listed(matrix, options), "SciPy sparse", 0)
    if options.variable is None and "coords" in arrays and arrays.keys() & {"values", "data"}:
        if np.any(arrays.get("fill_value", 0)):
            raise ValueError(
                f"the sparse array is filled with {arrays['fill_value']}, and only 0 is supported"
            )
        coords = arrays["coords"].astype(np.int64) - 1 if options.index_base else arrays["coords"]
        values = arrays["values" if "values" in arrays else "data"]
        shape = options.shape or arrays.get("shape")
        kind = Observed if options.missing else SparseTensor
        return Reading(kind(coords, values, shape), "NumPy coordinates", options.index_base or 0)
    return Reading(_chosen({n[:-4]: arrays.get(n[:-4]) for n in names}, options), "NumPy")


def _listed(matrix: Any, options: Options) -> Any:
    """A stored zero is an observation."""
    return Observed.from_array(matrix) if options.missing else as_sparse(matrix)


def _chosen(found: Mapping[str, Any], options: Options) -> Any:
    if options.variable is None and len(found) == 1:
        return next(iter(found.values()))
    if options.variable is None or options.variable not in found:
        if not found:
            raise ValueError("it holds no tensor that can be read")
        raise ValueError(f"it holds {', '.join(found)}; choose one with variable= (--variable)")
    return found[options.variable]


def read_mat(given: Input, options: Options) -> Reading:
    import scipy.io

    if given.head.startswith(b"MATLAB 7.3"):
        raise ValueError(
            "this MAT file is HDF5; save it with -v7, or pass an array of it from h5py"
        )
    with naming_damage(_FILE):
        variables = (
            scipy.io.loadmat(seekable(given), spmatrix=False)
            if _takes_spmatrix()
            else scipy.io.loadmat(seekable(given))
        )
    found = {name: value for name, value in variables.items() if _is_tensor(value)}
    if options.variable is None:  # vectors and numbers beside a tensor only describe it
        found = {
            n: v for n, v in found.items() if v.dtype.names or sum(s > 1 for s in v.shape) > 1
        } or found
    return Reading(_from_matlab(_chosen(found, options), options), "MATLAB")


def _takes_spmatrix() -> bool:
    import inspect

    import scipy.io

    return "spmatrix" in inspect.signature(scipy.io.loadmat).parameters


def _is_tensor(value: Any) -> bool:
    if not (isinstance(value, np.ndarray) or is_scipy_sparse(value)):
        return False
    fields = set(value.dtype.names or ())
    kinds = {"data", "size"}, {"subs", "vals", "size"}, {"lambda", "u"}, {"core", "u"}
    return value.dtype.kind in "biufc" or (
        value.size == 1 and any(kind <= fields for kind in kinds)
    )


def _from_matlab(value: Any, options: Options) -> Any:
    """Tensor Toolbox's objects are records, whose numbers may be in narrow integer types."""
    if is_scipy_sparse(value):
        value.check_format(True)
        return _listed(value, options)
    if not value.dtype.names:
        return as_real_array(value, "the array")
    record, fields = value.flat[0], value.dtype.names
    if "lambda" in fields:
        return CP(record["lambda"].ravel(), list(record["u"].flat))
    if "core" in fields:
        return Tucker(np.asarray(_from_matlab(record["core"], Options())), list(record["u"].flat))
    shape = tuple(int(side) for side in record["size"].flat)
    if "data" in fields:
        return as_real_array(record["data"], "the tensor").reshape(shape, order="F")
    subs = record["subs"].reshape(-1, len(shape)).T
    kind = Observed if options.missing else SparseTensor
    return kind(subs.astype(np.float64) - 1, record["vals"].ravel(), shape)


def read_raw(path: Path, given: Input, options: Options) -> Reading:
    """The first mode is the fastest, as TuckerMPI and Fortran write."""
    if options.shape is None:
        raise ValueError(
            "this is a binary file of no known format; for raw numbers give shape= (--shape), "
            "and dtype= (--dtype) unless they are float64"
        )
    dtype = np.dtype(options.dtype or np.float64)
    data = None if given.is_plain_file else given.readall()
    size = os.path.getsize(path) if data is None else len(data)
    wanted = math.prod(options.shape) * dtype.itemsize
    if size != wanted:
        raise ValueError(
            f"it has {size} bytes, but {dtype} of shape {options.shape} takes {wanted}; "
            "check shape= and dtype=, or whether the file is cut off"
        )
    flat = np.memmap(path, dtype, "r") if data is None else np.frombuffer(data, dtype)
    return Reading(flat.reshape(options.shape, order="F"), "raw")
