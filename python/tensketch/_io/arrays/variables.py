"""Choosing one of a file's arrays, and presenting it as a tensor."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..._base.files import naming_damage
from ..._base.types import Shape
from ..._data.conventions import Attributes, Packing, decoded_labels, text_of
from ..._data.labels.labelling import Labelling, check_labelling
from ..._data.lazy import LazyArray, after_last_use, is_read_in_blocks
from ..._data.stream import DEFAULT_MEMORY

THE_FILE = "the file"

_MOST_LISTED = 40


class Axis(NamedTuple):
    name: str | None = None
    coordinate: Any = None  # the variable that holds its labels
    attributes: Attributes = {}  # noqa: RUF012 (it is only read)


def chosen(shapes: Mapping[str, Shape], variable: str | None, aides: Iterable[str] = ()) -> str:
    """By default, the only one that is more than a vector and is not among the `aides`."""
    if not shapes:
        raise ValueError("it holds no tensor that can be read")
    if variable is None:
        names = [name for name in shapes if name not in set(aides)]
        found = [n for n in names if sum(side > 1 for side in shapes[n]) > 1]
        found = found or [n for n in names if len(shapes[n]) > 1] or names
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


def aides_among(attributes: Mapping[str, Attributes]) -> set[str]:
    """The variables that others name as their bounds, coordinates or cell areas."""
    return {
        name[: name.rfind("/") + 1] + aide
        for name, own in attributes.items()
        for key in ("bounds", "climatology", "coordinates", "cell_measures", "ancillary_variables")
        for aide in text_of(own.get(key, "")).split()
    }


def labelling_from(axes: Sequence[Axis], shape: Shape) -> Labelling:
    if not any(axis.name for axis in axes):
        return Labelling()
    labels = []
    for axis, side in zip(axes, shape, strict=True):
        with naming_damage(THE_FILE):
            fits = axis.coordinate is not None and axis.coordinate.shape[:1] == (side,)
            raw = np.asarray(axis.coordinate[...]) if fits else None
        labels.append(None if raw is None else decoded_labels(raw, axis.attributes))
    names = [axis.name or f"mode_{mode}" for mode, axis in enumerate(axes)]
    return check_labelling(shape, names, labels)


def lazy_variable(
    variable: Any, name: str, packing: Packing, chunks: Any, labelling: Labelling
) -> LazyArray:
    if packing.stored.kind not in "biuf":
        raise TypeError(f"{name} has complex values; only real values are supported")

    def read(box: tuple[slice, ...]) -> Any:
        with naming_damage(f"the variable {name}"):
            raw = np.asarray(variable[box])
        return packing.unpacked(raw)

    sides = tuple(chunks) if isinstance(chunks, list | tuple) else None
    return LazyArray(tuple(variable.shape), packing.dtype, sides, read, labelling)


def settled(open_array: Callable[[contextlib.ExitStack], Any], is_shared: bool) -> Any:
    """An array of one block is read now, and its file closed. Another keeps the file open."""
    with contextlib.ExitStack() as stack:
        array = open_array(stack)
        if not isinstance(array, LazyArray):
            return array
        if is_shared or is_read_in_blocks(array, DEFAULT_MEMORY):
            after_last_use(array, stack.pop_all().close)
            return array
        values = array.to_dense()
    if array.mode_names is None:
        return values
    values.flags.writeable = False
    return dataclasses.replace(array, chunks=None, _read=values.__getitem__)
