"""Writing a dense array a block at a time, with the names of its modes and its labels."""

import io
import itertools
import math
import os
import re
from collections.abc import Iterator
from typing import Any, BinaryIO

import numpy as np

from ..._base.extras import from_extra
from ..._base.types import Array, Shape
from ..._data.conventions import encoded_labels
from ..._data.foreign import labelling_of
from ..._data.labels.labelling import Labelling
from ..._data.labels.selecting import mode_titles
from ..._data.lazy import LazyArray
from ..._numerics.blocks import Box, row_major_boxes

_BLOCK_CELLS = 1 << 22
_CHUNK_CELLS = 1 << 19
_ROWS_PER_WRITE = 1 << 16


def _blocks(x: LazyArray, cells: int = 0) -> Iterator[tuple[Box, Array]]:
    """In row-major order. Missing cells are NaN."""
    for box in row_major_boxes(x.shape, cells or _BLOCK_CELLS):
        block = x[box]
        yield box, np.asarray(np.ma.filled(block, np.nan) if np.ma.is_masked(block) else block)


def write_npy(file: BinaryIO, x: LazyArray) -> None:
    header = {"descr": x.dtype.str, "fortran_order": False, "shape": x.shape}
    np.lib.format.write_array_header_1_0(file, header)
    for _, block in _blocks(x):
        file.write(np.ascontiguousarray(block, x.dtype).data)


def write_raw(file: BinaryIO, x: LazyArray) -> None:
    for _, block in _blocks(x.transpose(range(x.ndim)[::-1])):
        file.write(np.ascontiguousarray(block, x.dtype).data)


def write_rows(file: BinaryIO, x: LazyArray, base: int, delimiter: str) -> None:
    """A row for every cell, with its labels or its indices from `base`."""
    import csv

    labels = x.labels or [None] * x.ndim
    text = io.TextIOWrapper(file, "utf-8", newline="")
    writer = csv.writer(text, delimiter=delimiter, lineterminator="\n")
    titles = mode_titles(labelling_of(x) or Labelling(), x.ndim)
    writer.writerow([*titles, _unused("value", titles)])
    for box, block in _blocks(x, _ROWS_PER_WRITE):
        columns = [
            range(run.start + base, run.stop + base) if texts is None else texts[run].tolist()
            for run, texts in zip(box, labels, strict=True)
        ]
        pairs = zip(itertools.product(*columns), block.astype(float).ravel().tolist(), strict=True)
        writer.writerows((*cell, value) for cell, value in pairs if value == value)
    text.detach()


def _unused(name: str, taken: list[str]) -> str:
    return _unused(f"{name}_", taken) if name in taken else name


class _Layout:
    """One variable, and a coordinate for each set of labels."""

    def __init__(self, x: LazyArray) -> None:
        labelling = labelling_of(x) or Labelling()
        self.dimensions: list[str] = []
        for title in mode_titles(labelling, x.ndim):
            # A slash would make a group, and netCDF allows no mark at the start of a name.
            name = re.sub(r"^\W|[/\\\x00-\x1f]|\s$", "_", title)
            self.dimensions.append(_unused(name, self.dimensions))
        self.name = _unused("tensor", self.dimensions)
        self.coordinates = {
            self.dimensions[mode]: encoded_labels(texts, labelling.coordinate(mode))
            for mode, texts in enumerate(x.labels or ())
            if texts is not None
        }
        plain = {"?": "u1", "e": "f4"}.get(x.dtype.char, x.dtype)  # netCDF has neither
        self.dtype = np.dtype(plain).newbyteorder("=")


def write_netcdf(path: str, x: LazyArray) -> None:
    netcdf, layout = from_extra("netCDF4", "netcdf", "a netCDF file"), _Layout(x)
    with netcdf.Dataset(os.path.abspath(path), "w") as file:
        for name, side in zip(layout.dimensions, x.shape, strict=True):
            file.createDimension(name, side)
        for name, (values, attributes) in layout.coordinates.items():
            is_text = values.dtype.kind == "U"
            variable = file.createVariable(name, str if is_text else values.dtype, (name,))
            variable.setncatts(attributes)
            variable[:] = values.astype(object) if is_text else values
        fill = np.nan if layout.dtype.kind == "f" else False
        array = file.createVariable(layout.name, layout.dtype, layout.dimensions, fill_value=fill)
        for box, block in _blocks(x):
            array[box or ...] = block.astype(layout.dtype, copy=False)


def write_hdf5(path: str, x: LazyArray) -> None:
    """The coordinates are HDF5's dimension scales."""
    h5py, layout = from_extra("h5py", "hdf5", "an HDF5 file"), _Layout(x)
    with h5py.File(path, "w") as file:
        array = file.create_dataset(layout.name, x.shape, layout.dtype)
        for axis, name in enumerate(layout.dimensions if x.mode_names or x.labels else ()):
            array.dims[axis].label = name
            if name in layout.coordinates:
                values, attributes = layout.coordinates[name]
                data = values.astype(h5py.string_dtype()) if values.dtype.kind == "U" else values
                scale = file.create_dataset(name, data=data)
                scale.attrs.update(attributes)
                scale.make_scale(name)
                array.dims[axis].attach_scale(scale)
        for box, block in _blocks(x):
            array[box] = block


def write_zarr(path: str, x: LazyArray) -> None:
    """Version 2, which every reader of Zarr opens, and which has a standard type for text."""
    zarr, layout = from_extra("zarr", "zarr", "a Zarr store"), _Layout(x)
    group = zarr.open_group(path, mode="w", zarr_format=2)

    def created(name: str, shape: Shape, dtype: Any, attributes: dict[str, Any]) -> Any:
        first = next(row_major_boxes(tuple(max(side, 1) for side in shape), _CHUNK_CELLS))
        return group.create_array(
            name,
            shape=shape,
            dtype=dtype,
            chunks=tuple(run.stop for run in first),
            fill_value=None,
            attributes=attributes,
            config={"write_empty_chunks": True},  # with no fill value, a lacking chunk is undefined
        )

    for name, (values, attributes) in layout.coordinates.items():
        described = attributes | {"_ARRAY_DIMENSIONS": [name]}
        created(name, values.shape, values.dtype, described)[:] = values
    array = created(layout.name, x.shape, layout.dtype, {"_ARRAY_DIMENSIONS": layout.dimensions})
    for box, block in _blocks(x, math.prod(array.chunks)):
        array[box] = block
    zarr.consolidate_metadata(path)
