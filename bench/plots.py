"""The manual's plots."""

from collections.abc import Mapping, Sequence
from pathlib import Path

from harness import Figures, seconds


def error_against_time(panels: Mapping[str, Mapping[str, Sequence[Figures]]], path: Path) -> None:
    """A panel for each tensor, and a line through each method's settings."""
    from matplotlib.figure import Figure
    from matplotlib.ticker import LogLocator

    figure = Figure(figsize=(9, 3.6), layout="constrained")
    row = figure.subplots(1, len(panels), squeeze=False)[0]
    for axes, (title, methods) in zip(row, panels.items(), strict=True):
        for method, runs in methods.items():
            times, errors = ([run[name] for run in runs] for name in ("seconds", "error"))
            axes.plot(
                times,
                errors,
                "o-" if len(runs) > 1 else "*",
                label=method,
                markersize=6 if len(runs) > 1 else 13,
            )
        axes.set(title=title, xscale="log", xlabel="seconds", ylabel="relative error")
        axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        axes.xaxis.set_major_formatter("{x:g}")
        axes.minorticks_off()
        axes.grid(alpha=0.3)
    figure.legend(*row[0].get_legend_handles_labels(), loc="outside right center", frameon=False)
    figure.savefig(path, dpi=110)


def times_beside_a_peer(rows: Mapping[str, tuple[float, float]], peer: str, path: Path) -> None:
    """For each tensor, a bar for tensketch's seconds and one for the peer's."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7, 2.8), layout="constrained")
    axes, places = figure.subplots(), range(len(rows))
    ours, theirs = zip(*rows.values(), strict=True)
    bars = axes.barh([at - 0.2 for at in places], ours, 0.38, label="tensketch")
    labels = [f"{seconds(a)}, {b / a:.1f} times as fast" for a, b in rows.values()]
    axes.bar_label(bars, labels, padding=3)
    bars = axes.barh([at + 0.2 for at in places], theirs, 0.38, label=peer, color="silver")
    axes.bar_label(bars, list(map(seconds, theirs)), padding=3)
    axes.set_yticks(places, list(rows))
    axes.set(xlabel="seconds to a sparse Tucker model", xlim=(0, 1.12 * max(theirs)))
    axes.invert_yaxis()
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(frameon=False)
    figure.savefig(path, dpi=110)
