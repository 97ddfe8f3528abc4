"""The manual's plots."""

from collections.abc import Mapping, Sequence
from pathlib import Path

from harness import Figures


def error_against_time(panels: Mapping[str, Mapping[str, Sequence[Figures]]], path: Path) -> None:
    """A panel for each tensor, and a line through each method's settings."""
    from matplotlib.figure import Figure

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
        axes.grid(alpha=0.3)
    figure.legend(*row[0].get_legend_handles_labels(), loc="outside right center", frameon=False)
    figure.savefig(path, dpi=110)
