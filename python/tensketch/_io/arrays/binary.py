"""The plain binary formats: .npy, .npz and raw numbers."""

import io
import json
import math
import os
import zipfile
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..._base.files import Archive, map_npy, naming_damage
from ..._base.npz import array_in, read_members
from ..._base.types import Path
from ..._data.foreign import check_zero_fill, gcxs_coords, labelling_of
from ..._data.labels.labelling import Labelling, relabelled, saved_labelling
from ..._data.labels.matching import some_of
from ..._data.lazy import LazyArray, in_memory
from ..._data.observed import Observed, weights_of
from ..._data.sparse_tensor import SparseTensor
from ..._runtime.threads import run_parallel
from ..options import Options, Reading
from ..text.streams import Input
from .matlab import listed_entries
from .variables import chosen
from .writers import whole

_FILE = "the file"


def seekable(given: Input) -> Any:
    if given.is_plain_file:
        given.file.seek(0)
        return given.file
    return io.BytesIO(given.readall())


def read_npy(path: Path, given: Input) -> Reading:
    if given.is_plain_file:
        return Reading(map_npy(path), "NumPy")
    with naming_damage(_FILE):
        content = given.readall()
        return Reading(array_in(io.BytesIO(content), len(content)), "NumPy")


def read_npz(given: Input, options: Options) -> Reading:
    file = seekable(given)
    with naming_damage(_FILE), given.archive or zipfile.ZipFile(file) as archive:
        members = archive.namelist()
        names = [name for name in members if name.endswith(".npy")]
        is_saved = "format_version.npy" in names
        wanted = [n for n in names if not is_saved and options.variable in (None, n[:-4])]
        arrays = read_members(file, archive, list(map(archive.getinfo, wanted)), run_parallel)
    if is_saved:
        raise ValueError("this is a saved model or sketch, not a tensor; ts.load opens it")
    if not names:
        raise ValueError(
            f"this zip archive holds no NumPy array, but {some_of(np.array(members))}; "
            "unpack it, or save a spreadsheet as xlsx or CSV"
        )
    if options.variable is None and (listed := _sparse_in(arrays, file, options)) is not None:
        if "labelling" in arrays:
            relabelled(listed.tensor, _labelling_in(arrays, listed.tensor.shape))
        return listed
    if {"tensor", "labelling"} <= arrays.keys():
        labelling = _labelling_in(arrays, arrays["tensor"].shape)
        return Reading(in_memory(arrays["tensor"], labelling), "NumPy")
    shapes = {name: array.shape for name, array in arrays.items()}
    if not shapes:
        found = ", ".join(name[:-4] for name in names)
        raise ValueError(f"it holds {found}; choose one with variable= (--variable)")
    return Reading(arrays[chosen(shapes, options.variable)], "NumPy")


def _labelling_in(arrays: Mapping[str, Any], shape: Any) -> Labelling:
    with naming_damage(_FILE):
        return saved_labelling(Archive("", json.loads(str(arrays["labelling"])), arrays), shape)


def _sparse_in(arrays: Mapping[str, Any], file: Any, options: Options) -> Reading | None:
    """pydata/sparse names its format as SciPy does, but alone has a fill value."""
    has_gaps = options.missing or np.array_equal(arrays.get("missing", False), True)
    kind = Observed if has_gaps else SparseTensor
    is_coo = "coords" in arrays and bool(arrays.keys() & {"values", "data"})
    if {"format", "data", "shape"} <= arrays.keys() and not is_coo and "fill_value" not in arrays:
        import scipy.sparse

        file.seek(0)
        with naming_damage(_FILE):
            matrix = scipy.sparse.load_npz(file)
            getattr(matrix, "check_format", bool)(True)
        return Reading(listed_entries(matrix, options.missing), "SciPy sparse", 0)
    if not is_coo and not {"indices", "indptr", "data", "shape", "fill_value"} <= arrays.keys():
        return None
    fill = arrays.get("fill_value", np.zeros(()))[()]
    if not (options.missing and fill != fill):
        check_zero_fill(fill)
    values, shape = arrays["values" if "values" in arrays else "data"], arrays.get("shape")
    if is_coo:
        coords = arrays["coords"].astype(np.int64) - 1 if options.index_base else arrays["coords"]
    else:
        with naming_damage(_FILE):
            if arrays["indptr"].size and arrays["indptr"][-1] != len(values):
                raise ValueError("indptr does not end at the number of values")
            parts = arrays["indices"], arrays["indptr"], arrays.get("compressed_axes")
            coords = gcxs_coords(*parts, tuple(arrays["shape"]))
    weights = {"weights": arrays["weights"]} if {"weights", "missing"} <= arrays.keys() else {}
    tensor = kind(coords, values, options.shape or shape, **weights)
    return Reading(tensor, "NumPy coordinates", options.index_base or 0)


def write_npz(file: Any, x: Any) -> None:
    labelling = labelling_of(x) or Labelling()
    x = whole(x) if isinstance(x, LazyArray) else x
    arrays: dict[str, Any] = {"tensor": x}
    if not isinstance(x, np.ndarray):
        arrays = {"coords": x.coords, "values": x.values, "shape": x.shape}
        arrays |= {"missing": True} if isinstance(x, Observed) else {}
        arrays |= {} if weights_of(x) is None else {"weights": x.weights}
    settings, labels = labelling.saved()
    if labels or any(settings.values()):
        arrays |= {"labelling": json.dumps(settings), **labels}
    np.savez(file, **arrays)


def read_raw(given: Input, options: Options) -> Reading:
    """The first mode is the fastest, as TuckerMPI and Fortran write."""
    if options.shape is None:
        raise ValueError(
            "this is a binary file of no known format; for raw numbers give shape= (--shape), "
            "and dtype= (--dtype) unless they are float64"
        )
    dtype = np.dtype(options.dtype or np.float64)
    data = None if given.is_plain_file else given.readall()
    size = given.file.seek(0, os.SEEK_END) if data is None else len(data)
    wanted = math.prod(options.shape) * dtype.itemsize
    if size != wanted:
        raise ValueError(
            f"it has {size} bytes, but {dtype} of shape {options.shape} takes {wanted}; "
            "check shape= and dtype=, or whether the file is cut off"
        )
    if data is None:
        return Reading(np.memmap(given.file, dtype, "r", 0, options.shape, "F"), "raw")
    return Reading(np.frombuffer(data, dtype).reshape(options.shape, order="F"), "raw")
