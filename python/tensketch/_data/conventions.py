"""What a variable's stored numbers mean, after the CF conventions, and which cells a file lacks.

xarray unpacks numbers and decodes times. Missing cells are found here, since xarray knows neither
valid ranges nor netCDF's default fill, and gives no mask.
"""

import base64
import math
import os
import warnings
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from .._base.checks import from_extra
from .._base.types import Array
from .labels.labelling import TypedLabels

Attributes = Mapping[str, Any]

PACKING = "scale_factor", "add_offset", "_Unsigned"
# What netCDF leaves in the cells of floats that were never written. Only its own reader masks it.
_NETCDF_DEFAULT = 9.969209968386869e36


def text_of(value: Any) -> str:
    """An attribute as text, whether it is stored as bytes or as an array of one."""
    value = value.flat[0] if isinstance(value, np.ndarray) and value.size == 1 else value
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def attributes_of(variable: Any) -> Attributes:
    if hasattr(variable, "ncattrs"):  # netCDF4
        return {name: variable.getncattr(name) for name in variable.ncattrs()}
    if hasattr(variable, "typecode"):  # SciPy's reader of netCDF 3
        return vars(variable)
    attributes = getattr(variable, "attrs", None)
    return attributes if isinstance(attributes, Mapping) else {}


def _numbers(attributes: Attributes, name: str) -> Array:
    """Files have numbers as text too; and for Zarr 3, xarray writes a fill value in base 64."""
    if attributes.get(name) is None:
        return np.empty(0)
    found = np.ravel(attributes[name])
    if found.dtype.kind in "biuf":
        return found
    try:
        return np.array(text_of(found).replace(",", " ").split(), float)
    except ValueError:
        if name not in ("_FillValue", "missing_value"):
            raise ValueError(f"the attribute {name} is {text_of(found)!r}, not a number") from None
    is_base64 = len(text := text_of(found)) == 12 and text.endswith("=")
    return np.frombuffer(base64.b64decode(text) if is_base64 else b"", "<f8")


def declared_fills(variable: Any, attributes: Attributes | None = None) -> list[Any]:
    """The stored numbers that mark gaps. NaN is left out, since it is refused wherever it is."""
    attributes = attributes_of(variable) if attributes is None else attributes
    fills = [*_numbers(attributes, "_FillValue"), *_numbers(attributes, "missing_value")]
    is_zarr_2 = getattr(getattr(variable, "metadata", None), "zarr_format", None) == 2
    if is_zarr_2 and "_ARRAY_DIMENSIONS" in attributes and variable.fill_value is not None:
        fills.append(variable.fill_value)  # which is where xarray keeps it
    is_from_file = "source" in getattr(variable, "encoding", {})  # xarray's
    if is_from_file or np.array_equal(getattr(variable, "fillvalue", 0), _NETCDF_DEFAULT):
        fills += [_NETCDF_DEFAULT] * (variable.dtype.kind == "f" and variable.dtype.itemsize > 2)
    return [fill for fill in fills if fill == fill]


def _scales(attributes: Attributes) -> dict[str, Any]:
    found = {name: _numbers(attributes, name) for name in PACKING[:2]}
    return {n: v[0] if v.dtype.kind == "f" else float(v[0]) for n, v in found.items() if v.size}


class Decoder:
    """Turns stored numbers into values. Gaps are masked, and are NaN beneath the mask."""

    def __init__(
        self, dtype: Any, attributes: Attributes, fills: list[Any], has_gaps: bool = False
    ) -> None:
        """`has_gaps` says that the stored numbers may come with a mask of their own."""
        declared = self._stored = np.dtype(dtype).newbyteorder("=")
        if declared.kind == "i" and text_of(attributes.get("_Unsigned")).lower() == "true":
            self._stored = np.dtype(f"u{declared.itemsize}")  # netCDF 3 has no unsigned types
        self._scales = _scales(attributes)
        limits = list(_numbers(attributes, "valid_range"))
        if len(limits) != 2:
            limits = [next(iter(_numbers(attributes, n)), None) for n in ("valid_min", "valid_max")]
        are_floats = any(isinstance(limit, np.floating) for limit in limits)
        if self._scales and declared.kind in "iu" and are_floats:
            limits = [None, None]  # some archives give these unpacked, against the conventions
        tests = [*((np.equal, f) for f in fills), (np.less, limits[0]), (np.greater, limits[1])]
        self._tests = [(test, self._as_stored(n, declared)) for test, n in tests if n is not None]
        self.dtype: np.dtype[Any] = self._unpacked(np.zeros(1, self._stored)).dtype
        if self._tests or has_gaps:
            self.dtype = self.dtype if self.dtype.kind == "f" else np.result_type(self.dtype, "f4")
        self.changes_nothing = not (self._tests or self._scales) and self.dtype == declared

    def _as_stored(self, number: Any, declared: np.dtype[Any]) -> Any:
        if self._stored.kind == "f":  # a float32 array holds a declared 1e20 only after rounding
            with np.errstate(over="ignore"):
                return self._stored.type(number)
        wraps = self._stored != declared and number < 0
        return int(number) + 256**declared.itemsize if wraps else number

    def _unpacked(self, raw: Array) -> Array:
        if not self._scales:
            return raw
        xarray = from_extra("xarray", "xarray", "unpacking scaled numbers")
        packed = xarray.Dataset({"v": ("cell", raw.ravel(), self._scales)})
        return np.reshape(xarray.decode_cf(packed)["v"].values, raw.shape)

    def __call__(self, stored: Any) -> Any:
        raw, gaps = np.asarray(stored).astype(self._stored, copy=False), np.ma.getmask(stored)
        for test, number in self._tests:
            # A huge fill is seldom used, and the largest number shows that sooner.
            if test is not np.equal or not (float(number) > 1e36 and raw.max(initial=0) < number):
                gaps = test(raw, number) if gaps is np.ma.nomask else gaps | test(raw, number)
        values = self._unpacked(raw).astype(self.dtype, copy=False)
        if not gaps.any():
            return values
        return np.ma.masked_array(np.where(gaps, np.nan, values), gaps, fill_value=np.nan)


