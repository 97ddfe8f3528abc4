"""From a column of a table to the slices of a mode."""

from collections.abc import Sequence
from decimal import Decimal, InvalidOperation
from typing import Any, NamedTuple

import numpy as np

from ..._base.checks import warn
from ..._base.types import TEXT, Array
from ..._runtime.processes import Processes
from ..columns import table_package
from .axis import NO_VALUE, axis_readings
from .dates import Times, monday_of
from .matching import canonical_texts, some_of

BIN_UNITS = {"minute": "m", "hour": "h", "day": "D", "week": "D", "month": "M", "year": "Y"}
_SETTLES = "day_first= (--day-first or --month-first)"


class Coded(NamedTuple):
    codes: Array  # the slice of each row
    texts: Array  # the label of each slice
    typed: Any = None  # the labels as numbers or times, in an array or a pandas index
    is_ordered: bool = True  # or still in the order of their text

    def reordered(self, order: Array) -> "Coded":
        return Coded(np.argsort(order)[self.codes], self.texts[order])


def coded_together(columns: Sequence[Any], processes: Processes) -> Coded:
    """The ranks exchange their distinct labels, and each keeps the codes of its own rows."""
    if processes.count == 1:
        return _coded(columns)
    own = [column.factorize() for column in columns]
    everyones = processes.gather([found.to_series() for _, found in own])
    parts = [part for theirs in everyones for part in theirs]
    joint = _coded([part for part in parts if len(part)])
    starts = np.cumsum([0, *map(len, parts)])[processes.number * len(columns) :]
    mine = [joint.codes[start + codes] for start, (codes, _) in zip(starts, own, strict=False)]
    return joint._replace(codes=np.concatenate(mine))


def _coded(columns: Sequence[Any]) -> Coded:
    """The columns share their labels, and their codes follow one another."""
    pandas = table_package("pandas")
    if len({column.dtype for column in columns}) > 1:
        columns = [_exact(column) for column in columns]
    joined = pandas.concat(columns, ignore_index=True)
    codes, found = pandas.factorize(
        joined.astype(str) if joined.dtype == object else joined, sort=True
    )
    if is_category := isinstance(found.dtype, pandas.CategoricalDtype):
        is_chosen, found = found.dtype.ordered, found.astype(found.dtype.categories.dtype)
    as_text = found.astype(str)
    is_text = found.dtype.kind in "OU" and not isinstance(
        found, pandas.PeriodIndex | pandas.IntervalIndex
    )
    texts = np.array(as_text.tolist(), TEXT)
    if not is_text:
        return Coded(codes, texts, found)
    is_ordered = is_category and (is_chosen or not as_text.is_monotonic_increasing)
    return Coded(codes, texts, None, is_ordered)


def _exact(column: Any) -> Any:
    """pandas would join numbers of different types as floats, which merges large ids."""
    if column.dtype.kind == "f" and (column == column.round()).all() and column.abs().max() < 2**63:
        column = column.astype(np.int64)
    if column.dtype.kind in "iu":
        return column.astype(np.int64 if column.max() < 2**63 else object)
    return column.astype(object) if column.dtype.kind == "f" else column


def settled(column: Coded, name: str, day_first: bool | None) -> Coded:
    """With one slice for labels that read the same, and those of an axis in its order."""
    if column.typed is not None:
        return column
    keys = canonical_texts(column.texts)
    if keys is not column.texts:
        column, keys = _merged(column, keys)
    times = None if column.is_ordered else _reading(keys, name, day_first)
    if times is None:
        return column
    order = np.argsort(times.positions, kind="stable")
    if times.positions.dtype.kind == "f" and np.nanmax(np.abs(times.positions)) >= 2**53:
        exact = list(map(_exactly, keys.tolist(), times.positions.tolist()))
        order = np.array(sorted(order.tolist(), key=exact.__getitem__))
    return column.reordered(order)._replace(typed=_typed(keys[order], times.positions[order]))


def _typed(texts: Array, positions: Array) -> Array | None:
    """The numbers or dates that ordered labels stand for, if those tell them all apart.

    Codes such as 007, and labels beside an NA, stay text.
    """
    if np.isnan(positions).any():
        return None
    if positions.dtype.kind == "f":
        compute = table_package("pyarrow.compute")
        cells = table_package("pyarrow").array(texts.tolist())

        def all_match(pattern: str) -> bool:
            return bool(compute.all(compute.match_substring_regex(cells, pattern)).as_py())

        if all_match(r"^(0|-?[1-9]\d*)$"):
            fits = np.abs(positions).max() < 2.0**63
            return np.asarray(compute.cast(cells, "int64")) if fits else None
        if not all_match(r"^[-+]?((0|[1-9]\d*)([.,]\d*)?|\.\d+)([eE][-+]?\d+)?$"):
            return None
    return positions if (positions[1:] > positions[:-1]).all() else None


