"""A stage's state as JSON and named arrays, which can be read back without running any code."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from .._base.types import Array

_PLAIN = (type(None), bool, int, float, str)
_SEQUENCES: dict[str, type] = {"list": list, "tuple": tuple, "set": set}


class Flat(NamedTuple):
    description: Any  # JSON, in which an array is its name
    arrays: Mapping[str, Array]


def _fields(value: Any) -> dict[str, Any] | None:
    """The attributes of a named tuple or a plain object."""
    if isinstance(value, tuple):
        return value._asdict() if hasattr(value, "_asdict") else None
    is_object = type(value).__module__ != "builtins" and hasattr(value, "__dict__")
    return vars(value) if is_object else None


def _classes_in(value: Any) -> Iterator[type]:
    if isinstance(value, np.ndarray):
        return
    if (fields := _fields(value)) is not None:
        yield type(value)
        value = fields
    if isinstance(value, dict | list | tuple):
        for item in value.values() if isinstance(value, dict) else value:
            yield from _classes_in(item)


class States:
    """Flattens and rebuilds the states of one stage, which use only the classes of its start."""

    def __init__(self, start: Any) -> None:
        self._classes = {kind.__name__: kind for kind in _classes_in(start)}

    def flattened(self, state: Any, name: str) -> Flat:
        """A copy. Each array is named by its path from `name`, as in `name.model.factors.0`."""
        arrays: dict[str, Array] = {}
        return Flat(self._describe(state, name, arrays), arrays)

    def rebuilt(self, flat: Flat) -> Any:
        return self._build(flat.description, flat.arrays)

    def _describe(self, value: Any, path: str, arrays: dict[str, Array]) -> Any:
        if isinstance(value, np.bool | np.integer | np.float64):
            return value.item()
        if isinstance(value, _PLAIN):
            return value
        if isinstance(value, np.ndarray | np.generic):
            arrays[path] = np.array(value)
            return {"array" if isinstance(value, np.ndarray) else "scalar": path}
        if isinstance(value, np.dtype):
            return {"dtype": value.name}
        if isinstance(value, dict):
            pairs = []
            for n, (key, item) in enumerate(value.items()):
                name = f"{path}.{n}.{key if isinstance(key, int) else 'value'}"
                described_key = self._describe(key, f"{path}.{n}.key", arrays)
                pairs.append({"tuple": [described_key, self._describe(item, name, arrays)]})
            return {"dict": pairs}
        if (kind := type(value).__name__) in _SEQUENCES:
            items = enumerate(value)
            return {kind: [self._describe(item, f"{path}.{n}", arrays) for n, item in items]}
        if (fields := _fields(value)) is None or kind not in self._classes:
            raise TypeError(f"{path} is a {kind}, and the stage's start has no such object")
        described = {key: self._describe(v, f"{path}.{key}", arrays) for key, v in fields.items()}
        return {"object": [kind, described]}

    def _build(self, description: Any, arrays: Mapping[str, Array]) -> Any:
        if isinstance(description, _PLAIN):
            return description
        ((tag, content),) = description.items()
        if tag in ("array", "scalar"):
            return np.array(arrays[content]) if tag == "array" else arrays[content][()]
        if tag == "dtype":
            return np.dtype(content)
        if tag != "object":
            return (_SEQUENCES | {"dict": dict})[tag](self._build(item, arrays) for item in content)
        name, described = content
        if name not in self._classes:
            raise ValueError(f"it names a {name}, which is no part of this stage")
        kind: Any = self._classes[name]
        fields = {key: self._build(item, arrays) for key, item in described.items()}
        if issubclass(kind, tuple):
            return kind(**fields)
        rebuilt = object.__new__(kind)
        vars(rebuilt).update(fields)
        return rebuilt
