"""The figure of a model, which has a row for each component, and that of a study."""

import re
import textwrap
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._base.checks import check_int, check_modes
from .._base.types import Array
from .._data.labels.axis import axis_positions
from .canvas import choose_fonts, date_ticks, new_figure, plain, scale_errors, tidy, whole_ticks

# A figure of more rows takes minutes to lay out, and nobody reads it.
_MOST_ROWS = 100
_MOST_MODES = 12
_SUMMARY_HEIGHT, _PANEL_WIDTH = 2.5, 3.0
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
        self.positions = None
        if texts is None and most_bars < length <= _MOST_UNLABELLED_POINTS:
            self.positions = np.arange(length, dtype=np.float64)
        elif texts is not None and length > 2 and not _IDENTIFIERS.search(name):
            self.positions = axis_positions(texts)

    def draw(self, axes: Any, column: Array) -> None:
        tidy(axes)
        if self.positions is None:
            self._draw_bars(axes, column)
        else:
            self._draw_curve(axes, column, self.positions)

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


class Portrait(NamedTuple):
    """All that is drawn of a model."""

    title: str
    names: Sequence[str]
    labels: Sequence[Array | None]
    factors: Mapping[int, Array]  # of the modes that have components, a column for each
    spectra: Mapping[str, Array]
    errors_by_rank: Mapping[int, float]
    history: Sequence[float]
    is_of_errors: bool = True  # whether the history is, and not of another loss


def draw_model(
    model: Portrait, components: Any, modes: Any, labels: int, is_shown: bool, summary: bool
) -> Any:
    check_int(labels, "labels", least=1)
    factors = {mode: model.factors[mode] for mode in _chosen_modes(model, modes)}
    count = max((factor.shape[1] for factor in factors.values()), default=0)
    numbers, title = _chosen_components(components, count), model.title
    if components is None and count > len(numbers):
        title += f"\nthe first {len(numbers)} components of {count}"
    layouts = {
        mode: ModeAxis(model.names[mode], model.labels[mode], len(factor), labels)
        for mode, factor in factors.items()
    }
    bars = [min(len(factors[m]), labels) for m, axis in layouts.items() if axis.positions is None]
    panels = _summary_panels(model) if summary else []
    heights = [
        _SUMMARY_HEIGHT * bool(panels),
        max(0.55 + 0.15 * max(bars, default=0), 1.4) * len(numbers),
    ]
    width = _PANEL_WIDTH * max(len(factors), len(panels), 2)
    figure = new_figure(width, 0.4 + sum(heights), is_shown)
    figure.suptitle(title, fontsize=10, wrap=True)
    parts: Any = iter(())
    if shown := [height for height in heights if height]:
        parts = iter(figure.subfigures(len(shown), 1, squeeze=False, height_ratios=shown).flat)
    if panels:
        row: Any = next(parts).subplots(1, len(panels), squeeze=False)[0]
        for axes, panel in zip(row, panels, strict=True):
            tidy(axes)
            panel(axes, model)
            whole_ticks(axes)
    if numbers:
        _draw_components(next(parts), model.names, factors, layouts, numbers)
    choose_fonts(figure)
    return figure


def _chosen_modes(model: Portrait, modes: Any) -> list[int]:
    if modes is None:  # a mode of one slice has nothing to show
        return [mode for mode, factor in model.factors.items() if len(factor) > 1][:_MOST_MODES]
    chosen = list(check_modes(modes, len(model.names), model.names))
    for mode in chosen:
        if mode not in model.factors:
            raise ValueError(f"mode {mode} is not compressed, so it has no components")
    return chosen


def _chosen_components(components: Any, count: int) -> list[int]:
    if components is None:
        return list(range(min(count, _MOST_ROWS)))
    if not np.iterable(components):
        return list(range(min(count, check_int(components, "components", least=1))))
    return [check_int(n, "a component", least=-count, most=count - 1) % count for n in components]


def _draw_components(
    part: Any,
    names: Sequence[str],
    factors: Mapping[int, Array],
    layouts: Mapping[int, ModeAxis],
    numbers: Sequence[int],
) -> None:
    grid = part.add_gridspec(len(numbers), len(factors))
    for row, number in enumerate(numbers):
        for column, (mode, factor) in enumerate(factors.items()):
            if number < factor.shape[1]:
                axes = part.add_subplot(grid[row, column])
                layouts[mode].draw(axes, factor[:, number])
                axes.set_title(f"{plain(names[mode], 26)}, component {number + 1}", fontsize=9)