def _exactly(text: str, position: float) -> tuple[bool, Decimal]:
    if np.isnan(position):
        return True, Decimal()
    try:
        return False, Decimal(text)
    except InvalidOperation:
        return False, Decimal(position)


def _merged(column: Coded, keys: Array) -> tuple[Coded, Array]:
    """A label keeps its text, unless it has several."""
    distinct, first, which, counts = np.unique(keys, True, True, True)
    texts = np.where(counts > 1, distinct, column.texts[first])
    merged = Coded(which[column.codes], texts, None, column.is_ordered)
    if not column.is_ordered:
        return merged, distinct
    return merged.reordered(order := np.argsort(first)), distinct[order]


def _reading(
    keys: Array, name: str, day_first: bool | None, is_compact: bool = False
) -> Times | None:
    readings = axis_readings(keys, is_compact)
    if readings is None:
        return None
    if day_first is not None:
        wanted = "day" if day_first else "month"
        for times in readings:
            if times.order in ("", wanted):
                return times
        if readings:
            raise ValueError(
                f"day_first={day_first} puts the {wanted} first, but the dates in {name} "
                f"can only have the {readings[0].order} first"
            )
    if not readings:
        warn(
            f"the labels in {name} look like dates, such as {str(keys[-1])!r}, but neither the day "
            "nor the month can be first in all of them, so they are in the order of their text"
        )
        return None
    if len(readings) > 1:
        differs = (readings[0].local != readings[1].local) & ~np.isnat(readings[0].local)
        warn(
            f"the day and the month cannot be told apart in {name}, and "
            f"{str(keys[differs.argmax()])!r} is read with the {readings[0].order} first; "
            f"{_SETTLES} settles it"
        )
    return readings[0]


def binned(column: Coded, unit: str, name: str, day_first: bool | None) -> Coded:
    """A slice for each hour, say, that has a row. A week is labelled with its Monday."""
    starts = _instants(column, name, day_first).astype(f"M8[{BIN_UNITS[unit]}]")
    distinct, which = np.unique(monday_of(starts) if unit == "week" else starts, False, True)
    texts = np.datetime_as_string(distinct, "m" if unit == "hour" else None)
    texts = np.where(np.isnat(distinct), "NA", np.strings.replace(texts, "T", " "))
    return Coded(which[column.codes], texts, distinct.astype("M8[s]"))


def _instants(column: Coded, name: str, day_first: bool | None) -> Array:
    """By the clock on the wall. Large numbers count seconds, or parts of them, since 1970."""
    if column.typed is not None and column.typed.dtype.kind == "M":
        return np.asarray(table_package("pandas").DatetimeIndex(column.typed).tz_localize(None))
    times = _reading(canonical_texts(column.texts), name, day_first, is_compact=True)
    if times is not None:
        has_none = np.isnan(times.local)
        if not np.isin(np.strings.lower(column.texts[has_none]), NO_VALUE).all():
            raise ValueError(f"{name} has {some_of(column.texts[has_none])} among its times")
        if times.local.dtype.kind == "M":
            return times.local
        top = np.nanmax(times.local)
        for unit, size in (("s", 1), ("ms", 1e3), ("us", 1e6), ("ns", 1e9)):
            if 1e8 <= top / size < 9e9:
                ticks = np.floor(np.nan_to_num(times.local)).astype(np.int64).astype(f"M8[{unit}]")
                ticks[has_none] = "NaT"
                return ticks
    raise ValueError(
        f"only dates, with or without a time, and Unix timestamps can be binned, "
        f"but {name} has {some_of(column.texts)}"
    )


def lookalikes(column: Coded) -> tuple[str, str] | None:
    """Two labels that differ only in case, width, spacing or a final full stop."""
    if column.typed is not None:
        return None
    pyarrow, compute = table_package("pyarrow"), table_package("pyarrow.compute")
    keys = compute.utf8_normalize(
        pyarrow.array(column.texts.tolist(), pyarrow.large_string()), "NFKC"
    )
    keys = compute.utf8_lower(compute.utf8_upper(keys))
    if compute.any(compute.match_substring(keys, "  ")).as_py():
        keys = compute.replace_substring_regex(keys, " +", " ")
    keys = compute.utf8_rtrim(compute.utf8_trim_whitespace(keys), ".。")
    codes = np.asarray(keys.dictionary_encode().indices)
    repeats = np.flatnonzero(codes != np.arange(len(codes)))
    if not repeats.size:
        return None
    return str(column.texts[codes[repeats[0]]]), str(column.texts[repeats[0]])
