"""Labels that are dates or times, however they are written.

Labels that differ only in their digits share a form. Each form is parsed once, and the fields of
all its labels are then cut out together.
"""

import re
from typing import Any, NamedTuple

import numpy as np

from ..._base.types import Array

# In English, German, French, Spanish, Italian, Portuguese and Dutch. Any start of three letters or
# more serves, if it is that of one month only.
MONTHS = [
    "january januar jänner janvier enero gennaio janeiro januari",
    "february februar février febrero febbraio fevereiro februari",
    "march märz mrz mars marzo março maart mrt",
    "april avril abril aprile",
    "may mai mayo maggio maio mei",
    "june juni juin junio giugno junho",
    "july juli juillet julio luglio julho",
    "august août agosto augustus",
    "september septembre septiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember décembre diciembre dicembre dezembro",
]
WEEKDAYS = [
    "monday montag lundi",
    "tuesday dienstag mardi",
    "wednesday mittwoch mercredi",
    "thursday donnerstag jeudi",
    "friday freitag vendredi",
    "saturday samstag samedi",
    "sunday sonntag dimanche",
]
_FILLERS = {"st", "nd", "rd", "th", "er", "of", "at", "de", "t", "年", "月", "日"}
# Several of these name more than one offset, so a time that has one goes by its own clock.
ZONE_NAME = re.compile(r"[ecmpah][sd]t|ak[sd]t|[cwem]es?[tz]|[bijk]st|a[ecw][sd]t|nz[sd]t|msk")
_CLOCK = re.compile(
    r"(?<![0:])(?=00?(?::00|\.00 ?[ap]| ?[ap]\.?m)|^0{3,6}:00:00)(?P<hour>0+)"
    r"(?:[:.](?P<minute>00)(?::(?P<second>00)(?:[.,](?P<part>0{1,6})0*)?)?)?"
    r"(?: ?(?P<half>[ap])\.?m\b\.?)?(?: ?(?:z|utc|gmt)\b)?"
    r"(?: ?(?P<sign>[-+])(?P<zone_hour>00):?(?P<zone_minute>00)?$)?"
)
_SECOND = 10**6
_HOUR = 3600 * _SECOND
# Years of two digits count from here, as in POSIX. Spreadsheets count from 1930, so the century of
# the years from 30 to 68 is open.
_YEARS_FROM, _OPEN_YEARS = 1969, range(30, 69)

Span = tuple[int, int]


class Form(NamedTuple):
    kind: str  # "date", or what recurs: "day", "month", "weekday" or "time"
    spans: dict[str, Span]  # where each field's digits are
    fixed: dict[str, int]  # the fields that words and signs give


class Times(NamedTuple):
    positions: Array  # datetime64 for dates; otherwise days, months, weekdays or hours
    local: Array  # the same, before any offset from UTC is taken off
    order: str = ""  # "day", "month" or "year", whichever comes first, if the form leaves it open
    is_century_open: bool = False


def _named(word: str, names: list[str]) -> int | None:
    found = [n for n, line in enumerate(names, 1) if re.search(rf"(^| ){word}", line)]
    return found[0] if len(found) == 1 and len(word) >= 3 else None


