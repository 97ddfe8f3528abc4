"""Draws the diagrams of docs/models.md into the current folder."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from matplotlib.patches import Circle, Polygon

Point = tuple[float, float]
DATA, CORE = "#d0d0d0", "#f0c36d"
MODES = ["#8fb8de", "#9fd3a5", "#e5a3a3", "#c3aede"]
DEPTH = np.array([0.6, 0.5])


@contextmanager
def diagram(name: str, height: float) -> Iterator[Axes]:
    figure = Figure(figsize=(7.5, height / 2))
    axes = figure.add_axes((0, 0, 1, 1), xlim=(0, 15), ylim=(0, height))
    axes.set_axis_off()
    yield axes
    figure.savefig(name)


def write(axes: Axes, at: Point, text: str, size: int = 13) -> None:
    axes.text(*at, text, fontsize=size, ha="center", va="center", zorder=5)


def block(axes: Axes, at: Point, sides: tuple[float, float, float], colour: str) -> None:
    """A box of this width, height and depth, whose front has its lower left corner `at`."""
    across, up, back = np.array([sides[0], 0]), np.array([0, sides[1]]), sides[2] * DEPTH
    for start, a, b, shade in [
        (0, across, up, 1),
        (up, across, back, 1.08),
        (across, up, back, 0.85),
    ]:
        corners = np.add(at, start) + np.array([0 * a, a, a + b, b])
        axes.add_patch(
            Polygon(corners, fc=np.minimum(np.multiply(to_rgb(colour), shade), 1), ec="0.25")
        )


def data_block(axes: Axes) -> None:
    block(axes, (0.5, 0.6), (2.2, 2.6, 1.8), DATA)
    write(axes, (1.6, 1.9), "$X$", 16)
    write(axes, (4.5, 2.3), "≈", 20)


def node(axes: Axes, at: Point, text: str, colour: str, radius: float = 0.45) -> None:
    axes.add_patch(Circle(at, radius, fc=colour, ec="0.25", zorder=3))
    write(axes, at, text)


def line(axes: Axes, a: Point, b: Point, text: str, shift: Point, is_bond: bool) -> None:
    axes.plot(*zip(a, b, strict=True), color="0.25", linewidth=3 if is_bond else 1.2)
    write(axes, np.add(np.add(a, b) / 2 if is_bond else b, shift), text, 12)


def data_node(axes: Axes, height: float) -> None:
    for mode, index in enumerate("ijkl"):
        line(axes, (2, height), (0.8 + 0.8 * mode, height - 1.3), f"${index}$", (0, -0.3), False)
    node(axes, (2, height), "$X$", DATA, 0.6)
    write(axes, (4.5, height - 0.3), "≈", 20)


def draw_cp(axes: Axes) -> None:
    data_block(axes)
    for left, r in [(5.6, "1"), (10.9, "R")]:
        block(axes, (left, 0.4), (0.22, 2.6, 0), MODES[0])
        block(axes, (left + 0.4, 3.0), (2.2, 0.22, 0), MODES[1])
        block(axes, (left + 0.05, 3.35), (0.26, 0, 1.8), MODES[2])
        for letter, at in zip("abc", [(0.65, 1.4), (1.6, 2.6), (1.65, 4.0)], strict=True):
            write(axes, (left + at[0], at[1]), f"${letter}_{r}$")
        write(axes, (left - 0.4, 3.2), f"$w_{r}$")
    write(axes, (9.4, 2.3), r"$+\ \cdots\ +$", 15)


def draw_tucker(axes: Axes) -> None:
    data_block(axes)
    block(axes, (5.8, 0.3), (1, 2.6, 0), MODES[0])
    block(axes, (7.2, 1.6), (1, 1, 0.8), CORE)
    block(axes, (9.1, 1.8), (2.2, 1, 0), MODES[1])
    block(axes, (7.9, 3.25), (1, 0, 1.8), MODES[2])
    for letter, at in zip("AGBC", [(6.3, 1.6), (7.7, 2.1), (10.2, 2.3), (8.95, 3.7)], strict=True):
        write(axes, at, f"${letter}$")


def draw_train(axes: Axes) -> None:
    data_node(axes, 2.1)
    for mode, (letter, index) in enumerate(zip("ABCD", "ijkl", strict=True)):
        x = 6.2 + 2.4 * mode
        line(axes, (x, 2.1), (x, 0.8), f"${index}$", (0, -0.3), False)
        if mode < 3:
            line(axes, (x, 2.1), (x + 2.4, 2.1), f"${'pqr'[mode]}$", (0, 0.35), True)
        node(axes, (x, 2.1), f"${letter}$", MODES[mode])


def draw_tree(axes: Axes) -> None:
    data_node(axes, 3.1)
    root, forks = (9.8, 4.3), [(7.4, 3.2), (12.2, 3.2)]
    node(axes, root, "$G$", CORE)
    for fork, letter, bond in zip(forks, "EF", "tu", strict=True):
        line(axes, root, fork, f"${bond}$", (0, 0.4), True)
        node(axes, fork, f"${letter}$", CORE)
    for mode, (letter, index, bond) in enumerate(zip("ABCD", "ijkl", "pqrs", strict=True)):
        x = 6.2 + 2.4 * mode
        line(
            axes, forks[mode // 2], (x, 1.7), f"${bond}$", (0.35 if mode % 2 else -0.35, 0.2), True
        )
        line(axes, (x, 1.7), (x, 0.7), f"${index}$", (0, -0.3), False)
        node(axes, (x, 1.7), f"${letter}$", MODES[mode])


if __name__ == "__main__":
    for name, draw, height in [
        ("cp", draw_cp, 4.6),
        ("tucker", draw_tucker, 4.6),
        ("train", draw_train, 3),
        ("tree", draw_tree, 5),
    ]:
        with diagram(f"{name}.png", height) as axes:
            draw(axes)
