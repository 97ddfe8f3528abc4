"""New figures, their style, and fonts for labels. Only this module imports Matplotlib."""

import unicodedata
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from .._base.checks import from_extra, warn
from .._base.types import Array


def new_figure(width: float, height: float, is_shown: bool) -> Any:
    """A figure that is not to be shown stays unknown to pyplot, so it needs no screen."""
    module = from_extra("matplotlib.pyplot" if is_shown else "matplotlib.figure", "plot", "a plot")
    make = module.figure if is_shown else module.Figure
    return make(figsize=(width, height), layout="constrained")


def tidy(axes: Any) -> None:
    axes.spines[["top", "right"]].set_visible(False)
    axes.tick_params(labelsize=8)


def whole_ticks(axes: Any) -> None:
    axes.xaxis.get_major_locator().set_params(integer=True, min_n_ticks=1)
    axes.ticklabel_format(axis="x", useOffset=False)


def label_ticks(axis: Any, texts: Array | None, length: int, most: int) -> None:
    """Some of the labels of slices that are drawn at their positions."""
    rows = np.arange(0, length, -(-length // most))
    labels = rows if texts is None else texts[rows]
    text_ticks(axis, rows, [plain(str(text), 10) for text in labels])


def text_ticks(axis: Any, places: Any, texts: Sequence[str]) -> None:
    """Unlike `set_ticks`, this leaves the making of each tick until the figure is drawn."""
    from matplotlib.ticker import FixedFormatter, FixedLocator

    axis.set_major_locator(FixedLocator(axis.convert_units(places)))
    axis.set_major_formatter(FixedFormatter(texts))


def date_ticks(axes: Any) -> None:
    from matplotlib import dates

    locator = dates.AutoDateLocator(minticks=2, maxticks=6)
    axes.xaxis.set_major_locator(locator)
    axes.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
    axes.xaxis.get_offset_text().set_fontsize(8)


def scale_errors(axes: Any, errors: Array, widest: float = 100) -> None:
    """A log scale if the largest is over `widest` times the least."""
    errors = errors[np.isfinite(errors)]
    low, high = float(errors.min()), float(errors.max())
    if 0 < widest * low < high:
        from matplotlib.ticker import FormatStrFormatter, LogLocator, NullFormatter

        axes.set_yscale("log")
        axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 300 * low else (1,)))
        axes.yaxis.set_major_formatter(FormatStrFormatter("%g"))
        axes.yaxis.set_minor_formatter(NullFormatter())
        return
    if high < 1.002 * low:  # or rounding errors would look like changes
        axes.set_ylim(0.999 * low, 1.001 * high)
    axes.ticklabel_format(axis="y", useOffset=False)


def installed_fonts() -> dict[str, str]:
    """Each family's file. Matplotlib's own list misses the fonts that are newer than it."""
    from matplotlib import font_manager

    manager = font_manager.fontManager
    known = {entry.fname for entry in manager.ttflist}
    for path in sorted(set(font_manager.findSystemFonts()) - known):
        with suppress(OSError, RuntimeError):  # such as a font of bitmaps
            manager.addfont(path)
    upright = [entry for entry in manager.ttflist if entry.style == "normal"]
    upright.sort(key=lambda e: (e.weight not in (400, "normal"), "Sans" not in e.name, e.name))
    files: dict[str, str] = {}
    for entry in upright:
        files.setdefault(entry.name, entry.fname)
    # A font of last resort claims every character, and draws a box for it.
    return {name: path for name, path in files.items() if not name.lower().startswith("last")}


def default_font() -> tuple[list[str], str]:
    from matplotlib import font_manager

    properties = font_manager.FontProperties()
    return list(properties.get_family()), font_manager.findfont(properties)


def characters_in(path: str, wanted: set[str]) -> set[str]:
    from matplotlib import font_manager

    try:
        face = font_manager.get_font(path)
    except (OSError, RuntimeError):
        return set()
    return {character for character in wanted if face.get_char_index(ord(character))}


def plain(text: str, longest: int = 22) -> str:
    """One short line. Matplotlib would read dollar signs as mathematics."""
    line = "".join(" " if unicodedata.category(c) == "Cc" else c for c in text[: longest + 1])
    return (line if len(line) <= longest else line[: longest - 1] + "…").replace("$", r"\$")


def choose_fonts(figure: Any) -> None:
    """Add installed fonts for the characters that the default one lacks."""
    texts, axes = (
        list(figure.texts),
        [axis for own in figure.axes for axis in (own.xaxis, own.yaxis)],
    )
    for own in figure.axes:
        texts += [own.title, own.xaxis.label, own.yaxis.label, *own.texts]
        texts += own.get_legend().get_texts() if own.get_legend() else []
    ticks = (text for axis in axes for text in getattr(axis.get_major_formatter(), "seq", ()))
    written = "".join([*ticks, *(text.get_text() for text in texts)])
    if written.isascii():
        return
    families, default = default_font()
    lacking = {c for c in written if unicodedata.category(c)[0] != "C"}
    lacking -= characters_in(default, lacking)
    if not lacking:
        return
    coverage = {name: characters_in(path, lacking) for name, path in installed_fonts().items()}
    while lacking:
        best = max(coverage, key=lambda name: len(coverage[name] & lacking))
        if not coverage[best] & lacking:
            shown = "".join(sorted(lacking)[:8])
            warn(f"no installed font has the characters {shown!r}; install one for their script")
            break
        families.append(best)
        lacking -= coverage[best]
    for text in texts:
        text.set_fontfamily(families)
    for axis in axes:
        axis.set_tick_params(labelfontfamily=families)
