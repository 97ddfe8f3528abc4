"""The figures of a model, which has a row for each component, of a study and of a diagnosis."""

import textwrap
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._base.checks import check_int, check_mode, check_modes
from .._base.types import Array
from .canvas import choose_fonts, label_ticks, new_figure, plain, scale_errors, tidy, whole_ticks
from .modes import ModeAxis


class _Tuning:
    # A figure of more rows takes minutes to lay out, and nobody reads it.
    most_rows = 100
    most_modes = 12
    summary_height, panel_width = 2.5, 3.0
    most_named = 20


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
    variants: Mapping[int, Sequence[Array]] = {}  # further factors of a mode, drawn beneath its own


def draw_model(
    model: Portrait,
    is_shown: bool,
    *,
    components: Any = None,
    modes: Any = None,
    labels: int | None = None,
    summary: bool = True,
    kinds: Mapping[Any, str] | None = None,
    groups: Mapping[Any, Any] | None = None,
    intervals: Mapping[int, tuple[Array, Array]] | None = None,
) -> Any:
    labels = labels if labels is None else check_int(labels, "labels", least=1)
    kinds, groups = _by_mode(model, kinds, "kinds"), _by_mode(model, groups, "groups")
    kinds |= dict.fromkeys(model.variants, "curve")
    factors = {mode: model.factors[mode] for mode in _chosen_modes(model, modes)}
    count = max((factor.shape[1] for factor in factors.values()), default=0)
    numbers, title = _chosen_components(components, count), model.title
    if components is None and count > len(numbers):
        title += f"\nthe first {len(numbers)} components of {count}"
    layouts = {
        m: ModeAxis(model.names[m], model.labels[m], f, labels, kinds.get(m), groups.get(m))
        for m, f in factors.items()
    }
    bars = [axis.bars for axis in layouts.values()]
    panels = _summary_panels(model) if summary else []
    heights = [
        _Tuning.summary_height * bool(panels),
        max(0.55 + 0.15 * max(bars, default=0), 1.4) * len(numbers),
    ]
    width = _Tuning.panel_width * max(len(factors), len(panels), 2)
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
        _draw_components(next(parts), model, factors, layouts, numbers, intervals or {})
    choose_fonts(figure)
    return figure


def _by_mode(model: Portrait, given: Any, name: str) -> dict[int, Any]:
    if not isinstance(given, Mapping | None):
        raise TypeError(f"{name} must be a dictionary with an entry for some of the modes")
    return {check_mode(m, len(model.names), model.names): v for m, v in (given or {}).items()}


def _chosen_modes(model: Portrait, modes: Any) -> list[int]:
    if modes is None:  # a mode of one slice has nothing to show
        return [mode for mode, factor in model.factors.items() if len(factor) > 1][
            : _Tuning.most_modes
        ]
    chosen = list(check_modes(modes, len(model.names), model.names))
    for mode in chosen:
        if mode not in model.factors:
            raise ValueError(f"mode {mode} is not compressed, so it has no components")
    return chosen


def _chosen_components(components: Any, count: int) -> list[int]:
    if components is None:
        return list(range(min(count, _Tuning.most_rows)))
    if not np.iterable(components):
        return list(range(min(count, check_int(components, "components", least=1))))
    return [check_int(n, "a component", least=-count, most=count - 1) % count for n in components]


def _draw_components(
    part: Any,
    model: Portrait,
    factors: Mapping[int, Array],
    layouts: Mapping[int, ModeAxis],
    numbers: Sequence[int],
    intervals: Mapping[int, tuple[Array, Array]],
) -> None:
    grid, names = part.add_gridspec(len(numbers), len(factors)), model.names
    for column, (mode, factor) in enumerate(factors.items()):
        if layouts[mode].kind == "heatmap":
            axes = part.add_subplot(grid[:, column])
            layouts[mode].draw_heat_map(axes, factor, [n for n in numbers if n < factor.shape[1]])
            axes.set_title(plain(names[mode], 26), fontsize=9)
    for row, number in enumerate(numbers):
        for column, (mode, factor) in enumerate(factors.items()):
            if number < factor.shape[1] and layouts[mode].kind != "heatmap":
                axes = part.add_subplot(grid[row, column])
                ends = np.array([end[:, number] for end in intervals.get(mode, ())])
                layouts[mode].draw(axes, factor[:, number], ends, has_legend=row == 0)
                for variant in model.variants.get(mode, ()):
                    axes.plot(variant[:, number], color="C0", alpha=0.35, lw=0.7, zorder=1)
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
    "split_half": ("Agreement between halves", "score of the worst pair", 1.05, {}),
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


def draw_influence(
    leverage: Array, residual: Array, outliers: Sequence[Any], name: str, is_shown: bool
) -> Any:
    """An outlier is given by its label, its leverage and its residual."""
    figure = new_figure(5.5, 3.8, is_shown)
    axes = figure.subplots()
    axes.plot(leverage, residual, "o", ms=4, alpha=0.7)
    axes.plot(*([row[n] for row in outliers] for n in (1, 2)), "o", ms=5, color="C3")
    for label, *place, _ in outliers if len(outliers) <= _Tuning.most_named else ():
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
