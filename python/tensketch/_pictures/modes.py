"""How one mode's factor is drawn: as curves, points, bars or a heat map."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .._base.checks import check_choice
from .._base.types import Array
from .._data.labels.axis import axis_positions
from .canvas import date_ticks, label_ticks, plain, text_ticks, tidy, whole_ticks

KINDS = "curve", "points", "bars", "heatmap"


class _Tuning:
    # Of a longer mode with no order, the largest entries say more than all the points.
    most_points, largest_bars = 20_000, 6
    # A shorter mode with no order has a bar for each slice.
    most_bars = 12
    # Up to so many points all have their labels beneath them, if none is longer than this.
    most_ticks, short_label = 24, 6
    # Of more, so many of the largest are named, if they stand out from the others.
    named_points = 3
    most_marked_points = 30
    # A short mode with no labels is often of samples, between which a line would show a false
    # trend.
    most_upright_bars = 20
    # Whole numbers are taken for ids if neighbours in their order correlate less than this.
    least_smoothness = 0.35
    most_groups = 20
    characters_across, longest_tick = 32, 9


# Numbers that only name things.
_IDENTIFIERS = re.compile(
    r"(?i:(^|[\W_])(id|code|zip|subject|sample|patient|donor|user|item|customer)s?)$|[a-z]I[dD]s?$"
)


class ModeAxis:
    """`bars` is how many of them a panel has, or 0 if the mode is drawn in another way."""

    def __init__(
        self,
        name: str,
        texts: Array | None,
        factor: Array,
        most_bars: int | None,
        kind: str | None,
        groups: Any,
    ) -> None:
        self._texts, length = texts, len(factor)
        self._names, self._groups = _grouped(groups, name, texts, length)
        across = np.arange(length, dtype=float) if texts is None else axis_positions(texts)
        is_ordered = length > 2 and across is not None and not _are_ids(name, across, factor)
        if texts is None:
            is_ordered &= (most_bars or _Tuning.largest_bars) < length <= _Tuning.most_points
        if kind is not None:
            self.kind = check_choice(kind, f"the kind of {name}", KINDS)
        elif is_ordered and groups is None:
            self.kind = "curve"
        elif most_bars or not _Tuning.most_bars < length <= _Tuning.most_points:
            self.kind = "bars"
        else:
            self.kind = "points"
        self._is_chosen = kind is not None
        self._across = across if groups is None and (is_ordered or kind == "curve") else None
        if self._across is None:
            self._rows = np.argsort(self._groups, kind="stable")
        else:
            placed = np.flatnonzero(np.isfinite(self._across))  # a label such as NA has no place
            self._rows = placed[np.argsort(self._across[placed], kind="stable")]
        usual = length if length <= (3 if kind else 1) * _Tuning.most_bars else _Tuning.largest_bars
        self.bars = min(most_bars or usual, length) if self.kind == "bars" else 0

    def draw(self, axes: Any, column: Array, ends: Array, has_legend: bool) -> None:
        """`ends` has a row for each end of the entries' intervals, or none."""
        tidy(axes)
        if self.kind == "bars":
            self._draw_bars(axes, column, ends)
        else:
            self._draw_along(axes, column[self._rows], ends[:, self._rows] if len(ends) else ends)
        for number, name in enumerate(self._names if has_legend else ()):
            axes.plot([], [], "o", ms=4, color=_of_group(number), label=plain(name, 14))
        if self._names and has_legend:
            style = {"handletextpad": 0, "columnspacing": 0.4, "borderpad": 0.2, "fontsize": 7}
            axes.legend(
                ncols=3,
                loc="upper center",
                bbox_to_anchor=(0.5, -0.4 * bool(len(axes.get_xticks()))),
                frameon=False,
                **style,
            )

    def draw_heat_map(self, axes: Any, factor: Array, numbers: Sequence[int]) -> None:
        cells = factor[self._rows][:, numbers].T
        reach, is_signed = float(np.abs(cells).max(initial=0)) or 1.0, (cells < 0).any()
        style = {"cmap": "RdBu_r" if is_signed else "Reds", "vmin": -reach if is_signed else 0}
        image = axes.imshow(cells, aspect="auto", interpolation="nearest", vmax=reach, **style)
        axes.figure.colorbar(image, ax=axes, aspect=40).ax.tick_params(labelsize=8)
        text_ticks(axes.yaxis, range(len(numbers)), [str(number + 1) for number in numbers])
        axes.set_ylabel("component", fontsize=8)
        if self._names:
            stops = np.cumsum(sizes := np.bincount(self._groups)) - 0.5
            text_ticks(axes.xaxis, stops - sizes / 2, [plain(name, 10) for name in self._names])
            axes.vlines(stops[:-1], -0.5, len(numbers) - 0.5, color="k", linewidth=0.8)
        else:
            texts = None if self._texts is None else self._texts[self._rows]
            label_ticks(axes.xaxis, texts, len(self._rows), most=_Tuning.most_ticks)
        axes.tick_params(labelsize=8)
        axes.tick_params("x", rotation=90)

    def _draw_along(self, axes: Any, values: Array, ends: Array) -> None:
        rows, count = self._rows, len(values)
        across = np.arange(count) if self._across is None else self._across[rows]
        is_short = (
            self._texts is None and count <= _Tuning.most_upright_bars and not self._is_chosen
        )
        is_line = self.kind == "curve" and not is_short
        if is_line:
            marker = "." if count <= _Tuning.most_marked_points else ""
            axes.plot(across, values, marker=marker, lw=1.2 if count < 300 else 0.7)
        elif self.kind == "curve":
            axes.bar(across, values, color=self._colours(rows, values))
        else:
            for group in range(max(len(self._names), 1)):
                own, size = self._groups[rows] == group, 3 if count < 200 else 1.5
                axes.plot(across[own], values[own], "o", ms=size, color=_of_group(group))
        if len(ends) and is_line:
            axes.fill_between(across, *ends, alpha=0.35, linewidth=0)
        elif len(ends):
            axes.vlines(across, *ends, color="0.3", linewidth=0.7)
        drawn = np.append(values, ends)
        low, high = min(float(drawn.min()), 0.0), max(float(drawn.max()), 0.0)
        if low < high:
            axes.set_ylim(1.08 * low, 1.08 * high)
        if low < -0.02 * high:
            axes.axhline(0, color="0.75", linewidth=0.6, zorder=1)
        if self._across is None and (self._texts is not None or self._names):
            self._name_slices(axes, values)
        elif across.dtype.kind == "M":
            date_ticks(axes)
        elif self._texts is not None and not _reads_as(str(self._texts[rows[-1]]), across[-1]):
            _spaced_ticks(axes, across, self._texts[rows])  # months, weekdays, times of day
        elif (across == np.round(across)).all():
            whole_ticks(axes)

    def _name_slices(self, axes: Any, values: Array) -> None:
        """The largest are named beside their points, unless a name would cover another."""
        is_short = (
            self._texts is not None and np.strings.str_len(self._texts).max() <= _Tuning.short_label
        )
        if len(values) <= _Tuning.most_ticks and self._texts is not None and is_short:
            label_ticks(axes.xaxis, self._texts[self._rows], len(values), _Tuning.most_ticks)
            axes.tick_params("x", rotation=90, labelsize=6.5)
            return
        axes.set_xticks([])
        sizes = np.abs(values) / (np.abs(values).max() or 1)
        named: list[int] = []
        for at in np.argsort(-sizes, kind="stable")[: _Tuning.named_points].tolist():
            if sizes[at] > max(1.5 * np.median(sizes), 0.2) and all(
                abs(at - other) > len(values) / 4 or abs(sizes[at] - sizes[other]) > 0.1
                for other in named
            ):
                named.append(at)
                row, side = self._rows[at], 1 if 2 * at < len(values) else -1
                text = plain(str(row if self._texts is None else self._texts[row]), 16)
                style = {"fontsize": 7, "ha": "left" if side > 0 else "right", "va": "center"}
                place = at, values[at]
                axes.annotate(text, place, (4 * side, 0), textcoords="offset points", **style)

    def _draw_bars(self, axes: Any, column: Array, ends: Array) -> None:
        rows = np.argsort(self._groups, kind="stable")
        if len(column) > self.bars:
            rows = np.argsort(-np.abs(column), kind="stable")[: self.bars]
        texts = rows if self._texts is None else self._texts[rows]
        axes.barh(range(len(rows)), column[rows], color=self._colours(rows, column[rows]))
        if len(ends):
            axes.hlines(range(len(rows)), *ends[:, rows], color="0.2", linewidth=0.9)
        text_ticks(axes.yaxis, range(len(rows)), [plain(str(text)) for text in texts])
        axes.invert_yaxis()

    def _colours(self, rows: Array, values: Array) -> Any:
        if self._names:
            return list(map(_of_group, self._groups[rows].tolist()))
        return np.where(values < 0, "C3", "C0")


