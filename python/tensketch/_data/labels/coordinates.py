"""A mode's labels in their first type, held as a plain array that can be saved without pickle."""

import datetime
import numbers
from typing import Any, NamedTuple

import numpy as np

from ..._base.types import Array

# Times of other calendars are held as counts of this unit.
_EPOCH = "microseconds since 1970-01-01"


class Coordinate(NamedTuple):
    """`form` names what NumPy has no type for, and `detail` is its time zone, calendar or such."""

    values: Array
    form: str = ""
    detail: str = ""

    def taken(self, rows: slice | Array) -> "Coordinate":
        return self._replace(values=self.values[rows])

    def is_comparable(self, other: "Coordinate") -> bool:
        """Whether equal values mean equal labels, whatever their precision or unit."""
        kinds, forms = {self.values.dtype.kind, other.values.dtype.kind}, {self.form, other.form}
        is_plain = forms <= {"", "dates"} and (len(kinds) == 1 or kinds <= set("iuf"))
        return is_plain or forms == {"zone"}

    def restored(self) -> Any:
        """An array, or a pandas index. Any form but the plain one needs pandas or cftime."""
        import json

        values, form, detail = self
        if form == "":
            return values
        if form == "dates":
            return values.astype(object)
        if form == "calendar":
            import cftime

            return cftime.num2date(values, _EPOCH, detail)
        import pandas

        if form == "zone":
            return pandas.DatetimeIndex(values).tz_localize("UTC").tz_convert(detail)
        if form == "periods":
            return pandas.PeriodIndex.from_ordinals(values, freq=detail)
        names = values.dtype.names or ()
        columns = [values[name] for name in names]
        if form == "intervals":
            return pandas.IntervalIndex.from_arrays(*columns, closed=detail)
        texts = json.loads(detail or "{}")
        for place, name in enumerate(names):
            if name in texts:
                columns[place] = np.array(texts[name], object)[columns[place]]
        return pandas.MultiIndex.from_arrays(columns, names=names)


def coordinate_of(labels: Any) -> Coordinate | None:
    """None stands for text, and for objects of a type that could not be made again."""
    if labels is None or isinstance(labels, Coordinate):
        return labels
    if hasattr(labels, "levels"):
        levels = {str(name): labels.get_level_values(n) for n, name in enumerate(labels.names)}
        return _of_columns(levels, "levels", "") if len(levels) == labels.nlevels else None
    dtype: Any = getattr(labels, "dtype", None)
    column = getattr(labels, "array", labels)  # the same for a Series and an Index
    if getattr(dtype, "tz", None) is not None:
        return Coordinate(np.array(column.tz_convert(None)), "zone", _zone_name(dtype.tz))
    if hasattr(dtype, "freq"):
        return Coordinate(np.array(column.asi8), "periods", column.freqstr)
    if hasattr(dtype, "closed"):
        return _of_columns({"left": column.left, "right": column.right}, "intervals", dtype.closed)
    if len(labels) == 0 or isinstance(next(iter(labels)), str | bytes | tuple):
        return None
    values = np.array(labels)
    if values.dtype.kind == "O":
        return _of_objects(values)
    return Coordinate(values) if values.dtype.kind in "biufmM" else None


def _zone_name(zone: Any) -> str:
    """What pandas takes for the zone; UTC, which names the same instants, if it has no name."""
    if isinstance(zone, datetime.timezone):
        return str(datetime.timezone(zone.utcoffset(None)))
    return str(getattr(zone, "key", None) or getattr(zone, "zone", None) or "UTC")


def _of_columns(columns: dict[str, Any], form: str, detail: str) -> Coordinate | None:
    """A column of text is held as codes, and its distinct texts go into the detail."""
    import json

    arrays, texts = [], {}
    for name, column in columns.items():
        typed = coordinate_of(column)
        if typed is not None and typed.form:
            return None
        if typed is None:
            distinct, codes = np.unique(np.array([*map(str, column)], object), return_inverse=True)
            texts[name], typed = distinct.tolist(), Coordinate(codes)
        arrays.append(typed.values)
    detail = json.dumps(texts) if texts else detail
    fields = [(name, array.dtype) for name, array in zip(columns, arrays, strict=True)]
    return Coordinate(np.asarray(np.rec.fromarrays(arrays, dtype=fields)), form, detail)


def _of_objects(values: Array) -> Coordinate | None:
    kinds, first = set(map(type, values)), values[0]
    if all(issubclass(kind, numbers.Real) for kind in kinds):
        plain = np.array(values.tolist())
        return Coordinate(plain) if plain.dtype.kind in "biuf" else None
    if kinds == {datetime.date}:
        return Coordinate(values.astype("datetime64[D]"), "dates")
    if all(issubclass(kind, datetime.timedelta) for kind in kinds):
        return Coordinate(values.astype("timedelta64[us]"))
    if all(issubclass(kind, datetime.datetime) for kind in kinds):
        if all(value.tzinfo is None for value in values):
            return Coordinate(values.astype("datetime64[us]"))
        if all(value.tzinfo is not None for value in values):
            instants = [value.astimezone(datetime.UTC).replace(tzinfo=None) for value in values]
            zone = _zone_name(first.tzinfo)
            return Coordinate(np.array(instants, "datetime64[us]"), "zone", zone)
    if len(kinds) == 1 and type(first).__module__.startswith("cftime"):
        import cftime

        counts = cftime.date2num(values, _EPOCH, first.calendar)
        return Coordinate(np.asarray(counts, np.int64), "calendar", first.calendar)
    return None
