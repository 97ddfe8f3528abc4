"""The attributes of a tensor and of its coordinates, such as units."""

from collections.abc import Mapping
from typing import Any

import numpy as np

Attributes = dict[str, Any]

# These CF attributes describe the stored numbers. They do not hold for a model's values.
STORAGE_ATTRIBUTES = frozenset(
    {"_FillValue", "missing_value", "scale_factor", "add_offset", "_Unsigned"}
    | {"valid_min", "valid_max", "valid_range", "actual_range"}
)


def kept_attributes(attributes: Mapping[Any, Any] | None) -> Attributes | None:
    """A copy as a saved file gives it back, without the storage attributes."""
    if not attributes:
        return None
    kept = {k: v for k, v in attributes.items() if k not in STORAGE_ATTRIBUTES}
    return from_json(as_json(kept)) or None


def as_json(value: Any) -> Any:
    """NumPy's numbers and times keep their types. Any other kind of object becomes its text."""
    if isinstance(value, np.ndarray | np.generic):
        if value.dtype.kind not in "biufmM":
            return as_json(value.tolist())
        numbers = value.astype(np.int64 if value.dtype.kind in "mM" else value.dtype)
        exact = numbers.astype(np.float64) if value.dtype.kind == "f" else numbers
        return {"numpy": [exact.tolist(), value.dtype.newbyteorder("=").str[1:]]}
    if isinstance(value, Mapping):
        return {"dict": {str(key): as_json(item) for key, item in value.items()}}
    if isinstance(value, list | tuple):
        return list(map(as_json, value))
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    return value if value is None or type(value) in (bool, int, float) else str(value)


def from_json(value: Any) -> Any:
    if isinstance(value, list):
        return list(map(from_json, value))
    if not isinstance(value, dict):
        return value
    if "numpy" in value:
        return np.array(*value["numpy"])[()]
    return {key: from_json(item) for key, item in value["dict"].items()}