def _of_group(number: int) -> Any:
    from matplotlib import colormaps

    return colormaps["tab20"](2 * (number % 10) + number // 10)


def _grouped(groups: Any, name: str, texts: Array | None, length: int) -> tuple[list[str], Array]:
    """The names of the groups, and the number of each slice's."""
    if groups is None:
        return [], np.zeros(length, int)
    is_series = hasattr(groups, "iloc") and type(groups.index).__name__ != "RangeIndex"
    if isinstance(groups, Mapping) or (is_series and texts is not None):
        by_text = {str(label): group for label, group in groups.items()}
        wanted = list(map(str, range(length) if texts is None else texts.tolist()))
        if lacking := [text for text in wanted if text not in by_text]:
            raise ValueError(f"the groups of {name} lack the label {lacking[0]!r}")
        groups = [by_text[text] for text in wanted]
    if np.shape(groups) != (length,):
        raise ValueError(
            f"{name} has {length} slices, but its groups have shape {np.shape(groups)}"
        )
    names, numbers = np.unique([str(g) for g in np.asarray(groups).tolist()], return_inverse=True)
    if len(names) > _Tuning.most_groups:
        raise ValueError(
            f"{name} has {len(names)} groups, but there are {_Tuning.most_groups} colours"
        )
    return names.tolist(), numbers


def _are_ids(name: str, across: Array, factor: Array) -> bool:
    """Whole numbers that only count or are uneven, and along which the factor jumps about."""
    if _IDENTIFIERS.search(name):
        return True
    if across.dtype.kind != "f" or not (across == np.round(across)).all():
        return False
    order = np.argsort(across, kind="stable")
    steps = np.diff(across[order])
    is_uneven = len(steps) >= 5 and across.min() >= 1000 and 2 * len(set(steps)) > len(steps)
    is_long = len(across) > _Tuning.most_upright_bars and (steps[0] == 1 or len(set(steps)) > 1)
    rows = factor[order] - factor.mean(axis=0)
    is_rough = np.vdot(rows[1:], rows[:-1]) < _Tuning.least_smoothness * np.vdot(rows, rows)
    return bool((is_uneven or is_long) and is_rough)


def _spaced_ticks(axes: Any, across: Array, texts: Array) -> None:
    """Some of the labels, far enough apart not to touch."""
    length = min(int(np.strings.str_len(texts).max()), _Tuning.longest_tick) + 1
    gap, ticked = (across[-1] - across[0]) * length / _Tuning.characters_across, [0]
    while gap > 0 and (row := int(np.searchsorted(across, across[ticked[-1]] + gap))) < len(across):
        ticked.append(row)
    text_ticks(
        axes.xaxis,
        across[ticked],
        [plain(str(text), _Tuning.longest_tick) for text in texts[ticked]],
    )


def _reads_as(text: str, position: float) -> bool:
    try:
        return float(text) == position
    except ValueError:
        return False
