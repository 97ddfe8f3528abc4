"""From a column of a table to the slices of a mode."""

import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from decimal import Decimal, InvalidOperation
from typing import Any, NamedTuple

import numpy as np

from ..._base.checks import warn
from ..._base.types import TEXT, Array
from ..._runtime.processes import Processes
from ..columns import arrow_text, by_chunks, cast, compute, encoded, pandas, pyarrow
from .axis import NO_VALUE, axis_readings, is_number
from .bins import TICKS_PER_SECOND, Bin, bin_numbers, binned
from .dates import ZONE_NAME, Times
from .matching import bare, canonical_texts, some_of


class DateOptions(NamedTuple):
    day_first: bool | None = None
    years_from: int | None = None


class Coded(NamedTuple):
    codes: Array  # the slice of each row
    texts: Array  # the label of each slice
    typed: Any = None  # the labels as numbers or times, in an array or a pandas index
    is_ordered: bool = True  # or still in the order of their text
    cells: Any = None  # the texts in an Arrow array, if they came in one


def coded_together(columns: Sequence[Any], processes: Processes) -> Coded:
    """The ranks exchange their distinct labels, and each keeps the codes of its own rows."""
    if processes.count == 1:
        return _coded(columns)
    own = [_factorized(column) for column in columns]
    everyones = processes.gather([found.to_series() for _, found in own])
    parts = [part for theirs in everyones for part in theirs]
    joint = _coded([part for part in parts if len(part)])
    starts = np.cumsum([0, *map(len, parts)])[processes.number * len(columns) :]
    mine = [joint.codes[start + codes] for start, (codes, _) in zip(starts, own, strict=False)]
    return joint._replace(codes=np.concatenate(mine))


def _coded(columns: Sequence[Any]) -> Coded:
    """The columns share their labels, and their codes follow one another."""
    if len({column.dtype for column in columns}) > 1:
        columns = [_exact(column) for column in columns]
    codes, found = _factorized(pandas.concat(columns) if len(columns) > 1 else columns[0])
    if is_category := isinstance(found.dtype, pandas.CategoricalDtype):
        is_chosen, found = found.dtype.ordered, found.astype(found.dtype.categories.dtype)
    cells = arrow_text(found)
    as_text = found.astype(str) if cells is None else found
    is_text = found.dtype.kind in "OU" and not isinstance(
        found, pandas.PeriodIndex | pandas.IntervalIndex
    )
    texts = np.array(as_text.to_numpy(object), TEXT)
    if not is_text:
        return Coded(codes, texts, found)
    is_ordered = is_category and (is_chosen or not as_text.is_monotonic_increasing)
    return Coded(codes, texts, None, is_ordered, cells and cells.combine_chunks())


def _factorized(column: Any) -> tuple[Array, Any]:
    """The code of each row, and an index of the distinct labels in ascending order."""
    if (cells := arrow_text(column)) is None:
        return pandas.factorize(column.astype(str) if column.dtype == object else column, sort=True)
    codes, found = encoded(cells)
    return codes, pandas.Index(pandas.arrays.ArrowExtensionArray(found))


def _exact(column: Any) -> Any:
    """pandas would join numbers of different types as floats, which merges large ids."""
    if (cells := arrow_text(column)) is not None:
        return cells.cast("large_string").to_pandas()
    if column.dtype.kind == "f" and (column == column.round()).all() and column.abs().max() < 2**63:
        column = column.astype(np.int64)
    if column.dtype.kind in "iu":
        return column.astype(np.int64 if column.max() < 2**63 else object)
    return column.astype(object) if column.dtype.kind == "f" else column


def settled(column: Coded, name: str, dates: DateOptions) -> Coded:
    """With one slice for labels that read the same, and those of an axis in its order."""
    if column.typed is not None:
        return column
    is_plain = column.cells and compute.all(compute.ascii_is_printable(column.cells)).as_py()
    keys = column.texts if is_plain else canonical_texts(column.texts)
    if keys is not column.texts:
        column, keys = _merged(column, keys)
    times = None if column.is_ordered else _reading(keys, name, dates, lambda t: t.positions)
    if times is None:
        return column
    order = np.argsort(times.positions, kind="stable")
    if times.positions.dtype.kind == "f" and np.nanmax(np.abs(times.positions)) >= 2**53:
        exact = list(map(_exactly, keys.tolist(), times.positions.tolist()))
        order = np.array(sorted(order.tolist(), key=exact.__getitem__))
    firsts = _first_spellings(keys, times, order, name)
    order = order[firsts[order] == order]
    places = np.zeros(len(keys), column.codes.dtype)
    places[order] = np.arange(len(order))
    typed = _typed(keys[order], times.positions[order])
    return Coded(places[firsts].take(column.codes), column.texts[order], typed)


