"""The figures of a diagnosis: every slice's leverage and residual, and the cells of one slice."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._base.types import Array
from .canvas import choose_fonts, label_ticks, new_figure, plain, tidy

_MOST_NAMED = 20


def draw_influence(
    leverage: Array, residual: Array, outliers: Sequence[Any], name: str, is_shown: bool
) -> Any:
    """An outlier is given by its label, its leverage and its residual."""
    figure = new_figure(5.5, 3.8, is_shown)
    axes = figure.subplots()
    axes.plot(leverage, residual, "o", ms=4, alpha=0.7)
    axes.plot(*([row[n] for row in outliers] for n in (1, 2)), "o", ms=5, color="C3")
    for label, *place, _ in outliers if len(outliers) <= _MOST_NAMED else ():
        axes.annotate(plain(str(label)), place, (4, 3), textcoords="offset points", fontsize=8)
    axes.margins(0.1)
    axes.set(xlabel="leverage", ylabel="residual", xlim=(0, None), ylim=(0, None))
    axes.set_title(f"{plain(name)}: {len(outliers)} of {len(leverage)} are outliers", fontsize=10)
    tidy(axes)
    choose_fonts(figure)
    return figure


def draw_slice(
    data: Array, model: Array, modes: Sequence[tuple[str, Any]], title: str, is_shown: bool
) -> Any:
    """`modes` has the name and the labels of each axis. Only the two longest are drawn."""
    shown = sorted(np.argsort(data.shape, kind="stable")[-2:].tolist())
    rest = tuple(axis for axis in range(data.ndim) if axis not in shown)
    panels = {"data": data, "model": model, "residual": data - model}
    if rest:
        title += f", over all of {', '.join(modes[axis][0] for axis in rest)}"
        known = np.ma.masked_invalid(data)
        panels = {"mean of the data": known.mean(rest), "mean of the model": model.mean(rest)}
        panels["root mean square residual"] = np.ma.sqrt(np.square(known - model).mean(rest))
    figure = new_figure(10.5, 3.2, is_shown)
    figure.suptitle(plain(title, 100), fontsize=10)
    images = [np.ma.masked_invalid(cells) for cells in panels.values()]
    both, reach = np.ma.stack(images[:2]), float(np.abs(images[2].filled(0)).max()) or 1.0
    styles = [{"vmin": both.min(), "vmax": both.max()}] * 2
    styles.append(
        {"vmin": 0 if rest else -reach, "vmax": reach, "cmap": "Reds" if rest else "RdBu_r"}
    )
    for axes, name, image, style in zip(figure.subplots(1, 3), panels, images, styles, strict=True):
        if data.ndim == 1:
            axes.plot(image, ".-", lw=0.8, ms=3)
        else:
            drawn = axes.imshow(image, aspect="auto", origin="lower", **style)
            figure.colorbar(drawn, ax=axes).ax.tick_params(labelsize=8)
            axes.set_facecolor("0.8")
        for axis, number in zip((axes.xaxis, axes.yaxis), reversed(shown), strict=False):
            axis.set_label_text(plain(modes[number][0]))
            label_ticks(axis, modes[number][1], data.shape[number], most=5)
        axes.set_title(name, fontsize=10)
        tidy(axes)
    choose_fonts(figure)
    return figure
