"""Tensors of other libraries. None of those is imported: an object shows that it has been."""

import dataclasses
import math
import re
import sys
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from .._base.checks import FOR_GAPS, place_of
from .._base.types import Array, Shape
from .conventions import (
    PACKING,
    Decoder,
    attributes_of,
    declared_fills,
    decoded_labels,
    hdf5_reader,
)
from .labels.alignment import Alignment
from .labels.labelling import Labelled, Labelling, check_labelling, labelling_in
from .lazy import LazyArray, path_of

_TABLES = (
    ("pandas", "DataFrame"),
    ("polars", "DataFrame"),
    ("polars", "LazyFrame"),
    ("pyarrow", "Table"),
    ("pyarrow", "RecordBatch"),
    ("pyarrow", "RecordBatchReader"),
    ("dask.dataframe", "DataFrame"),
    ("duckdb", "DuckDBPyRelation"),
    ("narwhals", "DataFrame"),
    ("narwhals", "LazyFrame"),
)
_GROUPS = (
    ("h5py", "Group"),
    ("zarr", "Group"),
    ("netCDF4", "Dataset"),
    ("numpy.lib.npyio", "NpzFile"),
)


def is_a(x: Any, module: str, name: str) -> bool:
    kind = getattr(sys.modules.get(module), name, None)
    return isinstance(kind, type) and isinstance(x, kind)


def is_dask_array(x: Any) -> bool:
    return is_a(x, "dask.array", "Array")


def unwrapped(x: Any) -> Any:
    """The array inside a dense tensor of another library, or a LazyArray if it lies in a file.

    Anything else stays as it is.
    """
    if isinstance(x, np.ndarray):
        return x
    if is_a(x, "xarray", "Dataset"):
        raise TypeError(f"a Dataset holds several arrays; pass one of {list(x.data_vars)}")
    if any(is_a(x, module, name) for module, name in _GROUPS):
        names = list(x.variables if is_a(x, "netCDF4", "Dataset") else x.keys())
        raise TypeError(f"a file or a group holds several arrays; pass one of {names[:40]}")
    if any(is_a(x, module, name) for module, name in _TABLES) or hasattr(type(x), "__dataframe__"):
        raise TypeError(
            "a DataFrame may be a list of entries or a matrix; "
            "pass SparseTensor.from_frame(frame, modes), "
            "Observed.from_frame if the cells that it does not list are gaps, or frame.to_numpy()"
        )
    if isinstance(x, Iterator):
        raise TypeError("for blocks that arrive one by one, pass ts.Stream(shape, blocks)")
    if _is_xarray(x):
        return _from_xarray(x)
    if is_a(x, "pyttb", "tensor"):
        return x.data
    if is_a(x, "torch", "Tensor") and x.layout == sys.modules["torch"].strided:
        return _from_torch(x)
    return _from_store(x) if _is_stored(x) else x


def with_mask(x: Any) -> Any:
    """All of a dense tensor in memory. Missing cells make it a masked array.

    np.asarray would drop the mask of a netCDF4 variable, a Dask array or an array in a list.
    """
    if type(x) is np.ndarray:
        return x
    x = unwrapped(x)
    if is_dask_array(x):
        x = with_checked_chunks(x).compute()
    if isinstance(x, list | tuple) and _holds_arrays(x):
        parts = [(labelling_of(item), with_mask(item)) for item in x]
        whole = Alignment(parts[0][1].shape)
        x = [whole.record(whole.placed(own, part.shape)).of_array(part) for own, part in parts]
        if any(hidden_cells(part) is not None for part in x):
            return np.ma.stack(x)
    return np.asanyarray(x)


def as_real_array(data: Any, name: str, offset: Iterable[int] | None = None) -> Array:
    """View `data` as an array of real numbers, without a copy if it is one.

    `offset` is the place of a block in the whole, from which an error counts.
    """
    if type(data) is np.ndarray and data.dtype.kind in "biuf":
        return data
    whole = with_mask(data)
    if (hidden := hidden_cells(whole)) is not None:
        raise TypeError(
            f"{name} is a masked array, first masked at {place_of(hidden, offset)}: masked cells "
            f"and fill values are not data; {FOR_GAPS}"
        )
    array = np.asarray(whole)
    if array.dtype.kind == "c":
        imaginary = array.imag != 0
        where = f", first at {place_of(imaginary, offset)}" if imaginary.any() else ""
        raise TypeError(f"{name} has complex values{where}; only real values are supported")
    if array.dtype.kind not in "biuf":
        found = array.dtype if array.ndim else type(data).__name__
        raise TypeError(f"{name} must hold real numbers, not {found}")
    return array


