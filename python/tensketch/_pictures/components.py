"""One mode's components, each as a curve over the mode's own axis or as bars."""

import re
from typing import Any

import numpy as np

from .._base.types import Array
from .._data.labels.axis import axis_positions
from .canvas import date_ticks, tidy, whole_ticks
from .lettering import plain

# A longer mode with no labels is rarely in any order, and its largest entries say more.
_MOST_UNLABELLED_POINTS = 20_000
_MOST_MARKED_POINTS = 30
# A short mode with no labels is often of samples, between which a line would show a false trend.
_MOST_UPRIGHT_BARS = 20
_CHARACTERS_ACROSS, _LONGEST_TICK = 32, 9
# Numbers that only name things.
_IDENTIFIERS = re.compile(r"(?i:(^|[\W_])(ids?|codes?|zip))$|[a-z]I[dD]s?$")


class ModeAxis:
    """How a mode's slices are laid out. Without an order, the `most_bars` largest are shown."""

    def __init__(self, name: str, texts: Array | None, length: int, most_bars: int) -> None:
        self._texts, self._most_bars = texts, most_bars
        self._positions = None
        if texts is None and most_bars < length <= _MOST_UNLABELLED_POINTS:
            self._positions = np.arange(length, dtype=np.float64)
        elif texts is not None and length > 2 and not _IDENTIFIERS.search(name):
            self._positions = axis_positions(texts)

    @property
    def is_ordered(self) -> bool:
        return self._positions is not None

    def draw(self, axes: Any, column: Array) -> None:
        tidy(axes)
        if self._positions is None:
            self._draw_bars(axes, column)
        else:
            self._draw_curve(axes, column, self._positions)

    def _draw_curve(self, axes: Any, column: Array, positions: Array) -> None:
        placed = np.flatnonzero(np.isfinite(positions))  # a label such as NA has no place
        rows = placed[np.argsort(positions[placed], kind="stable")]
        across, marker = positions[rows], "." if len(rows) <= _MOST_MARKED_POINTS else ""
        if self._texts is None and len(rows) <= _MOST_UPRIGHT_BARS:
            axes.bar(across, column[rows], color=_colours(column[rows]))
        else:
            axes.plot(across, column[rows], marker=marker, lw=1.2 if len(rows) < 300 else 0.7)
        low, high = min(float(column[rows].min()), 0.0), max(float(column[rows].max()), 0.0)
        if low < high:
            axes.set_ylim(1.08 * low, 1.08 * high)
        if low < -0.02 * high:
            axes.axhline(0, color="0.75", linewidth=0.6, zorder=1)
        if across.dtype.kind == "M":
            date_ticks(axes)
        elif self._texts is not None and not _reads_as(str(self._texts[rows[-1]]), across[-1]):
            _text_ticks(axes, across, self._texts[rows])  # months, weekdays, times of day
        elif (across == np.round(across)).all():
            whole_ticks(axes)

    def _draw_bars(self, axes: Any, column: Array) -> None:
        rows = np.arange(len(column))
        if len(column) > self._most_bars:
            rows = np.argsort(-np.abs(column), kind="stable")[: self._most_bars]
        texts = rows if self._texts is None else self._texts[rows]
        axes.barh(range(len(rows)), column[rows], color=_colours(column[rows]))
        axes.set_yticks(range(len(rows)), [plain(str(text)) for text in texts])
        axes.invert_yaxis()


def _colours(values: Array) -> Array:
    return np.where(values < 0, "C3", "C0")


def _text_ticks(axes: Any, across: Array, texts: Array) -> None:
    """Some of the labels, far enough apart not to touch."""
    length = min(int(np.strings.str_len(texts).max()), _LONGEST_TICK) + 1
    gap, ticked = (across[-1] - across[0]) * length / _CHARACTERS_ACROSS, [0]
    while gap > 0 and (row := int(np.searchsorted(across, across[ticked[-1]] + gap))) < len(across):
        ticked.append(row)
    axes.set_xticks(across[ticked], [plain(str(text), _LONGEST_TICK) for text in texts[ticked]])


def _reads_as(text: str, position: float) -> bool:
    try:
        return float(text) == position
    except ValueError:
        return False