def _summary_panels(model: Portrait) -> list[Callable[[Any, Portrait], None]]:
    """A panel needs two points to have something to show, and two sweeps must differ."""
    errors = [error for error in model.history if np.isfinite(error)]
    only_confirms = len(errors) == 2 and abs(errors[0] - errors[1]) <= 1e-3 * errors[1]
    has_points = {
        _draw_spectra: any(len(values) > 1 for values in model.spectra.values()),
        _draw_errors_by_rank: np.isfinite(list(model.errors_by_rank.values())).sum() > 1,
        _draw_history: len(errors) > 1 and not only_confirms,
    }
    return [panel for panel, is_drawn in has_points.items() if is_drawn]


def _draw_spectra(axes: Any, model: Portrait) -> None:
    for name, values in model.spectra.items():
        axes.plot(np.arange(1, len(values) + 1), values, ".-", label=plain(name, 30))
    sizes = np.concatenate(list(model.spectra.values()))
    are_weights = list(model.spectra) == ["weights"]
    axes.set_title("Spectra", fontsize=10)
    axes.set(xlabel="component", ylabel="weight" if are_weights else "singular value")
    if not are_weights and 0 < 100 * sizes.min() < sizes.max():
        axes.set_yscale("log")
    else:
        axes.set_ylim(0, 1.08 * sizes.max() or 1)
    if not are_weights and len(model.spectra) <= 8:
        axes.legend(fontsize=8, frameon=False)


def _draw_errors_by_rank(axes: Any, model: Portrait) -> None:
    _draw_errors(axes, model.errors_by_rank, "Error against rank")
    axes.set_xlabel("rank\n(truncations of this model, not fits)")


def _draw_history(axes: Any, model: Portrait) -> None:
    _draw_errors(axes, dict(enumerate(model.history, start=1)), "Convergence")
    axes.set_xlabel("sweep")
    if not model.is_of_errors:
        axes.set_ylabel("share of a constant's loss")


def _draw_errors(axes: Any, errors: Mapping[int, float], title: str) -> None:
    values = np.array(list(errors.values()))
    axes.plot(list(errors), values, ".-" if len(values) < 50 else "-")
    axes.set_title(title, fontsize=10)
    axes.set_ylabel("relative error")
    scale_errors(axes, values)


# For each test of a study but the error: its panel's labels and limits, and its line's style.
_TESTS: dict[str, tuple[str, str, float | None, dict[str, Any]]] = {
    "held_out_deviance": ("Held-out deviance", "share of the mean's", None, {"color": "C1"}),
    "agreement": ("Agreement between restarts", "factor match score", 1.05, {}),
    "core_consistency": ("Core consistency", "per cent, cut off at 0", 105, {"clip_on": False}),
}


def draw_study(table: Array, rank: int | None, reason: str, is_shown: bool) -> Any:
    names = [name for name in _TESTS if name in (table.dtype.names or ())]
    tests = [name for name in names if np.isfinite(table[name]).any()]
    width = 3.2 * max(1 + len(tests), 2)
    figure = new_figure(width, 3.2, is_shown)
    figure.suptitle(textwrap.fill(reason, int(13 * width)), fontsize=10)
    first, *others = figure.subplots(1, 1 + len(tests), squeeze=False)[0]
    first.plot(table["rank"], table["error"], ".-", label="training")
    first.plot(table["rank"], table["held_out_error"], ".-", label="held out")
    first.set(title="Error", ylabel="relative error")
    first.legend(fontsize=8, frameon=False)
    scale_errors(first, np.concatenate([table["error"], table["held_out_error"]]), widest=10)
    for axes, name in zip(others, tests, strict=True):
        title, unit, top, style = _TESTS[name]
        axes.plot(table["rank"], np.maximum(table[name], 0), ".-", **style)
        axes.set(title=title, ylabel=unit, ylim=top and (0, top))
    for axes in (first, *others):
        if rank is not None:
            axes.axvline(rank, color="0.7", linestyle="--", linewidth=1, zorder=1)
        axes.set_xlabel("rank")
        axes.title.set_fontsize(10)
        tidy(axes)
        whole_ticks(axes)
    return figure