def _form(template: str, is_compact: bool) -> Form | None:
    """`template` is a label in lower case, with 0 for each digit."""
    spans: dict[str, Span] = {}
    fixed: dict[str, int] = {}
    template = re.sub(r"(?<=/0000):(?=00:00)", " ", template)  # as in web servers' logs
    if clock := _CLOCK.search(template):
        found = {name: text for name, text in clock.groupdict().items() if text}
        spans = {name: clock.span(name) for name, text in found.items() if text.isdigit()}
        fixed = {name: int(found[name] in "p+") for name in ("half", "sign") if name in found}
        template = template.replace(clock[0], " " * len(clock[0]), 1)
    if not re.fullmatch(r"(?:[0 ,./'-]|[^\W\d_])*", template) or template.startswith("-"):
        return None
    period = None
    for word in re.findall(r"[^\W\d_]+", template):
        if (month := _named(word, MONTHS)) and "month" not in fixed:
            fixed["month"] = month
        elif weekday := _named(word, WEEKDAYS):
            fixed["weekday"] = weekday
        elif word in ("q", "w") and period is None:
            period = "quarter" if word == "q" else "week"
        elif word not in _FILLERS and not (clock and ZONE_NAME.fullmatch(word)):
            return None
    runs = [run.span() for run in re.finditer("0+", template)]
    if len(runs) == 1 and runs[0][1] - runs[0][0] == 8 and (clock or is_compact):
        at = runs[0][0]
        runs = [(at, at + 4), (at + 4, at + 6), (at + 6, at + 8)]
    widths = "".join(
        "s" if end - at <= 2 else "Y" if end - at == 4 else "?" for at, end in runs
    )  # short, or a year
    names = _field_names(template.strip(), widths, "month" in fixed, period)
    if names is None:
        return None
    spans |= dict(zip(names, runs, strict=True))
    fixed["is_dotted"] = "0.0" in template.replace(" ", "")
    fixed["is_dashed"] = template.strip() == "00-00-00"
    kinds = {
        "date": "year" in spans,
        "day": bool(spans.keys() & {"day", "first"}),
        "month": "month" in fixed,
    }
    kinds |= {"weekday": "weekday" in fixed, "time": bool(clock)}
    return next((Form(kind, spans, fixed) for kind, is_it in kinds.items() if is_it), None)


def _field_names(text: str, widths: str, has_month: bool, period: str | None) -> list[str] | None:
    if period is not None:
        return {"Ys": ["year", period], "sY": [period, "year"]}.get(widths)
    if widths == "ss" and not has_month and re.fullmatch(r"00?(/00?|\.00?\.)", text):
        return ["first", "other"]
    if widths in ("ss", "sss") and not re.search(r"(?<!0)00(?!0)[^0]*$", text):
        return None  # a year has two digits or four
    if has_month:
        is_year = bool(re.fullmatch(r"\D+[-']00", text))  # as spreadsheets write months
        return {
            "": [],
            "Y": ["year"],
            "s": ["year" if is_year else "day"],
            "Ys": ["year", "day"],
            "sY": ["day", "year"],
            "ss": ["day", "year"],
        }.get(widths)
    if re.search("0[ ,']+0", text) or (len(widths) == 2 and re.fullmatch(r"0+\.0+", text)):
        return None
    return {
        "": [],
        "Ys": ["year", "month"],
        "sY": ["month", "year"],
        "Yss": ["year", "month", "day"],
        "ssY": ["first", "other", "year"],
        "sss": ["first", "other", "year"],
    }.get(widths)


def is_time(text: str, is_compact: bool = False) -> bool:
    """Whether one label has the form of a date or a time."""
    template = re.sub("[0-9]", "0", text.lower())
    return _form(template, is_compact) is not None


def _forms(texts: Array, is_compact: bool) -> list[tuple[Form, Array, dict[str, Array]]] | None:
    """Each form, with the places of its labels and their fields."""
    codes = texts.view(np.uint32).reshape(len(texts), -1)
    templates = np.where(codes - 48 < 10, 48, codes).view(texts.dtype).ravel()
    # Most columns have one form, and then need no sort.
    is_first = templates == templates[0]
    others = np.flatnonzero(~is_first)
    distinct, which = np.unique(templates[others], return_inverse=True)
    groups = np.split(others[np.argsort(which, kind="stable")], np.cumsum(np.bincount(which))[:-1])
    forms = []
    for template, rows in [
        (str(templates[0]), np.flatnonzero(is_first)),
        *zip(distinct.tolist(), groups, strict=False),
    ]:
        if (form := _form(template.lower(), is_compact)) is None:
            return None
        fields = {name: np.full(len(rows), number) for name, number in form.fixed.items()}
        for name, (at, end) in form.spans.items():
            top = 6 if name == "part" else end - at
            fields[name] = (codes[rows, at:end] - 48) @ 10 ** np.arange(top)[::-1][: end - at]
        forms.append((form, rows, fields))
    return forms if len({form.kind for form, _, _ in forms}) == 1 else None


