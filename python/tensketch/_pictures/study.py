"""The figure of a study: each test against the rank."""

import textwrap
from typing import Any

import numpy as np

from .._base.types import Array
from .canvas import new_figure, scale_errors, tidy, whole_ticks


def draw_study(table: Array, rank: int | None, reason: str, is_shown: bool) -> Any:
    panels = [_draw_errors]
    if "held_out_deviance" in (table.dtype.names or ()):
        panels.append(_draw_deviance)
    if np.isfinite(table["agreement"]).any():
        panels.append(_draw_agreement)
    if np.isfinite(table["core_consistency"]).any():
        panels.append(_draw_consistency)
    width = 3.2 * max(len(panels), 2)
    figure = new_figure(width, 3.2, is_shown)
    figure.suptitle(textwrap.fill(reason, int(13 * width)), fontsize=10)
    for axes, panel in zip(figure.subplots(1, len(panels), squeeze=False)[0], panels, strict=True):
        panel(axes, table)
        if rank is not None:
            axes.axvline(rank, color="0.7", linestyle="--", linewidth=1, zorder=1)
        axes.set_xlabel("rank")
        axes.title.set_fontsize(10)
        tidy(axes)
        whole_ticks(axes)
    return figure


def _draw_errors(axes: Any, table: Array) -> None:
    axes.plot(table["rank"], table["error"], ".-", label="training")
    axes.plot(table["rank"], table["held_out_error"], ".-", label="held out")
    axes.set(title="Error", ylabel="relative error")
    axes.legend(fontsize=8, frameon=False)
    errors = np.concatenate([table["error"], table["held_out_error"]])
    scale_errors(axes, errors[np.isfinite(errors)], widest=10)


def _draw_deviance(axes: Any, table: Array) -> None:
    axes.plot(table["rank"], table["held_out_deviance"], ".-", color="C1")
    axes.set(title="Held-out deviance", ylabel="share of the mean's")


def _draw_agreement(axes: Any, table: Array) -> None:
    axes.plot(table["rank"], table["agreement"], ".-")
    axes.set(title="Agreement between restarts", ylabel="factor match score", ylim=(0, 1.05))


def _draw_consistency(axes: Any, table: Array) -> None:
    axes.plot(table["rank"], np.maximum(table["core_consistency"], 0), ".-", clip_on=False)
    axes.set(title="Core consistency", ylabel="per cent, cut off at 0", ylim=(0, 105))