def hidden_cells(x: Any) -> Array | None:
    """The mask of a masked array, if it hides anything."""
    if not is_a(x, "numpy.ma", "MaskedArray") or x.dtype.names or not x.mask.any():
        return None
    return np.ma.getmaskarray(x)


def _holds_arrays(items: Sequence[Any]) -> bool:
    """Whether a nested list holds more than numbers and plain arrays."""
    kinds = set(map(type, items))
    if kinds & {list, tuple}:
        return any(_holds_arrays(i if isinstance(i, list | tuple) else [i]) for i in items)
    return any(
        kind is not np.ndarray and hasattr(kind, "shape") and not issubclass(kind, np.generic)
        for kind in kinds
    ) or any(hasattr(kind, "typecode") for kind in kinds)


def source_file(x: Any) -> str | None:
    """The file or store that an array is read from, where it says so."""
    if isinstance(x, LazyArray):
        return path_of(x)
    if isinstance(x, np.memmap):
        return x.filename
    if is_a(x, "h5py", "Dataset"):
        return str(x.file.filename)
    return x.encoding.get("source") if _is_xarray(x) else None


def _is_xarray(x: Any) -> bool:
    return is_a(x, "xarray", "DataArray") or is_a(x, "xarray", "Variable")


def _is_stored(x: Any) -> bool:
    """Zarr, h5py and their like have `chunks`; netCDF4 has `chunking`, and SciPy `typecode`."""
    return (
        not isinstance(x, LazyArray | np.ndarray)
        and not is_dask_array(x)
        and any(hasattr(x, name) for name in ("chunks", "chunking", "typecode"))
        and len(getattr(x, "shape", None) or ()) > 0
        and 0 not in x.shape
    )


def _decoder(x: Any, dtype: Any, has_gaps: bool = False) -> Decoder:
    """For what the attributes still declare, since the variable's own reader has not applied it."""
    is_netcdf4, attributes = hasattr(x, "chunking"), attributes_of(x)
    is_masked = x.mask if is_netcdf4 else getattr(x, "maskandscale", False)
    is_scaled = x.scale if is_netcdf4 else is_masked
    packing = {name: attributes[name] for name in PACKING if name in attributes and not is_scaled}
    if np.dtype(dtype).kind not in "biuf":
        return Decoder(dtype, {}, [])
    return Decoder(dtype, packing, [] if is_masked else declared_fills(x), has_gaps)


def _from_store(x: Any) -> LazyArray:
    chunks = x.chunking() if hasattr(x, "chunking") else getattr(x, "chunks", None)
    read, has_gaps = hdf5_reader(x) if is_a(x, "h5py", "Dataset") else (x.__getitem__, False)
    dtype = np.dtype(getattr(x, "dtype", float))
    if hasattr(x, "chunking") or hasattr(x, "typecode"):  # these state the type before unpacking
        dtype = np.asarray(x[(slice(0, 1),) * len(x.shape)]).dtype
    decoder = _decoder(x, dtype, has_gaps)
    return LazyArray(
        tuple(x.shape),
        decoder.dtype,
        _chunk_shape(chunks),
        read if decoder.changes_nothing else lambda box: decoder(read(box)),
        _always_streams=hasattr(x, "chunks"),
    )


def _chunk_shape(chunks: Any) -> Shape | None:
    if not isinstance(chunks, list | tuple):
        return None
    return tuple(int(np.max(sides)) for sides in chunks)


def _is_lazy(x: Any) -> bool:
    """xarray has no public way to ask; and `data` would load the variable, and keep it."""
    variable = getattr(x, "variable", x)
    is_wrapped = type(getattr(variable, "_data", None)).__module__.startswith("xarray.")
    return is_wrapped and x.size > 0 and x.ndim > 0 and not getattr(variable, "_in_memory", True)


