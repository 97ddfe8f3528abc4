"""From a table of labels to coordinates."""

import importlib
import numbers
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._base.checks import as_real_array
from .._base.types import Array


class Entries(NamedTuple):
    coords: list[Array]
    values: Array
    labels: list[Array]


def table_package(name: str) -> Any:
    try:
        return importlib.import_module(name)
    except ImportError:
        raise ImportError(
            f"tables need {name}: install tensketch with its extra, [table]"
        ) from None


def as_column_list(columns: Any, name: str) -> list[Any]:
    if isinstance(columns, str) or not np.iterable(columns) or len(listed := list(columns)) < 1:
        raise TypeError(f"{name} must be a list of columns, not {columns!r}")
    return listed


def column_number(names: Sequence[Any], column: Any) -> int:
    """A column by its name, or else by its number from 0."""
    if list(names).count(column) > 1:
        raise ValueError(f"several columns are called {column!r}; give its number instead")
    if column in names:
        return list(names).index(column)
    if isinstance(column, numbers.Integral) and 0 <= int(column) < len(names):
        return int(column)
    from difflib import get_close_matches

    close = get_close_matches(str(column), [n for n in names if isinstance(n, str)], 1)
    hint = f"; did you mean {close[0]!r}?" if close else f" among {list(names)}"
    raise ValueError(f"there is no column {column!r}{hint}")


def label_groups(names: Sequence[Any], modes: Sequence[int], shared: Any) -> list[list[int]]:
    """The modes, grouped by the labels that they share."""
    given = [] if shared is None else as_column_list(shared, "shared")
    if given and not isinstance(given[0], list | tuple):
        given = [given]
    groups = [[column_number(names, column) for column in group] for group in given]
    listed = [column for group in groups for column in group]
    if len(set(listed)) < len(listed) or not set(listed) <= set(modes):
        raise ValueError(f"shared must name mode columns, each once, not {shared!r}")
    grouped = [[modes.index(column) for column in group] for group in groups]
    return grouped + [[mode] for mode, column in enumerate(modes) if column not in listed]


def frame_entries(
    frame: Any, modes: Sequence[int], value: int | None, groups: list[list[int]]
) -> Entries:
    if len(set(modes)) < len(modes) or value in modes:
        raise ValueError("a column can be only one mode, or the value")
    if len(frame) == 0:
        raise ValueError("the table has no rows")
    for number in [*modes, *[value] * (value is not None)]:
        if (missing := frame.iloc[:, number].isna().to_numpy()).any():
            raise ValueError(
                f"column {frame.columns[number]!r} has no value in "
                f"row {frame.index[missing.argmax()]!r}; "
                "drop or fill such rows first"
            )
    coords, labels = [np.zeros(0)] * len(modes), [np.zeros(0)] * len(modes)
    for group in groups:
        codes, texts = _coded([frame.iloc[:, modes[mode]] for mode in group])
        for mode, mine in zip(group, np.split(codes, len(group)), strict=True):
            coords[mode], labels[mode] = mine, texts
    if value is None:
        return Entries(coords, np.ones(len(frame)), labels)
    name = f"column {frame.columns[value]!r}"
    return Entries(
        coords, as_real_array(frame.iloc[:, value].infer_objects().to_numpy(), name), labels
    )


def _coded(columns: Sequence[Any]) -> tuple[Array, Array]:
    """Labels are ordered as numbers if all of them are numbers, and otherwise as their type is."""
    pandas = table_package("pandas")
    joined = pandas.concat(columns, ignore_index=True)
    codes, found = pandas.factorize(
        joined.astype(str) if joined.dtype == object else joined, sort=True
    )
    texts = np.array(found.astype(str), dtype=str)
    if pandas.api.types.is_string_dtype(found.dtype):
        as_numbers = pandas.to_numeric(found, errors="coerce")
        if not as_numbers.isna().any():
            order = np.argsort(as_numbers, kind="stable")
            return np.argsort(order)[codes], texts[order]
    return codes, texts
