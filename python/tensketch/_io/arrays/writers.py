"""Writing a dense array a block at a time, with the names of its modes and its labels."""

import json
import math
import os
import re
from collections.abc import Iterator, Mapping
from typing import Any, BinaryIO

import numpy as np

from ... import _core
from ..._base.checks import from_extra
from ..._base.types import Array, Shape
from ..._data.conventions import decoded_labels
from ..._data.foreign import labelling_of
from ..._data.labels.coordinates import Coordinate
from ..._data.labels.labelling import Labelling, as_json
from ..._data.labels.selecting import mode_titles
from ..._data.lazy import LazyArray
from ..._numerics.blocks import Box, row_major_boxes
from .hdf5 import BARE_DIMENSION
from .netcdf import LOCK
from .variables import NOTE, OUR_MARK, RESERVED, UNNAMED, Variable

_BLOCK_CELLS = 1 << 22
_CHUNK_CELLS = 1 << 19


def _blocks(x: LazyArray, cells: int = 0, path: str = "") -> Iterator[tuple[Box, Array]]:
    """In row-major order. Missing cells are NaN. The disk starts on each as it reaches `path`."""
    for box in row_major_boxes(x.shape, cells or _BLOCK_CELLS):
        yield box, _with_nan(x[box], x.dtype)
        if path:
            with open(path, "rb", 0) as file:
                _core.start_flush(file.fileno())


def _with_nan(block: Any, dtype: np.dtype[Any]) -> Array:
    if block.dtype.kind in "iu" and dtype.kind == "f":
        known = np.ma.filled(block, 0)
        if max(-int(known.min(initial=0)), int(known.max(initial=0))) > 2**53:
            raise ValueError("gaps need floats, which cannot hold these integers exactly")
    if not np.ma.is_masked(block):
        return np.asarray(block, dtype)
    if dtype.kind != "f":
        raise TypeError(f"{dtype} cannot hold gaps; convert the array to floats")
    return np.asarray(np.ma.filled(block.astype(dtype), np.nan))


def whole(x: LazyArray) -> Array:
    return _with_nan(x[...], x.dtype)


def dtype_with_gaps(x: LazyArray) -> np.dtype[Any]:
    """Integers that come as masked arrays cost a pass, to see whether any cell is masked."""
    if x.dtype.kind == "f" or not np.ma.isMaskedArray(x[(slice(0, 1),) * x.ndim]):
        return x.dtype
    has_gaps = any(np.ma.is_masked(x[box]) for box in row_major_boxes(x.shape, _BLOCK_CELLS))
    return np.result_type(x.dtype, np.float32) if has_gaps else x.dtype


def write_npy(file: BinaryIO, x: LazyArray) -> None:
    is_fortran = x.ndim > 1 and x.layout == tuple(range(x.ndim)[::-1])
    header = {"descr": x.dtype.str, "fortran_order": is_fortran, "shape": x.shape}
    np.lib.format.write_array_header_1_0(file, header)
    write_raw(file, x, is_fortran)


def write_raw(file: BinaryIO, x: LazyArray, is_fortran: bool = True) -> None:
    for _, block in _blocks(x.transpose(range(x.ndim)[::-1]) if is_fortran else x):
        file.write(np.ascontiguousarray(block, x.dtype).data)


def _unused(name: str, taken: list[str]) -> str:
    return _unused(f"{name}_", taken) if name in taken else name


def stored_names(labelling: Labelling, ndim: int) -> list[str]:
    """Those of the dimensions, and then that of the variable."""
    names: list[str] = []
    for title in (*mode_titles(labelling, ndim), labelling.name or UNNAMED):
        # A slash would make a group, and netCDF allows no mark at the start of a name.
        names.append(_unused(re.sub(r"^\W|[/\\\x00-\x1f]|\s$", "_", title[:60]), names))
    return names


def _attributes(attrs: Mapping[str, Any], note: dict[str, Any]) -> dict[str, Any]:
    """Text and numbers are stored as they are, and anything else in the note."""

    def is_plain(name: str, value: Any) -> bool:
        if not re.fullmatch(r"[A-Za-z][\w .-]*(?<! )", name) or RESERVED.fullmatch(name):
            return False
        if isinstance(value, np.ndarray | np.generic):
            is_number = value.dtype.kind in "iuf" and value.dtype.char != "e"
            return is_number and (value.ndim == 0 or (value.ndim == 1 and 1 < value.size < 4096))
        if isinstance(value, str):
            return "\0" not in value
        return type(value) is float or (type(value) is int and abs(value) < 2**63)

    plain = {name: value for name, value in attrs.items() if is_plain(name, value)}
    if others := {name: value for name, value in attrs.items() if name not in plain}:
        note = note | {"attrs": as_json(others)}
    return plain | ({NOTE: json.dumps(note)} if note else {})


def _coordinate(texts: Array, typed: Coordinate | None, attrs: Mapping[str, Any]) -> Variable:
    """xarray encodes times. Those with a zone are stored in UTC."""
    if typed is None or typed.form not in ("", "dates", "zone", "calendar"):
        return Variable(texts.astype(object), _attributes(attrs, {}))
    values, encoding = typed.restored() if typed.form == "calendar" else typed.values, {}
    if values.dtype.kind in "mMO":
        xarray = from_extra("xarray", "xarray", "a coordinate of times")
        coders = xarray.coders
        coder = coders.CFTimedeltaCoder if values.dtype.kind == "m" else coders.CFDatetimeCoder
        encoded = coder().encode(xarray.Variable("t", values))
        values, encoding = encoded.values, encoded.attrs
    elif values.dtype.char in "?e":
        encoding = {"dtype": "bool"} if values.dtype == bool else {}
        values = values.astype(np.int8 if encoding else np.float32)
    note: dict[str, Any] = {typed.form: typed.detail} if typed.form in ("dates", "zone") else {}
    # Texts such as "2024-01" for a month are not those that the values alone would get.
    own = typed.restored().map(str) if "zone" in note else decoded_labels(values, encoding)[0].texts
    if changed := {a: b for a, b in zip(own, texts.tolist(), strict=True) if a != b}:
        note["labels"] = changed
    return Variable(values, _attributes({**attrs, **encoding}, note))