def _from_xarray(x: Any) -> Any:
    variable = getattr(x, "variable", x)  # a DataArray is slow to say that it lacks an attribute
    is_numpy = isinstance(x.dtype, np.dtype) and x.dtype.kind != "T"
    decoder = _decoder(variable, x.dtype if is_numpy else object)
    if _is_lazy(x):
        preferred = x.encoding.get("preferred_chunks", {})
        chunks = _chunk_shape([preferred.get(name, 1) for name in x.dims])
        return LazyArray(x.shape, decoder.dtype, chunks, lambda box: decoder(variable[box].values))
    if decoder.changes_nothing:
        return x.data
    if is_dask_array(x.data):
        return x.data.map_blocks(decoder, dtype=decoder.dtype)
    return decoder(x.data) if isinstance(x.data, np.ndarray) else x.data


def _from_torch(x: Any) -> Any:
    if x.device.type != "cpu":
        raise TypeError(f"the tensor is on {x.device}; move it with .cpu()")
    if is_a(x, "torch.masked", "MaskedTensor"):
        return np.ma.masked_array(_from_torch(x.get_data()), ~_from_torch(x.get_mask()))
    x = x.dequantize() if x.is_quantized else x
    is_unknown_to_numpy = x.is_floating_point() and x.element_size() < 4
    return (x.float() if is_unknown_to_numpy else x).numpy(force=True)


def check_chunk(chunk: Any, declared: Shape, offset: Shape) -> None:
    """Dask never compares a chunk with the shape that was declared for it."""
    if np.shape(chunk) != declared:
        raise ValueError(
            f"the Dask array's chunk at {offset} has shape {np.shape(chunk)}, but was declared as "
            f"{declared}; correct the shape given to from_delayed, or the chunks to map_blocks"
        )


def with_checked_chunks(array: Any) -> Any:
    if any(map(math.isnan, array.shape)):
        return array
    return array.map_blocks(_checked_chunk, dtype=array.dtype)


def _checked_chunk(chunk: Any, block_info: Any = None) -> Any:
    if isinstance(block_info, dict):  # and not when Dask asks only for the result's type
        runs = block_info[0]["array-location"]
        check_chunk(chunk, tuple(b - a for a, b in runs), tuple(a for a, _ in runs))
    return chunk


def sparse_parts(x: Any) -> tuple[Any, Any, Any] | None:
    """The coordinates, values and shape of a sparse tensor of another library.

    Repeats are left as they are, since those libraries would sum them in the values' own type.
    """
    if isinstance(x, np.ndarray):
        return None
    if _is_xarray(x) and not _is_lazy(x):
        x = x.data
    if is_scipy_sparse(x):
        entries = x.tocoo()
        return entries.coords, entries.data, entries.shape
    if is_a(x, "sparse", "SparseArray"):
        check_zero_fill(x.fill_value)
        if is_a(x, "sparse", "GCXS"):
            return gcxs_coords(x.indices, x.indptr, x.compressed_axes, x.shape), x.data, x.shape
        entries = x.asformat("coo")
        return entries.coords, entries.data, entries.shape
    if is_a(x, "pyttb", "sptensor"):
        return x.subs.reshape(-1, x.ndims).T, x.vals.ravel(), x.shape
    if is_a(x, "torch", "Tensor") and x.layout != sys.modules["torch"].strided:
        entries = x.detach() if x.is_sparse else x.detach().to_sparse_coo()
        # These two are torch's documented way to the entries of a tensor that is not coalesced.
        coords, values = _from_torch(entries._indices()), _from_torch(entries._values())
        entry, *inner = np.indices(values.shape).reshape(values.ndim, -1)  # it may hold slices
        return [*coords[:, entry], *inner], values.ravel(), tuple(x.shape)
    return None


def check_zero_fill(fill: Any) -> None:
    if fill != 0:
        raise ValueError(
            f"the sparse array is filled with {fill}, and only 0 is supported"
            + "; for gaps, pass ts.Observed(x.coords, x.data, x.shape)" * bool(fill != fill)
        )


