"""Choosing a mode's slices by their labels."""

import contextlib
import datetime
import numbers
import operator
from typing import Any

import numpy as np

from ..._base.types import TEXT, Array
from .coordinates import Coordinate
from .labelling import Labelling
from .matching import find_labels, places_of, some_of

Choice = int | Array  # one slice, whose mode is dropped; or several


def mode_titles(labelling: Labelling, order: int) -> list[str]:
    """Distinct names, for the formats that need them."""
    titles: list[str] = []
    for mode, name in enumerate(labelling.mode_names or [""] * order):
        titles.append(name if name and name not in titles else f"{name or 'mode'}_{mode}")
    return titles


class ModeLabels:
    def __init__(self, labelling: Labelling, mode: int, side: int, title: str) -> None:
        self._texts = labelling.texts(mode)
        self._values = _comparable(labelling.coordinate(mode), self._texts)
        self.side, self.title = side, title

    @property
    def has_labels(self) -> bool:
        return self._texts is not None

    def chosen(self, key: Any) -> Choice:
        """By a label, a list of them, or a slice that includes both ends; or a KeyError.

        A mode that has no labels goes by positions.
        """
        if type(key) in (str, int) and self._texts is not None:
            places_by_text = places_of(self._texts)
            if len(places_by_text) == self.side and str(key) in places_by_text:
                return places_by_text[str(key)]
        key = key.values if hasattr(key, "dims") else key  # a coordinate of xarray
        key = key[()] if isinstance(key, np.ndarray) and key.ndim == 0 else key
        if self._texts is None:
            return self.at_positions(key)
        if isinstance(key, slice):
            return self._between(key.start, key.stop)[:: key.step]
        if isinstance(key, str | tuple) or not np.iterable(key):
            return self._labelled(key)
        if (flags := np.asarray(key)).dtype == bool and flags.shape == (self.side,):
            return np.flatnonzero(flags)
        if all(isinstance(label, str) for label in key):
            places = find_labels(self._texts, np.array(list(key), TEXT))
            if (places >= 0).all():
                return places
        return np.concatenate([np.zeros(0, int), *(np.ravel(self._labelled(k)) for k in key)])

    def at_positions(self, key: Any) -> Choice:
        try:
            if isinstance(key, slice):
                return np.arange(*key.indices(self.side))
            if isinstance(key, numbers.Integral):
                return range(self.side)[operator.index(key)]
            return np.arange(self.side)[np.asarray(key, None if np.size(key) else int)]
        except (IndexError, TypeError):
            raise KeyError(
                f"{key!r} is out of range for {self.title}, whose positions are 0 to "
                f"{self.side - 1}" + ", and which has no labels" * (not self.has_labels)
            ) from None

    def _labelled(self, label: Any) -> Choice:
        """A date that is coarser than the labels, such as "2020-03", takes all that lie in it."""
        assert self._texts is not None
        if isinstance(label, str) and len(same := np.flatnonzero(self._texts == label)):
            return int(same[0]) if len(same) == 1 else same
        places = np.zeros(0, int)
        with contextlib.suppress(KeyError):
            places = np.flatnonzero(self._reaches(label, 1) & self._reaches(label, -1))
        if len(places) == 0:
            places = self._but_for_rounding(label)
        if len(places) == 0:
            places = find_labels(self._texts, np.array([str(label)]))
        if places[0] < 0:
            raise KeyError(f"{self.title} has no label {label!r}; it has {some_of(self._texts)}")
        return int(places[0]) if len(places) == 1 else places

    def _but_for_rounding(self, label: Any) -> Array:
        """So that 0.3 finds 3 * 0.1, and 60.1 finds a float32 that was stored as float64."""
        if self._values is not None and self._values.dtype.kind == "f":
            with contextlib.suppress(ValueError, TypeError, OverflowError):
                gaps = np.abs(self._values.astype(np.float64) - float(label))
                if np.isfinite(gaps).all():
                    nearest, second = np.sort([*gaps, np.inf])[:2]
                    # A label near 0 has the rounding errors of the larger ones that it came from.
                    rounding = 1e-7 * abs(float(label)) + 1e-13 * gaps.max()
                    if nearest <= min(rounding, 1e-3 * second):
                        return np.flatnonzero(gaps == nearest)
        return np.zeros(0, int)

    def _between(self, first: Any, last: Any) -> Array:
        assert self._texts is not None
        if first is None and last is None:
            return np.arange(self.side)
        if self._values is None:
            start = 0 if first is None else np.min(self._labelled(first))
            end = self.side if last is None else np.max(self._labelled(last)) + 1
            places = np.arange(start, end)
        else:
            # The ends go in the labels' own order, as in xarray; but the other order is no mistake.
            way = -1 if self._values[0] > self._values[-1] else 1
            places = np.flatnonzero(self._reaches(first, way) & self._reaches(last, -way))
            if len(places) == 0 and first is not None and last is not None:
                places = np.flatnonzero(self._reaches(first, -way) & self._reaches(last, way))
        if len(places) == 0:
            raise KeyError(
                f"{self.title} has no label from {first!r} to {last!r}; "
                f"its labels run from {str(self._texts[0])!r} to {str(self._texts[-1])!r}"
            )
        return places

    def _reaches(self, bound: Any, way: int) -> Array:
        """Which labels are at least `bound`, or with `way` of -1 at most."""
        if bound is None:
            return np.ones(self.side, bool)
        assert self._texts is not None
        if self._values is not None:
            if isinstance(bound, str) and len(same := np.flatnonzero(self._texts == bound)):
                values, bound = self._values, self._values[same[0]]  # such as "31.12.2020"
                return values >= bound if way > 0 else values <= bound
            with contextlib.suppress(ValueError, TypeError, OverflowError):
                values, bound = _alike(self._values, bound)
                return values >= bound if way > 0 else values <= bound
        raise KeyError(f"{bound!r} cannot be compared with {self.title}: {some_of(self._texts)}")


def _comparable(typed: Coordinate | None, texts: Array | None) -> Array | None:
    if typed is None or typed.values.dtype.names:
        return None
    if typed.form in ("calendar", "periods"):
        return None if texts is None else np.array(texts.tolist())  # they sort as their times do
    if typed.form == "zone":
        return np.asarray(typed.restored().tz_localize(None))  # as the clocks there show them
    return typed.values


def _alike(values: Array, bound: Any) -> tuple[Array, Any]:
    """Both in one type, at the coarser one's precision."""
    kind = values.dtype.kind
    if kind == "U":
        text = str(bound).replace("T", " ")
        return values.astype(f"U{len(text)}"), text
    if kind == "M":
        if isinstance(bound, datetime.datetime):
            bound = bound.replace(tzinfo=None).isoformat()
        time = np.datetime64(str(bound) if isinstance(bound, numbers.Integral) else bound)
        is_coarser = np.promote_types(time.dtype, values.dtype) == values.dtype
        return values.astype(time.dtype) if is_coarser else values, time
    if kind == "m":
        if isinstance(bound, str):
            import pandas

            bound = pandas.Timedelta(bound)
        return values, np.timedelta64(bound)
    if kind == "f":
        with np.errstate(over="ignore"):
            return values, values.dtype.type(bound)  # so that 0.1 finds its float32
    is_whole = isinstance(bound, numbers.Integral) or str(bound).strip().lstrip("+-").isdigit()
    return values, int(bound) if is_whole else float(bound)
