"""Bins of times: periods that follow one another, such as days, or that recur, such as weekdays."""

import re
from typing import Any, NamedTuple

import numpy as np

from ..._base.types import Array
from ..._runtime.processes import Processes
from .dates import MONTHS, WEEKDAYS

_MINUTE, _HOUR, _DAY = 60, 3600, 86400
# Each unit in seconds ("s") or in months ("M").
_UNITS = {
    **dict.fromkeys(("s", "sec", "second"), (1, "s")),
    **dict.fromkeys(("min", "minute"), (_MINUTE, "s")),
    **dict.fromkeys(("h", "hour"), (_HOUR, "s")),
    **dict.fromkeys(("d", "day", "date"), (_DAY, "s")),
    **dict.fromkeys(("w", "week"), (7 * _DAY, "s")),
    "month": (1, "M"),
    "quarter": (3, "M"),
    "year": (12, "M"),
}
_LENGTH = re.compile(rf"([1-9]\d{{0,5}})? ?({'|'.join(_UNITS)})s?(?: of (day|week|month|year))?")
TICKS_PER_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}
# Bins are counted from the first Monday of 1970, so that weeks start on Mondays.
_MONDAY = 4 * _DAY
# More periods than this in one mode are refused, as they are likely to come of one stray time.
_MOST_PERIODS = 10**7


class Bin(NamedTuple):
    name: str  # as it was asked for
    length: int
    unit: str  # "s" or "M"
    cycle: str = ""  # the "day", "week", "month" or "year" in which it recurs


def parse_bins(given: Any) -> list[Bin]:
    """One column's bins, from a text or a list. Commas divide a text into several."""
    names = given.split(",") if isinstance(given, str) else given
    if not isinstance(names, list | tuple) or not all(isinstance(n, str) for n in names or [0]):
        raise TypeError(f"a column's bins must be like 'day' or ['date', 'hour'], not {given!r}")
    bins = [_parse(name) for name in names]
    if len(bins) > 1:  # beside another bin, an hour can only be meant to recur
        has_years = any((b.unit, b.length % 12, b.cycle) == ("M", 0, "") for b in bins)
        for n, each in enumerate(bins):
            if each.unit == "s" and each.length < _DAY:
                bins[n] = each._replace(cycle="day")
            elif each.unit == "M" and each.length < 12 and has_years:
                bins[n] = each._replace(cycle="year")
    if len({each[1:] for each in bins}) < len(bins):
        raise ValueError(f"the bins {given!r} give the same mode twice")
    return bins


def _parse(name: str) -> Bin:
    name = " ".join(name.lower().replace("_", " ").split())
    found = _LENGTH.fullmatch("day of week" if name == "weekday" else name)
    if found:
        length, unit = _UNITS[found[2]]
        length, cycle = length * int(found[1] or 1), found[3] or ""
        if unit == "M":
            fits = cycle == "year" and length < 12
        else:
            fits = length < _DAY if cycle == "day" else length == _DAY
        if fits or not cycle:
            return Bin(name, length, unit, cycle)
    raise ValueError(
        f"{name!r} is not the unit of a bin; give a length such as 'minute', '15 minutes', 'hour', "
        "'day', 'week', 'month', 'quarter' or 'year', or one that recurs, such as 'hour of day', "
        "'weekday', 'day of month' or 'month of year'"
    )


def bin_numbers(times: Array, of: Bin) -> Array:
    """The number of each time's bin: from 1970 on, or within its cycle."""
    if of.unit == "M":
        months = times.astype("M8[M]").view(np.int64)
        return (months % 12 if of.cycle else months) // of.length
    if of.cycle in ("month", "year"):
        days = times.astype("M8[D]")
        return (days - days.astype(f"M8[{of.cycle[0].upper()}]")).astype(np.int64)
    if np.datetime_data(times.dtype)[0] not in TICKS_PER_SECOND:
        times = times.astype("M8[s]")
    rate, ticks = TICKS_PER_SECOND[np.datetime_data(times.dtype)[0]], times.view(np.int64)
    if of.cycle == "day":
        return ticks % (_DAY * rate) // (of.length * rate)
    if _MONDAY % of.length:
        numbers = (ticks // rate - _MONDAY) // of.length
    else:
        numbers = ticks // (of.length * rate)
        numbers -= _MONDAY // of.length
    return numbers % 7 if of.cycle else numbers


def binned(
    times: Array, of: Bin, name: str, processes: Processes
) -> tuple[Array, list[str], Array | None]:
    """Each time's slice, and the slices' texts and typed labels. Times that are NaT come last.

    Every period from the first to the last has a slice, as has every part of a cycle.
    """
    is_none = np.isnat(times)
    has_none = any(processes.gather(bool(is_none.any())))
    numbers = bin_numbers(times[~is_none] if has_none else times, of)
    if of.cycle:
        texts, typed = _cycle(of)
    else:
        ends = processes.gather([int(numbers.min()), int(numbers.max())] if len(numbers) else [])
        first, last = (pick(end for two in ends for end in two) for pick in (min, max))
        if last - first >= _MOST_PERIODS:
            span = " to ".join(_periods(np.array([first, last]), of)[0])
            raise ValueError(
                f"{name} runs from {span}, which is {last - first + 1} bins of {of.name!r}, and "
                f"the limit is {_MOST_PERIODS}; give longer bins, or remove stray times"
            )
        texts, typed = _periods(np.arange(first, last + 1), of)
        numbers -= first
    if not has_none:
        return numbers, texts, typed
    codes = np.full(len(times), len(texts))
    codes[~is_none] = numbers
    if typed is not None:
        typed = None if of.cycle else np.append(typed, np.datetime64("NaT", "s"))
    return codes, [*texts, "NA"], typed


def _periods(numbers: Array, of: Bin) -> tuple[list[str], Array]:
    """Each is labelled with its start."""
    starts = (numbers * of.length + _MONDAY * (of.unit == "s")).astype(f"M8[{of.unit}]")
    units = {"Y": 12, "M": 1} if of.unit == "M" else {"D": _DAY, "m": _MINUTE, "s": 1}
    shown: Any = next(unit for unit, length in units.items() if of.length % length == 0)
    texts = np.datetime_as_string(starts, shown).tolist()
    return [text.replace("T", " ") for text in texts], starts.astype("M8[s]")


def _cycle(of: Bin) -> tuple[list[str], Array | None]:
    if of.cycle == "week" or of.unit == "M":
        names = MONTHS[:: of.length] if of.unit == "M" else WEEKDAYS
        return [line.split()[0].title() for line in names], None
    if of.cycle == "day" and of.length % _HOUR:
        starts = np.arange(0, _DAY, of.length).astype("M8[s]")
        texts = np.datetime_as_string(starts, "s" if of.length % _MINUTE else "m").tolist()
        return [text.partition("T")[2] for text in texts], None
    if of.cycle == "day":
        numbers = np.arange(0, 24, of.length // _HOUR)
    else:
        numbers = np.arange(31 if of.cycle == "month" else 366) + 1
    return list(map(str, numbers.tolist())), numbers
