"""What a variable's attributes say of its numbers and its axes, after the CF conventions."""

import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from .._base.extras import from_extra
from .._base.types import Array
from .fills import are_fills
from .labels.coordinates import Coordinate
from .labels.labelling import TypedLabels

Attributes = Mapping[str, Any]

_TIME_UNITS = {
    "D": "days",
    "h": "hours",
    "m": "minutes",
    "s": "seconds",
    "ms": "milliseconds",
    "us": "microseconds",
    "ns": "nanoseconds",
}


def text_of(value: Any) -> str:
    """An attribute as text, whether it is stored as bytes or as an array of one."""
    value = value.flat[0] if isinstance(value, np.ndarray) and value.size == 1 else value
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def _numbers(attributes: Attributes, name: str) -> Array:
    found = np.ravel(attributes.get(name, ()))
    if found.dtype.kind in "iuf":
        return found
    try:
        return np.array(text_of(found).replace(",", " ").split(), float)
    except ValueError:
        raise ValueError(f"the attribute {name} is {text_of(found)!r}, not a number") from None


class Packing(NamedTuple):
    """value = stored × scale + offset, unless the stored number marks a missing cell."""

    stored: np.dtype[Any]
    fills: list[Any]
    least: Any
    most: Any
    scale: Any
    offset: Any

    @classmethod
    def of(cls, dtype: np.dtype[Any], attributes: Attributes, fills: list[Any]) -> "Packing":
        declared = stored = dtype.newbyteorder("=")
        if dtype.kind == "i" and text_of(attributes.get("_Unsigned", "")).lower() == "true":
            stored = np.dtype(f"u{dtype.itemsize}")  # netCDF 3 has no unsigned types

        def as_stored(number: Any) -> Any:
            wraps = number is not None and stored != declared and number < 0
            return int(number) + 256**dtype.itemsize if wraps else number

        def first(name: str) -> Any:
            return next(iter(_numbers(attributes, name)), None)

        scale, offset = first("scale_factor"), first("add_offset")
        limits = list(_numbers(attributes, "valid_range"))
        limits = limits if len(limits) == 2 else [first("valid_min"), first("valid_max")]
        is_packed = dtype.kind in "iu" and (scale is not None or offset is not None)
        if is_packed and any(isinstance(limit, np.floating) for limit in limits):
            limits = [None, None]  # some archives give these unpacked, against the conventions
        least, most = map(as_stored, limits)
        return cls(stored, list(map(as_stored, fills)), least, most, scale, offset)

    @property
    def dtype(self) -> np.dtype[Any]:
        """A type of floats, if any cell may need a fraction or a NaN."""
        terms = [term for term in (self.scale, self.offset) if term is not None]
        if not (terms or self.fills or self.least is not None or self.most is not None):
            return self.stored
        widest = np.result_type(self.stored, *terms)
        return widest if widest.kind == "f" else np.dtype(np.float64)

    def unpacked(self, raw: Array) -> Any:
        """Missing cells are masked, and are NaN beneath so that no use of them goes unseen."""
        raw = raw.astype(raw.dtype.newbyteorder("="), copy=False).view(self.stored)
        gaps = are_fills(raw, self.fills)
        for limit, is_beyond in ((self.least, np.less), (self.most, np.greater)):
            if limit is not None:
                gaps |= is_beyond(raw, raw.dtype.type(limit) if raw.dtype.kind == "f" else limit)
        values = raw.astype(self.dtype, copy=not raw.flags.writeable)
        if has_gaps := gaps.any():
            values[gaps] = np.nan
        if self.scale is not None:
            values *= self.scale
        if self.offset is not None:
            values += self.offset
        return np.ma.masked_array(values, gaps, fill_value=np.nan) if has_gaps else values


def decoded_labels(raw: Array, attributes: Attributes) -> Any:
    """A coordinate variable as a mode's labels, with the texts and types that xarray gives it."""
    if raw.ndim == 2 and raw.dtype == "S1":  # netCDF 3 has only arrays of characters
        raw = np.ascontiguousarray(raw).view(f"S{raw.shape[1]}")[:, 0]
    if raw.ndim != 1 or raw.dtype.kind in "Vc":
        return None
    if raw.dtype.kind not in "biufmM":
        return [text_of(label) for label in raw]
    raw = raw.astype(raw.dtype.newbyteorder("="))
    is_time = " since " in text_of(attributes.get("units", "")) or raw.dtype.kind in "mM"
    if is_time or text_of(attributes.get("dtype", "")).startswith("timedelta"):
        index = _decoded_times(raw, attributes)
        if index is not None:
            return TypedLabels(index.map(str), index)
    scales = {n: attributes[n] for n in ("scale_factor", "add_offset") if n in attributes}
    values = Packing.of(raw.dtype, scales, []).unpacked(raw)
    values = values.astype(bool) if text_of(attributes.get("dtype", "")) == "bool" else values
    return TypedLabels(list(map(str, values.tolist())), values)


def _decoded_times(raw: Array, attributes: Attributes) -> Any:
    """None for units such as "months since", which name no instants."""
    xarray = from_extra("xarray", "netcdf", "a coordinate of times")
    texts = {n: text_of(attributes[n]) for n in ("units", "calendar", "dtype") if n in attributes}
    scales = {n: attributes[n] for n in ("scale_factor", "add_offset") if n in attributes}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # it reports each choice of type that it makes
        try:
            return xarray.decode_cf(xarray.Dataset({"t": ("t", raw, texts | scales)})).indexes["t"]
        except (ValueError, OverflowError):
            return None


def encoded_labels(texts: Array, typed: Coordinate | None) -> tuple[Array, dict[str, str]]:
    """The values and attributes of a coordinate variable. Times with a zone are given in UTC."""
    if typed is None or typed.form not in ("", "dates", "zone", "calendar"):
        return np.array(texts.tolist()), {}
    values = typed.values
    if typed.form == "calendar":
        counts, unit = _in_whole_units(values.view("m8[us]"))
        return counts, {"units": f"{unit} since 1970-01-01", "calendar": typed.detail}
    if values.dtype.kind == "M":
        counts, unit = _in_whole_units(values.astype(np.promote_types(values.dtype, "M8[D]")))
        return counts, {"units": f"{unit} since 1970-01-01", "calendar": "proleptic_gregorian"}
    if values.dtype.kind == "m":
        counts, unit = _in_whole_units(values)
        return counts, {"units": unit, "dtype": "timedelta64[ns]"}
    if values.dtype.kind == "b":
        return values.astype(np.int8), {"dtype": "bool"}
    return values.astype(np.float32) if values.dtype == np.float16 else values, {}


def _in_whole_units(times: Array) -> tuple[Array, str]:
    for code, unit in _TIME_UNITS.items():
        counts = times.astype(f"{times.dtype.kind}8[{code}]")
        if np.array_equal(counts, times, equal_nan=True):
            return counts.view(np.int64), unit
    raise ValueError("times that are finer than nanoseconds cannot be written")