class _Layout:
    """One variable, and a coordinate for each set of labels."""

    def __init__(self, x: LazyArray, note: Mapping[str, Any] | None = None) -> None:
        labelling = labelling_of(x) or Labelling()
        *self.dims, self.name = stored_names(labelling, x.ndim)
        titles = [*(x.mode_names or self.dims), labelling.name]
        pairs = zip((*self.dims, self.name), titles, strict=True)
        names = {own: title for own, title in pairs if title != (None if own == UNNAMED else own)}
        self.attrs = _attributes(x.attrs, {**(note or {}), **({"names": names} if names else {})})
        self.coordinates = {
            self.dims[mode]: _coordinate(
                texts, labelling.coordinate(mode), labelling.attrs_of(mode)
            )
            for mode, texts in enumerate(x.labels or ())
            if texts is not None
        }
        self.dtype = x.dtype.newbyteorder("=")


def write_netcdf(path: str, x: LazyArray) -> None:
    """xarray would need Dask to write in blocks, so netCDF4 does, under xarray's lock."""
    netcdf = from_extra("netCDF4", "netcdf", "a netCDF file")
    lock = from_extra("xarray.backends.netCDF4_", "netcdf", "a netCDF file").NETCDF4_PYTHON_LOCK
    layout = _Layout(x, {"float16": True} if x.dtype.char == "e" else None)
    dtype = np.dtype({"?": "i1", "e": "f4"}.get(x.dtype.char, layout.dtype))  # netCDF has neither
    with LOCK, lock:
        file = netcdf.Dataset(os.path.abspath(path), "w")
    try:
        with LOCK, lock:
            file.set_fill_off()  # every cell will be written
            file.setncatts(OUR_MARK)
            for name, side in zip(layout.dims, x.shape, strict=True):
                file.createDimension(name, side)
            for name, (values, attrs, _) in layout.coordinates.items():
                variable = file.createVariable(
                    name, str if values.dtype == object else values.dtype, (name,)
                )
                variable.setncatts(attrs)
                variable[:] = values
            fill = np.nan if dtype.kind == "f" else False
            array = file.createVariable(layout.name, dtype, layout.dims, fill_value=fill)
            array.setncatts(layout.attrs | ({"dtype": "bool"} if x.dtype == bool else {}))
        for box, block in _blocks(x, path=path):
            with LOCK, lock:
                array[box or ...] = block.astype(dtype, copy=False)
    finally:
        with LOCK, lock:
            file.close()


def write_hdf5(path: str, x: LazyArray) -> None:
    """The coordinates are dimension scales. netCDF opens the file only if all axes have one."""
    h5py, layout = from_extra("h5py", "hdf5", "an HDF5 file"), _Layout(x)
    with h5py.File(path, "w") as file:
        file.attrs.update(OUR_MARK)
        array = file.create_dataset(layout.name, x.shape, layout.dtype)
        array.attrs.update(layout.attrs)
        is_described = x.mode_names or x.labels or x.name or x.attrs
        for axis, name in enumerate(layout.dims if is_described else ()):
            if name in layout.coordinates:
                values, attrs, _ = layout.coordinates[name]
                kind = h5py.string_dtype() if values.dtype == object else None
                scale = file.create_dataset(name, data=values, dtype=kind)
                scale.attrs.update(attrs)
                scale.make_scale(name)
            else:
                scale = file.create_dataset(name, (x.shape[axis],), "f4")
                scale.make_scale(f"{BARE_DIMENSION}{x.shape[axis]:10}")
            array.dims[axis].label = name
            array.dims[axis].attach_scale(scale)
        for box, block in _blocks(x, path=path):
            array[box] = block


def write_zarr(path: str, x: LazyArray) -> None:
    """Version 2, which every reader of Zarr opens, and which has a standard type for text."""
    zarr, layout = from_extra("zarr", "zarr", "a Zarr store"), _Layout(x)
    group = zarr.open_group(path, mode="w", zarr_format=2, attributes=OUR_MARK)

    def created(name: str, shape: Shape, dtype: Any, attrs: Any, dims: list[str]) -> Any:
        first = next(row_major_boxes(tuple(max(side, 1) for side in shape), _CHUNK_CELLS))
        listed = {key: np.asarray(value).tolist() for key, value in attrs.items()}
        return group.create_array(
            name,
            shape=shape,
            dtype=str if dtype == object else dtype,  # noqa: E721
            chunks=tuple(run.stop for run in first),
            fill_value=None,
            attributes=listed | {"_ARRAY_DIMENSIONS": dims},
            config={"write_empty_chunks": True},  # so that a chunk that is lacking was lost
        )

    for name, (values, attrs, _) in layout.coordinates.items():
        created(name, values.shape, values.dtype, attrs, [name])[:] = values
    array = created(layout.name, x.shape, layout.dtype, layout.attrs, layout.dims)
    for box, block in _blocks(x, math.prod(array.chunks) * (_BLOCK_CELLS // _CHUNK_CELLS or 1)):
        array[box] = block
    zarr.consolidate_metadata(path)