def decoded_labels(raw: Array, attributes: Attributes) -> tuple[Any, Attributes]:
    """A coordinate variable as xarray gives it: a mode's labels, and the attributes that remain."""
    if raw.ndim == 2 and raw.dtype == "S1":  # netCDF 3 has only arrays of characters
        raw = np.ascontiguousarray(raw).view(f"S{raw.shape[1]}")[:, 0]
    if raw.ndim != 1 or raw.dtype.kind in "Vc":
        return None, {}
    if raw.dtype.kind not in "biufmM":
        return [text_of(label) for label in raw], attributes
    texts = {n: text_of(attributes[n]) for n in ("units", "calendar", "dtype") if n in attributes}
    values = raw.astype(raw.dtype.newbyteorder("="))
    if raw.dtype.kind in "iuf":
        values = Decoder(raw.dtype, {n: attributes[n] for n in PACKING if n in attributes}, [])(raw)
    if " since " in texts.get("units", "") or "dtype" in texts or raw.dtype.kind in "mM":
        xarray = from_extra("xarray", "xarray", "a coordinate of times")
        # Units such as "months since" name no instants, and stay numbers.
        with warnings.catch_warnings(), suppress(ValueError, OverflowError):
            warnings.simplefilter("ignore")  # it reports each choice of type that it makes
            decoded = xarray.decode_cf(xarray.Dataset({"t": ("t", values, texts)}))
            used, index = texts.keys() - decoded["t"].attrs, decoded.indexes["t"]
            left = {name: value for name, value in attributes.items() if name not in used}
            return TypedLabels(index.map(str), index), left
    return TypedLabels(list(map(str, values.tolist())), values), attributes


_Absent = Callable[[tuple[slice, ...]], Array]  # the mask of a box


def hdf5_reader(dataset: Any) -> tuple[Callable[[tuple[slice, ...]], Any], bool]:
    """What reads a box, masking the cells that HDF5 would make up, and whether there are any."""
    if (absent := _unwritten_cells(dataset)) is None:
        return dataset.__getitem__, False
    return lambda box: np.ma.masked_array(dataset[box], absent(box)), True


def _unwritten_cells(dataset: Any) -> _Absent | None:
    """None if every cell is held. A virtual dataset that has lost a source is refused."""
    if dataset.is_virtual:
        return _unmapped_cells(dataset)
    if dataset.chunks is None:
        is_held = dataset.external or dataset.id.get_storage_size() or not dataset.size
        return None if is_held else lambda _: np.array(True)
    counts = [-(-side // step) for side, step in zip(dataset.shape, dataset.chunks, strict=True)]
    if dataset.id.get_num_chunks() >= math.prod(counts):
        return None
    corners: list[Any] = []
    dataset.id.chunk_iter(lambda chunk: corners.append(chunk.chunk_offset))
    places = np.array(corners, int).reshape(-1, dataset.ndim) // dataset.chunks
    written = np.ravel_multi_index(tuple(places.T), counts)

    def absent(box: tuple[slice, ...]) -> Array:
        runs = zip(box, dataset.chunks, strict=True)
        grid = np.ix_(*(np.arange(run.start, run.stop, run.step) // step for run, step in runs))
        return ~np.isin(np.ravel_multi_index(grid, counts), written)

    return absent


def _unmapped_cells(dataset: Any, depth: int = 0) -> _Absent | None:
    mapped = 0
    for space, file, name, _ in dataset.virtual_sources():
        if "%b" in file + name:  # a numbered series, which HDF5 ends at the first lost file
            return None
        if depth > 8 or not _has_source(dataset, file, name, depth):
            raise ValueError(f"the virtual array {dataset.name} has lost its source {file}:{name}")
        try:
            mapped += space.get_select_npoints()
        except RuntimeError:  # it is unlimited, and grows with its source
            mapped = dataset.size
    if mapped >= dataset.size:
        return None
    fill = dataset.fillvalue
    if fill == 0:
        raise ValueError(
            f"parts of the virtual array {dataset.name} have no source, and would be read as 0; "
            "give it a fill value that marks them, or pass dataset[...] if they are zeros"
        )
    return lambda box: np.isclose(dataset[box], fill, 0, 0, equal_nan=True)


def _has_source(dataset: Any, file: str, name: str, depth: int) -> bool:
    """It is sought where HDF5 seeks it."""
    import h5py

    def is_in(source: Any) -> bool:
        found = source.get(name)
        if isinstance(found, h5py.Dataset) and found.is_virtual:
            _unmapped_cells(found, depth + 1)
        return isinstance(found, h5py.Dataset)

    if file == ".":
        return is_in(dataset.file)
    here = os.path.dirname(os.path.abspath(dataset.file.filename))
    prefixes = os.environ.get("HDF5_VDS_PREFIX", "").replace("${ORIGIN}", here).split(os.pathsep)
    last = os.path.basename(file) if os.path.isabs(file) else file
    places = [os.path.join(folder, last) for folder in (*filter(None, prefixes), here, "")]
    for path in [file] * os.path.isabs(file) + places:
        with suppress(OSError), h5py.File(path, dataset.file.mode) as source:
            return is_in(source)
    return False