def gcxs_coords(indices: Array, starts: Array, compressed: Any, shape: Shape) -> list[Array]:
    """pydata's GCXS is a CSR matrix whose rows run over some modes, and columns over the others."""
    row_modes = [] if compressed is None else [int(mode) for mode in compressed]
    column_modes = [mode for mode in range(len(shape)) if mode not in row_modes]
    columns = np.unravel_index(indices.astype(np.int64), [shape[m] for m in column_modes])
    coords = dict(zip(column_modes, columns, strict=True))
    if row_modes:
        rows = np.repeat(np.arange(len(starts) - 1), np.diff(starts).astype(np.int64))
        sides = [shape[mode] for mode in row_modes]
        coords.update(zip(row_modes, np.unravel_index(rows, sides), strict=True))
    return [coords[mode] for mode in range(len(shape))]


def is_scipy_sparse(x: Any) -> bool:
    scipy_sparse = sys.modules.get("scipy.sparse")
    return scipy_sparse is not None and scipy_sparse.issparse(x)


def dimensions_of(x: Any) -> tuple[str, ...] | None:
    """The names of a dense array's modes."""
    if _is_xarray(x):
        return tuple(map(str, x.dims))
    if isinstance(x, LazyArray):
        return x.mode_names
    names = getattr(x, "dimensions", None)  # the readers of netCDF
    return names if isinstance(names, tuple) and _is_stored(x) else None


def transposed_array(x: Any, axes: Sequence[int]) -> Any:
    """A dense array with named modes, turned without being read."""
    if _is_xarray(x) and not _is_lazy(x):
        return x.transpose(*(x.dims[axis] for axis in axes))
    return dataclasses.replace(unwrapped(x), _labelling=labelling_of(x)).transpose(axes)


def _netcdf_labels(variable: Any, dimension: Any) -> tuple[Any, Any]:
    """From the nearest group that has a coordinate. Without xarray, times give no labels."""
    name, group = dimension.name, variable.group()
    while name not in group.variables and name not in group.dimensions:
        group = group.parent
    found = group.variables.get(name)
    if found is None or found.dimensions[:1] != (name,):
        return None, None
    kept = {n: v for n, v in attributes_of(found).items() if not (found.scale and n in PACKING)}
    try:
        return decoded_labels(np.asarray(found[:]), kept)
    except ImportError:
        return None, None


def labelling_of(x: Any) -> Labelling | None:
    if isinstance(x, np.ndarray):
        return None
    if isinstance(x, Labelled):
        return labelling_in(x)
    if isinstance(x, list | tuple):  # its items are lined up with the first
        if not x or (first := labelling_of(x[0])) is None or first.mode_names is None:
            return None
        stacked = first.with_modes([None, *((first, m) for m in range(len(first.mode_names)))])
        titles = [re.sub(r"^mode_\d+$", f"mode_{m}", t) for m, t in enumerate(first.mode_names, 1)]
        return stacked._replace(mode_names=("mode_0", *titles))
    if is_a(x, "netCDF4", "Variable"):
        axes = [_netcdf_labels(x, dimension) for dimension in x.get_dims()]
        labelling = check_labelling(x.shape, x.dimensions, [labels for labels, _ in axes])
        return labelling.with_attributes(x.name, attributes_of(x), [attrs for _, attrs in axes])
    if is_a(x, "pandas", "Series") and x.index.dtype.kind not in "iu":  # those only number rows
        return check_labelling(x.shape, [x.index.name or "mode_0"], [x.index.map(str)], [x.index])
    if not is_a(x, "xarray", "DataArray"):
        names = dimensions_of(x)
        return None if names is None else Labelling(names)
    indexes, coords = list(map(x.indexes.get, x.dims)), x.coords.variables
    labels = [None if index is None else list(map(str, index)) for index in indexes]
    attrs = [coords[name].attrs if name in coords else None for name in x.dims]
    return check_labelling(x.shape, x.dims, labels, indexes).with_attributes(x.name, x.attrs, attrs)


def labelling_mark(x: Any) -> int | None:
    """A hash of all that labels a DataArray, which is much cheaper than `labelling_of`."""
    if not is_a(x, "xarray", "DataArray"):
        return None
    marks: list[Any] = [x.dims, x.shape, x.name, repr(x.attrs)]
    for coordinate in map(x.coords.variables.get, x.dims):
        if coordinate is not None:
            values = coordinate.values
            labels = repr(values.tolist()) if values.dtype.hasobject else values.tobytes()
            marks.append((coordinate.dims, coordinate.dtype, labels, repr(coordinate.attrs)))
    return hash(tuple(marks))
