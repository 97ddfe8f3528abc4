"""The values that a file declares to stand for missing cells, after the CF conventions."""

import base64
from collections.abc import Mapping
from typing import Any

import numpy as np

from .._base.types import Array

_ATTRIBUTES = "_FillValue", "missing_value"
# What netCDF leaves in the cells of floats that were never written. Only its own reader masks it.
_NETCDF_DEFAULT = 9.969209968386869e36


def attributes_of(variable: Any) -> Mapping[str, Any]:
    if hasattr(variable, "ncattrs"):  # netCDF4
        return {name: variable.getncattr(name) for name in variable.ncattrs()}
    if hasattr(variable, "typecode"):  # SciPy's reader of netCDF 3
        return {name: getattr(variable, name) for name in _ATTRIBUTES if hasattr(variable, name)}
    attributes = getattr(variable, "attrs", None)
    return attributes if isinstance(attributes, Mapping) else {}


def declared_fills(variable: Any) -> list[Any]:
    """NaN is left out, since it is refused wherever it is."""
    attributes = attributes_of(variable)
    declared = [attributes[name] for name in _ATTRIBUTES if name in attributes]
    if "_ARRAY_DIMENSIONS" in attributes:  # in Zarr 2, xarray keeps it as the array's own
        declared.append(getattr(variable, "fill_value", None))
    is_from_file = "source" in getattr(variable, "encoding", {})  # xarray's
    if is_from_file or np.array_equal(getattr(variable, "fillvalue", 0), _NETCDF_DEFAULT):
        declared += [_NETCDF_DEFAULT] * (variable.dtype.kind == "f" and variable.dtype.itemsize > 2)
    numbers = [np.ravel(_as_number(value)) for value in declared]
    return [fill for some in numbers if some.dtype.kind in "iuf" for fill in some if fill == fill]


def _as_number(value: Any) -> Any:
    """Files have numbers as text too; and for Zarr 3, xarray writes a float64 in base 64."""
    if not isinstance(value, str | bytes):
        return value
    try:
        return float(value)
    except ValueError:
        try:
            return np.frombuffer(base64.b64decode(value, validate=True), "<f8")
        except ValueError:
            return None


def are_fills(array: Array, fills: list[Any]) -> Array:
    """A float32 array holds a declared 1e20 only after rounding."""
    found = np.zeros(array.shape, bool)
    with np.errstate(over="ignore"):
        for fill in fills:
            found |= array == (array.dtype.type(fill) if array.dtype.kind == "f" else fill)
    return found


def masking(array: Any, fills: list[Any]) -> Any:
    """The array, as a masked one if it has any of the fills."""
    if not fills or not isinstance(array, np.ndarray) or array.dtype.kind not in "iuf":
        return array
    found = are_fills(np.asarray(array), fills)
    return np.ma.masked_array(array, found) if found.any() else array
