"""Labels that have an order of their own: numbers, dates and times."""

import re
from typing import Any

import numpy as np

from ..._base.types import TEXT, Array
from .dates import Times, is_time, read_times
from .matching import canonical_texts

# How tables say that a cell has no value, in lower case.
NO_VALUE = (
    *("", "na", "n/a", "n.a.", "#n/a", "#na", "<na>", "nan", "-nan", "nat", "null", "none", "\\n"),
    *("missing", "-", "--", ".", "?", "0000-00-00", "0000-00-00 00:00:00"),
)
_MOST_STRAYS = 3
_LONGEST = 64
_NUMBER = re.compile(r"[-+−]?[$€£]? ?(\d[\d,. ']*|[.,]\d+|inf)(e[-+]?\d+)? ?[%€]?", re.I | re.A)
_PLAIN = re.compile(r"[-+]?(\d+\.?\d*|\.\d+|inf)(e[-+]?\d+)?", re.I | re.A)
_GROUPED = r"[-+]?(\d+|\d{{1,3}}([{} ']\d{{3}})+)([{}]\d*)?([eE][-+]?\d+)?"


def axis_positions(labels: Any) -> Array | None:
    """Where each of a mode's labels lies on its axis, or None if the labels have no order.

    Dates give datetime64. Numbers give float64, as do times of day (in hours), and the names of
    months and weekdays (from 1). A label such as NA gets NaN or NaT. The positions need not ascend.
    """
    if labels is None:
        return None
    readings = axis_readings(canonical_texts(np.asarray(labels).astype(TEXT)))
    return likeliest(readings).positions if readings else None


def likeliest(readings: list[Times]) -> Times:
    """Whoever ordered the labels knew whether the day or the month comes first."""
    descents = [np.sum(r.positions[1:] < r.positions[:-1]) for r in readings]
    return readings[int(np.argmin(descents))]


def axis_readings(
    texts: Array, is_compact: bool = False, years_from: int | None = None
) -> list[Times] | None:
    """Each way to place canonical labels on an axis, the likeliest first.

    The list is empty for dates that no one order of day and month fits. With `is_compact`, eight
    digits alone are a date, and no number.
    """
    # Most labels that are no axis show it at once.
    first = next((text for text in texts[:20].tolist() if re.search("[1-9]", text)), "1")
    if len(first) > _LONGEST or not (is_number(first) or is_time(first, is_compact)):
        return None
    if not 0 < (width := int(np.strings.str_len(texts).max(initial=0))) <= _LONGEST:
        return None
    kept = _without_strays(texts := texts.astype(f"=U{width}", order="C"))
    if kept is None:
        return None
    is_digits = np.strings.isdigit(texts[kept]) & (np.strings.str_len(texts[kept]) == 8)
    numbers = None if is_compact and is_digits.all() else _numbers(texts[kept])
    found = (
        [Times(numbers, numbers)]
        if numbers is not None
        else read_times(texts[kept], is_compact, years_from)
    )
    return found and [
        r._replace(positions=_placed(r.positions, kept), local=_placed(r.local, kept))
        for r in found
    ]


def is_number(text: str) -> bool:
    return _NUMBER.fullmatch(text) is not None


def _placed(positions: Array, kept: Array) -> Array:
    placed = np.full(len(kept), "NaT" if positions.dtype.kind == "M" else "nan", positions.dtype)
    placed[kept] = positions
    return placed


def _without_strays(texts: Array) -> Array | None:
    """Flags on the labels that may be on an axis. A few words, such as "other", may be beside."""
    codes = texts.view(np.uint32)
    has_digit = (codes.reshape(len(texts), -1) - 48 < 10).any(axis=1)
    kept, strays = np.ones(len(texts), bool), 0
    for place in np.flatnonzero(~has_digit | np.strings.startswith(texts, "0000-00-00")):
        text = str(texts[place])
        if text.lower() in NO_VALUE:
            kept[place] = False
        elif not (_PLAIN.fullmatch(text) or (not has_digit.any() and is_time(text))):
            kept[place], strays = False, strays + 1
            if strays > _MOST_STRAYS:
                return None
    return kept if kept.any() and 2 * strays <= kept.sum() else None


def _numbers(texts: Array) -> Array | None:
    if np.strings.isdecimal(texts).all():
        return np.array(list(map(float, texts.tolist())))
    if not _NUMBER.fullmatch(str(texts[0])):
        return None
    listed = texts.tolist()
    if all(map(_PLAIN.fullmatch, listed)):
        return np.array(list(map(float, listed)))
    if not all(map(_NUMBER.fullmatch, listed)):
        return None
    bare = [re.sub("[$€£%]", "", text).replace("−", "-").strip() for text in listed]
    for thousands, decimal in (",.", ".,"):
        if all(map(re.compile(_GROUPED.format(thousands, decimal)).fullmatch, bare)):
            marks = str.maketrans(decimal, ".", f"{thousands} '")
            return np.array([float(text.translate(marks)) for text in bare])
    return None
