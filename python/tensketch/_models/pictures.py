"""Drawing a model. This is the only module that imports Matplotlib."""

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from .._base.checks import check_int
from .._base.types import Array

if TYPE_CHECKING:
    from .base import Model

_LONGEST_LABEL = 22
# A mode with no labels is drawn as a line, unless it has more slices than this.
_MOST_POINTS = 20_000


def draw(model: "Model", components: int, labels: int, is_shown: bool) -> Any:
    try:
        from matplotlib.figure import Figure
    except ImportError:
        raise ImportError(
            "plots need Matplotlib: install tensketch with its extra, [plot]"
        ) from None
    check_int(components, "components", least=1)
    check_int(labels, "labels", least=1)
    names = model.mode_names or [f"mode {mode}" for mode in range(model.ndim)]
    factors = model._leading_columns(components)
    columns, height = max(factor.shape[1] for factor in factors.values()), 0.55 + 0.17 * labels
    layout: dict[str, Any] = {"figsize": (11, 3 + height * len(factors)), "layout": "constrained"}
    if is_shown:
        from matplotlib import pyplot

        figure = pyplot.figure(**layout)
    else:
        figure = Figure(**layout)
    figure.suptitle(repr(model)[:130], fontsize=10)
    top, bottom = figure.subfigures(2, 1, height_ratios=[2.8, height * len(factors)])
    spectra, ranks, sweeps = top.subplots(1, 3)
    _draw_spectra(spectra, model._spectra(names))
    _draw_errors(ranks, model.error_by_rank(), "Error against rank", "rank")
    history = model.report.history if model.report else ()
    _draw_errors(sweeps, dict(enumerate(history, start=1)), "Convergence", "sweep")
    grid = bottom.subplots(len(factors), columns, squeeze=False)
    for row, (mode, factor) in zip(grid, factors.items(), strict=True):
        for number, axes in enumerate(row):
            if number >= factor.shape[1]:
                axes.set_axis_off()
                continue
            _draw_column(
                axes, factor[:, number], model.labels[mode] if model.labels else None, labels
            )
            axes.set_title(_plain(f"{names[mode]}, component {number + 1}", 40), fontsize=9)
    return figure


def _plain(text: str, longest: int = _LONGEST_LABEL) -> str:
    """Matplotlib would read dollar signs as mathematics."""
    return (text if len(text) <= longest else text[: longest - 1] + "…").replace("$", r"\$")


def _whole_ticks(axes: Any) -> None:
    axes.xaxis.get_major_locator().set_params(integer=True, min_n_ticks=1)
    axes.grid(alpha=0.3)


def _draw_spectra(axes: Any, spectra: Mapping[str, Array]) -> None:
    for name, values in spectra.items():
        axes.plot(np.arange(1, len(values) + 1), values, ".-", label=_plain(name, 30))
    positive = np.concatenate([values[values > 0] for values in spectra.values()])
    is_wide = positive.size and positive.max() > 10 * positive.min()
    axes.set(title="Spectra", xlabel="component", yscale="log" if is_wide else "linear")
    _whole_ticks(axes)
    if len(spectra) <= 8:
        axes.legend(fontsize=8, frameon=False)


def _draw_errors(axes: Any, errors: Mapping[int, float], title: str, across: str) -> None:
    axes.set(title=title, xlabel=across, ylabel="relative error")
    if not errors:
        axes.text(0.5, 0.5, "no sweeps were made", ha="center", transform=axes.transAxes)
        axes.set(xticks=[], yticks=[])
        return
    values = list(errors.values())
    axes.plot(list(errors), values, ".-")
    if 0 < 20 * min(values) < max(values) < math.inf:
        axes.set_yscale("log")
    else:
        axes.ticklabel_format(axis="y", useOffset=False)
    _whole_ticks(axes)


def _draw_column(axes: Any, column: Array, texts: Sequence[str] | Array | None, count: int) -> None:
    axes.tick_params(labelsize=8)
    if texts is None and count < len(column) <= _MOST_POINTS:
        axes.plot(column, linewidth=0.9)
        return
    rows = np.argsort(-np.abs(column), kind="stable")[:count][::-1]
    axes.barh(range(len(rows)), column[rows], color=np.where(column[rows] < 0, "C3", "C0"))
    axes.set_yticks(
        range(len(rows)), [_plain(str(row if texts is None else texts[row])) for row in rows]
    )
