"""Checks of arguments, with errors that name the cause."""

import importlib
import itertools
import math
import numbers
import operator
import os
import sys
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

import numpy as np

from .types import Array, Shape

MAX_SIDE = 2**63 - 1  # the longest mode
MAX_ORDER = 255  # the most modes
# NumPy's arrays have at most 64 axes, and some steps need one more than the modes.
MAX_AXES = 63

FOR_GAPS = (
    "a tensor with gaps is passed as ts.Observed.from_array(x), or read with missing=True "
    "(--missing)"
)
T = TypeVar("T")
_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep


_noted: ContextVar[list[tuple[str, str]] | None] = ContextVar("warnings", default=None)


@contextmanager
def holding(variable: ContextVar[Any], value: T) -> Iterator[T]:
    """Give a context variable a value for the length of a block."""
    token = variable.set(value)
    try:
        yield value
    finally:
        variable.reset(token)


def noting_warnings() -> AbstractContextManager[list[tuple[str, str]]]:
    """List this thread's warnings, each with the name of its category, and do not give them."""
    return holding(_noted, [])


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the first line outside the package."""
    if (notes := _noted.get()) is not None:
        notes.append((message, category.__name__))
        return
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def check_int(value: Any, name: str, *, least: int, most: int | None = None) -> int:
    if type(value) is not int and (type(value) is bool or not isinstance(value, numbers.Integral)):
        raise TypeError(f"{name} must be an integer, not {value!r}")
    number = operator.index(value)
    if number < least:
        raise ValueError(f"{name} must be at least {least}, not {number}")
    if most is not None and number > most:
        raise ValueError(f"{name} must be at most {most}, not {number}")
    return number


def check_real(value: Any, name: str) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, not {value!r}")
    if not math.isfinite(value):
        raise ValueError(f"{name} must be finite, not {value}")
    return float(value)


def check_one_goal(rank: object, rel_error: object, *, needed: bool = False) -> None:
    if rank is not None and rel_error is not None:
        raise ValueError("give either rank or rel_error, not both")
    if needed and rank is None and rel_error is None:
        raise ValueError("give either rank or rel_error")


def check_fraction(value: Any, name: str) -> float:
    if not 0 < check_real(value, name) < 1:
        raise ValueError(f"{name} must be above 0 and below 1, not {value}")
    return float(value)


def check_rel_error(value: Any) -> float:
    return check_fraction(value, "rel_error")


def check_flag(value: Any, name: str) -> None:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, not {value!r}")


def check_choice(value: Any, name: str, choices: Iterable[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}")
    return value


def check_shape(shape: Any) -> Shape:
    if isinstance(shape, str) or not np.iterable(shape):
        raise TypeError(f"shape must be a sequence of integers, not {shape!r}")
    return tuple(
        check_int(side, f"the length of mode {mode}", least=1, most=MAX_SIDE)
        for mode, side in enumerate(shape)
    )


def check_open_shape(shape: Any) -> tuple[int | None, ...]:
    """None is the length of a mode that grows."""
    if isinstance(shape, str) or not np.iterable(shape):
        return check_shape(shape)
    given = tuple(shape)
    if sum(side is None for side in given) > 1:
        raise ValueError(f"of the modes there may be at most one of length None, not {given}")
    sides = check_shape([1 if side is None else side for side in given])
    return tuple(None if own is None else side for own, side in zip(given, sides, strict=True))


def check_mode(mode: Any, order: int, names: Sequence[str] | None = None) -> int:
    """From a mode's number, or its name."""
    if isinstance(mode, str):
        if names is None or mode not in names:
            known = "have no names" if names is None else f"are {', '.join(map(repr, names))}"
            raise ValueError(f"there is no mode {mode!r}; the modes {known}")
        if names.count(mode) > 1:
            raise ValueError(f"several modes are named {mode!r}; give the number of one")
        return names.index(mode)
    number = check_int(mode, "a mode", least=-MAX_SIDE)
    if not -order <= number < order:
        raise ValueError(f"mode {number} does not exist in a tensor of order {order}")
    return number % order


def check_modes(modes: Any, order: int, names: Sequence[str] | None = None) -> tuple[int, ...]:
    if modes is None:
        return tuple(range(order))
    listed = modes if np.iterable(modes) and not isinstance(modes, str) else [modes]
    checked = tuple(check_mode(mode, order, names) for mode in listed)
    if not checked:
        raise ValueError("modes is empty; name at least one mode")
    for mode in checked:
        if checked.count(mode) > 1:
            raise ValueError(f"modes names mode {mode} more than once")
    return checked


def place_of(flags: Array, offset: Iterable[int] | None = None) -> Shape:
    """The coordinates of the first flag that is set."""
    place = np.unravel_index(flags.argmax(), flags.shape)
    starts = itertools.chain(offset or (), itertools.repeat(0))
    return tuple(int(i) + start for i, start in zip(place, starts, strict=False))


def check_finite(array: Array, name: str, offset: Iterable[int] | None = None) -> None:
    if array.dtype.kind != "f" or np.count_nonzero(np.isfinite(array)) == array.size:
        return
    bad = ~np.isfinite(array)
    found = "NaN" if np.isnan(array[place_of(bad)]) else "infinity"
    raise ValueError(
        f"found {found} at {place_of(bad, offset)} in {name}; values must be finite"
        + f", and {FOR_GAPS}" * (found == "NaN")
    )


def model_dtype(dtype: np.dtype[Any]) -> np.dtype[Any]:
    """float32 and float16 give float32; everything else gives float64."""
    return np.dtype(np.float32 if dtype.kind == "f" and dtype.itemsize <= 4 else np.float64)


def is_plain(dtype: np.dtype[Any]) -> bool:
    """Whether the core reads this type as it is."""
    return dtype.isnative and (dtype.kind != "f" or dtype.itemsize in (4, 8))


def as_plain(array: Array) -> Array:
    """The array in a type that the core reads. Only swapped bytes and rare floats are copied."""
    if is_plain(array.dtype):
        return array
    with np.errstate(over="ignore"):  # what becomes infinite is named later
        return array.astype(model_dtype(array.dtype))


def from_extra(module: str, extra: str, purpose: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"{purpose} needs {module}, from the extra [{extra}]: "
            f'pip install "tensketch[{extra}]" ({error})'
        ) from None