def _first_spellings(keys: Array, times: Times, order: Array, name: str) -> Array:
    """For each label, the first that spells the same number or time, as 7 does for 7.0.

    Codes such as 007 and 7, or 1.1 and 1.10, may mean different things, and so stay apart.
    """
    firsts, meanings, apart = np.arange(len(keys)), dict[Any, int](), dict[Any, str]()
    ties = np.flatnonzero(times.positions[order[1:]] == times.positions[order[:-1]])
    clash = None
    for place in order[np.union1d(ties, ties + 1)].tolist():
        text = str(keys[place])
        if is_number(text) and times.positions.dtype.kind == "f":
            meaning: Any = bare(text)
            other = apart.setdefault(_exactly(text, times.positions[place]), text)
            clash = clash or ((other, text) if bare(other) != meaning else None)
        else:
            words = re.findall(r"\d+|[^\W\d]{3,}", text.lower())
            is_period = times.positions.dtype.kind == "M" and len(words) < 3  # such as 2024-01
            zones = tuple(filter(ZONE_NAME.fullmatch, words))
            meaning = times.positions[place], times.local[place], is_period, zones
        firsts[place] = meanings.setdefault(meaning, place)
    if clash:
        warn(
            f"{name} has labels that are the same number, such as {clash[0]!r} and {clash[1]!r}; "
            "they may be different codes, and are kept as separate slices"
        )
    return firsts


def _typed(texts: Array, positions: Array) -> Array | None:
    """The numbers or dates that ordered labels stand for, if those tell them all apart.

    Codes such as 007, and labels beside an NA, stay text.
    """
    if np.isnan(positions).any():
        return None
    if positions.dtype.kind == "f":
        cells = pyarrow.array(texts.tolist())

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
    order = np.argsort(first)
    return Coded(np.argsort(order)[merged.codes], texts[order]), distinct[order]


def _reading(
    keys: Array,
    name: str,
    dates: DateOptions,
    outcome: Callable[[Times], Array],
    is_compact: bool = False,
) -> Times | None:
    """The one way to read the labels. Several are refused, unless they have the same `outcome`."""
    found = axis_readings(keys, is_compact, dates.years_from)
    if found is None:
        return None
    if not found:
        warn(
            f"the labels in {name} look like dates, such as {str(keys[-1])!r}, but neither the day "
            "nor the month can be first in all of them, so they are in the order of their text"
        )
        return None
    wanted = ("", "day") if dates.day_first else ("", "month", "year")
    readings = found if dates.day_first is None else [r for r in found if r.order in wanted][:1]
    if not readings:
        raise ValueError(
            f"day_first={dates.day_first} puts the {wanted[1]} first, but the dates in {name} "
            f"can only have the {found[0].order} first"
        )
    times, *others = readings
    for other in others:
        if not np.array_equal(outcome(times), outcome(other), equal_nan=True):
            example = keys[((times.local != other.local) & ~np.isnan(times.local)).argmax()]
            raise ValueError(
                f"the day and the month cannot be told apart in {name}: {str(example)!r} may "
                f"have the {times.order} or the {other.order} first; give day_first=True "
                "(--day-first) if the day comes before the month, or else day_first=False "
                "(--month-first)"
            )
    if times.is_century_open:
        raise ValueError(
            f"the years in {name} have two digits, as in {str(keys[0])!r}, and their century is in "
            "doubt; give the earliest year that they can mean, such as years_from=1950 "
            "(--years-from 1950)"
        )
    return times


def binned_together(
    columns: Sequence[Any], bins: Sequence[Bin], name: str, dates: DateOptions, processes: Processes
) -> list[Coded]:
    """A mode for each bin. The columns share their slices, and their codes follow one another."""
    parts = [_plain_instants(column) for column in columns]
    if not all(processes.gather(all(part is not None for part in parts))):
        # Labels are slow to parse, and there are far fewer of them without their clocks.
        pairs = [_date_and_clock(column) for column in columns]
        if not all(processes.gather(all(clock is not None for _, clock in pairs))):
            pairs = [(column, None) for column in columns]
        joint = coded_together([date for date, _ in pairs], processes)
        found = np.split(_instants(joint, bins, name, dates).take(joint.codes), len(columns))
        parts = [
            t if clock is None else t + clock for t, (_, clock) in zip(found, pairs, strict=True)
        ]
    times = np.concatenate(parts) if len(parts) > 1 else parts[0]
    modes = (binned(times, each, name, processes) for each in bins)
    return [Coded(codes, np.array(texts, TEXT), typed) for codes, texts, typed in modes]