def _instants(form: Form, given: dict[str, Array], order: str, years_from: int) -> Array | None:
    """By the clock on the wall, or None if one of them is not in the calendar."""
    fields, zero = dict(given), np.zeros(len(given["is_dotted"]), np.int64)
    if "first" in fields:
        first, other, last = fields["first"], fields["other"], fields.get("year", zero)
        fields["year"], fields["month"], fields["day"] = {
            "day": (last, other, first),
            "month": (last, first, other),
            "year": (first, other, last),
        }[order]
    year, day = fields.get("year", zero + 2000), fields.get("day", zero + 1)
    year = np.where(year < 100, years_from + (year - years_from) % 100, year)
    month = 3 * fields["quarter"] - 2 if "quarter" in fields else fields.get("month", zero + 1)
    months = (12 * (year - 1970) + month - 1).astype("M8[M]")
    days = months.astype("M8[D]") + (day - 1).astype("m8[D]")
    hour, minute, second = (fields.get(name, zero) for name in ("hour", "minute", "second"))
    is_wrong = (month < 1) | (month > 12) | (days.astype("M8[M]") != months) | (minute > 59)
    if "week" in fields:
        is_wrong |= fields["week"] > 53
        days = _monday_of(days + np.timedelta64(3, "D")) + (fields["week"] - 1).astype("m8[W]")
    if form.kind == "weekday":
        days = days + (fields["weekday"] - 1).astype("m8[D]")
    if "half" in fields:
        hour = hour % 12 + 12 * fields["half"]
    ticks = hour * _HOUR + (60 * minute + second) * _SECOND + fields.get("part", zero)
    return None if is_wrong.any() else days + ticks.astype("m8[us]")


def _monday_of(days: Array) -> Array:
    return days - ((days.astype(np.int64) + 3) % 7).astype("m8[D]")


def read_times(
    texts: Array, is_compact: bool = False, years_from: int | None = None
) -> list[Times] | None:
    """Each way to read all the labels as dates or times, the likeliest first.

    None if they do not look like any. The texts have a fixed width. With `is_compact`, eight digits
    alone are a date too. `years_from` is the earliest year that two digits can mean.
    """
    if not is_time(str(texts[0]), is_compact) or (forms := _forms(texts, is_compact)) is None:
        return None
    readings = []
    for order in _orders([fields for _, _, fields in forms if "first" in fields]):
        local, shift = np.zeros(len(texts), "M8[us]"), np.zeros(len(texts), "m8[m]")
        is_open = False
        for form, rows, fields in forms:
            if (instants := _instants(form, fields, order, years_from or _YEARS_FROM)) is None:
                break
            local[rows] = instants
            years: Any = fields.get(
                "first" if order == "year" and "first" in fields else "year", []
            )
            is_open |= years_from is None and bool(np.isin(years, _OPEN_YEARS).any())
            if "sign" in fields:
                minutes = 60 * fields["zone_hour"] + fields.get("zone_minute", 0)
                shift[rows] = (2 * fields["sign"] - 1) * minutes
        else:
            kind = forms[0][0].kind
            positions = _on_axis(local - shift, kind)
            readings.append(Times(positions, _on_axis(local, kind), order, is_open))
    if len(readings) > 1 and all(np.array_equal(r.local, readings[0].local) for r in readings):
        return [readings[0]._replace(order="")]
    is_open = any({"first", "year"} <= form.spans.keys() for form, _, _ in forms)
    return readings if readings or is_open else None


def _orders(open_forms: list[dict[str, Array]]) -> list[str]:
    if not open_forms:
        return [""]
    first, last = (
        np.unique(np.concatenate([fields.get(name, [0]) for fields in open_forms]))
        for name in ("first", "year")
    )
    # In yy-mm-dd, what would be the years runs through the days of a month.
    if 3 * len(first) <= len(last) and len(last) > 26 and last[0] >= 1 and last[-1] <= 31:
        return ["year"]
    if open_forms[0]["is_dotted"][0]:
        return ["day", "month"]
    return ["month", "day", *["year"] * int(open_forms[0]["is_dashed"][0])]


def _on_axis(instants: Array, kind: str) -> Array:
    if kind == "date":
        return instants
    if kind == "month":
        return instants.astype("M8[M]").astype(np.int64) % 12 + 1.0
    since = instants - np.datetime64("2000-01-01")
    return since / np.timedelta64(1, "h") if kind == "time" else since / np.timedelta64(1, "D") + 1
