"""Choosing one of a file's arrays, and presenting it as a tensor."""

import json
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..._base.files import naming_damage
from ..._base.types import Shape
from ..._data.conventions import Attributes, Decoder, decoded_labels, text_of
from ..._data.labels.labelling import (
    Labelling,
    TypedLabels,
    check_labelling,
    from_json,
    kept_attributes,
)
from ..._data.lazy import LazyArray

THE_FILE = "the file"
UNNAMED = "tensor"  # what `ts.write` calls a variable that has no name
OUR_MARK = {"source": "tensketch"}  # the global attributes of what it writes
# This attribute holds, as JSON, what the format itself cannot say of a variable.
NOTE = "tensketch"
# The attributes in which the libraries keep their own records.
RESERVED = re.compile(
    rf"{NOTE}|coordinates|CLASS|NAME|(DIMENSION|REFERENCE)_L\w+"
    r"|_(ARRAY_DIMENSIONS|Netcdf4\w+|Encoding|nczarr\w+)"
)

_MOST_LISTED = 40
_AIDES = "bounds", "climatology", "coordinates", "cell_measures", "ancillary_variables"


class Variable(NamedTuple):
    data: Any  # has a shape and a dtype, and gives its stored numbers when it is sliced
    attrs: Attributes
    dims: Sequence[str | None] = ()


class Members(NamedTuple):
    """All that lies at the top of a file, which replacing it would lose."""

    attrs: Attributes
    dims: Mapping[str, Sequence[str | None]]

    def written_variable(self) -> str | None:
        """If the file is as `ts.write` left it: one variable and its coordinates."""
        attrs = {name: text_of(value) for name, value in self.attrs.items()}
        for name, dims in self.dims.items():
            is_ours = attrs == OUR_MARK or (not attrs and name == UNNAMED)
            if is_ours and self.dims.keys() <= {name, *dims}:
                return name
        return None


def chosen(shapes: Mapping[str, Shape], variable: str | None, aides: Iterable[str] = ()) -> str:
    """By default, the only one that is more than a vector and is not among the `aides`."""
    if not shapes:
        raise ValueError("it holds no tensor that can be read")
    if variable is None:
        aides = set(aides)
        names = [name for name in shapes if name not in aides]
        found = [n for n in names if sum(side > 1 for side in shapes[n]) > 1]
        found = found or [n for n in names if len(shapes[n]) > 1]
        found = found or [n for n in names if shapes[n]] or names
    elif (wanted := str(variable).strip("/")) in shapes:
        return wanted
    else:
        found = [name for name in shapes if name.endswith(f"/{wanted}")]
    if len(found) == 1:
        return found[0]
    listed = found or list(shapes)
    shown = ", ".join(listed[:_MOST_LISTED])
    sizes = ", ".join(str(tuple(shapes[name])) for name in listed[:_MOST_LISTED])
    more = f" and {len(listed) - _MOST_LISTED} more" * (len(listed) > _MOST_LISTED)
    absent = f"it has no array of numbers named {variable!r}; " * bool(variable and not found)
    raise ValueError(
        f"{absent}it holds {shown}{more}; choose one with variable= (--variable). "
        f"Their shapes are {sizes}"
    )


def chosen_variable(variables: Mapping[str, Variable], variable: str | None) -> str:
    """Coordinates, and what others name as their bounds or cell areas, are never the default."""
    shapes = {n: v.data.shape for n, v in variables.items() if v.data.dtype.kind in "biufc"}
    aides = set()
    for name, own in variables.items():
        named = " ".join(text_of(own.attrs.get(key, "")) for key in _AIDES).split()
        paths = {name[: name.rfind("/") + 1] + aide for aide in (*own.dims, *named) if aide}
        aides |= paths - {name}
    return chosen(shapes, variable, aides)


def coordinates_of(variables: Mapping[str, Variable], name: str) -> list[Variable | None]:
    """Each is in the variable's own group, or else in the nearest one above it."""
    folders = name.split("/")[:-1]

    def nearest(dim: str | None) -> Variable | None:
        paths = ("/".join([*folders[:depth], dim or ""]) for depth in range(len(folders), -1, -1))
        found = (variables[path] for path in paths if dim and path in variables and path != name)
        return next((each for each in found if tuple(each.dims[:1]) == (dim,)), None)

    return list(map(nearest, variables[name].dims))


def note_in(attrs: Attributes) -> dict[str, Any]:
    return dict(json.loads(text_of(attrs[NOTE]))) if NOTE in attrs else {}


def _described(attrs: Attributes) -> dict[str, Any]:
    plain = {name: value for name, value in attrs.items() if not RESERVED.fullmatch(name)}
    return plain | (from_json(note_in(attrs).get("attrs")) or {})


def _labels(coordinate: Variable | None, side: int) -> tuple[Any, Attributes]:
    if coordinate is None or coordinate.data.shape[:1] != (side,):
        return None, {}
    labels, attrs = decoded_labels(np.asarray(coordinate.data[...]), coordinate.attrs)
    if isinstance(labels, TypedLabels) and (note := note_in(attrs)):
        texts, values = labels
        if "zone" in note:
            values = values.tz_localize("UTC").tz_convert(note["zone"])
            texts = values.map(str)
        values = values.date if "dates" in note else values
        labels = TypedLabels([note.get("labels", {}).get(text, text) for text in texts], values)
    return labels, _described(attrs)


def _labelling(name: str, variable: Variable, coordinates: Sequence[Variable | None]) -> Labelling:
    shape, name = variable.data.shape, name.rpartition("/")[2]
    with naming_damage(THE_FILE):
        axes = list(map(_labels, coordinates, shape))
        names, attrs = note_in(variable.attrs).get("names", {}), _described(variable.attrs)
    if variable.data.dtype == np.int8 and text_of(attrs.get("dtype")) == "bool":
        del attrs["dtype"]
    title = names.get(name, None if name in (UNNAMED, "") else name)
    numbered = [f"mode_{mode}" for mode in range(len(shape))]
    dims = [names.get(dim, dim) or own for dim, own in zip(variable.dims, numbered, strict=True)]
    labelling = Labelling()
    if (
        dims != numbered
        or any(coordinates)
        or (any(variable.dims) and (title or kept_attributes(attrs)))
    ):
        labelling = check_labelling(shape, dims, [labels for labels, _ in axes])
    return labelling.with_attributes(title, attrs, [attrs for _, attrs in axes])


def lazy_variable(
    name: str,
    variable: Variable,
    decoder: Decoder,
    chunks: Any,
    coordinates: Sequence[Variable | None],
    read: Callable[[tuple[slice, ...]], Any] | None = None,
) -> LazyArray:
    """`read` gives the stored numbers of a box, where slicing the data would not do."""
    title = name or "the array"
    if variable.data.dtype.kind not in "biuf":
        raise TypeError(f"{title} has complex values; only real values are supported")
    labelling = _labelling(name, variable, coordinates)
    is_bool = decoder.dtype == np.int8 and text_of(variable.attrs.get("dtype")) == "bool"
    with naming_damage(THE_FILE):
        is_half = decoder.dtype == np.float32 and "float16" in note_in(variable.attrs)
    dtype = np.dtype(bool if is_bool else np.float16 if is_half else decoder.dtype)

    def values(box: tuple[slice, ...]) -> Any:
        with naming_damage(f"the variable {title}"):
            raw = np.asanyarray(variable.data[box] if read is None else read(box))
        return decoder(raw).astype(dtype, copy=False)

    sides = tuple(chunks) if isinstance(chunks, list | tuple) else None
    return LazyArray(tuple(variable.data.shape), dtype, sides, values, labelling)