def _plain_instants(column: Any) -> Any:
    """By the clock on the wall, if the column has typed times or ISO text; and otherwise None."""
    if column.dtype.kind == "M":
        return np.asarray(pandas.DatetimeIndex(column).tz_localize(None))
    cells = arrow_text(column)
    if cells is not None and len(cells):
        first = cells[0].as_py()
        with suppress(pyarrow.ArrowException):
            if re.fullmatch(r"\d{4}-\d\d-\d\d([ T][\d:.]+)?", first):
                return cast(cells, "timestamp[us]")
            if zone := re.fullmatch(r"\d{4}-\d\d-\d\d[ T][\d:.]+(Z|[-+]\d\d:?\d\d)", first):
                cast(cells, pyarrow.timestamp("us", "UTC"))  # each must have a zone to lose
                clocks = compute.utf8_slice_codeunits(cells, 0, -len(zone[1]))
                if compute.count_distinct(compute.binary_length(cells)).as_py() == 1:
                    return cast(clocks, "timestamp[us]")
            if first.isdecimal():
                column = cells.cast("int64").to_pandas()
    if column.dtype.kind in "iu" and len(column):
        for unit, size in TICKS_PER_SECOND.items():
            if 10**9 * size <= int(column.min()) and int(column.max()) < 9 * 10**9 * size:
                return column.to_numpy(np.int64).view(f"M8[{unit}]")
    return None


def _date_and_clock(column: Any) -> tuple[Any, Any]:
    """Of text that all ends in a blank and a time such as 09:30:00. Other columns give no clock."""
    cells = arrow_text(column)
    if cells and (clock := re.search(r"(?<=\d) \d\d:\d\d(:\d\d)?$", cells[0].as_py())):
        cut = -len(clock[0])

        def time_of(chunk: Any) -> Any:
            timed = compute.binary_replace_slice(chunk.cast("binary"), 0, cut, "1970-01-01")
            return timed.cast("string").cast("timestamp[s]")

        def day_of(chunk: Any) -> Any:
            days = compute.binary_slice(chunk.cast("binary"), 0, cut)
            return days.cast("string").dictionary_encode()

        with suppress(pyarrow.ArrowException):
            times = by_chunks(time_of, cells).to_numpy().view("m8[s]")
            return pandas.Series(pandas.arrays.ArrowExtensionArray(by_chunks(day_of, cells))), times
    return column, None


def _instants(column: Coded, bins: Sequence[Bin], name: str, dates: DateOptions) -> Array:
    """Of the labels. Large numbers count seconds, or parts of them, since 1970."""

    def outcome(times: Times) -> Array:
        is_dated = times.local.dtype.kind == "M"
        return np.array([bin_numbers(times.local, b) for b in bins]) if is_dated else times.local

    if column.typed is not None and column.typed.dtype.kind == "M":
        return _plain_instants(column.typed)
    times = _reading(canonical_texts(column.texts), name, dates, outcome, is_compact=True)
    if times is not None:
        has_none = np.isnan(times.local)
        if any(text.lower() not in NO_VALUE for text in column.texts[has_none].tolist()):
            raise ValueError(f"{name} has {some_of(column.texts[has_none])} among its times")
        if times.local.dtype.kind == "M":
            return times.local
        top = np.nanmax(times.local)
        for unit, size in TICKS_PER_SECOND.items():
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
    keys = given = column.cells or pyarrow.array(column.texts.tolist(), pyarrow.large_string())
    if not compute.all(compute.string_is_ascii(keys)).as_py():
        keys = compute.utf8_upper(compute.utf8_normalize(keys, "NFKC"))
    keys = compute.utf8_lower(keys)
    if compute.any(compute.match_substring(keys, "  ")).as_py():
        keys = compute.replace_substring_regex(keys, " +", " ")
    keys = compute.utf8_rtrim(compute.utf8_trim_whitespace(keys), ".。")
    if column.cells and keys.equals(given):
        return None
    codes = np.asarray(keys.dictionary_encode().indices)
    repeats = np.flatnonzero(codes != np.arange(len(codes)))
    if not repeats.size:
        return None
    return str(column.texts[codes[repeats[0]]]), str(column.texts[repeats[0]])
