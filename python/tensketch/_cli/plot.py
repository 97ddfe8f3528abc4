"""`tensketch plot`."""

import argparse
import os
from typing import Any

from .._base.checks import check_int
from .._base.outputs import replacing
from .._io.load import as_model, load
from .._models.base import unshown_figure
from .arguments import Commands, integers, names_or_numbers
from .outputs import add_output


def add_commands(commands: Commands) -> None:
    parser = commands.add_parser("plot", help="draw a model's spectra, errors and components")
    parser.add_argument("model", metavar="MODEL", help="a model, or a study of ranks")
    add_output(
        parser,
        "-o",
        "--output",
        holds="figure",
        required=True,
        metavar="FILE",
        help="a .png, .svg or .pdf",
    )
    chosen = parser.add_mutually_exclusive_group()
    chosen.add_argument("--components", type=int, metavar="N", help="draw only the first N")
    chosen.add_argument(
        "--only", type=integers, metavar="I,J", help="draw only these components, counted from 1"
    )
    parser.add_argument(
        "--modes", type=names_or_numbers, metavar="A,B", help="draw only these modes"
    )
    parser.add_argument("--labels", type=int, default=6, metavar="N", help="bars in a panel")
    parser.set_defaults(run=run)


def run(arguments: argparse.Namespace) -> None:
    from .._analysis.study import Study
    from .._pictures.study import draw_study

    chosen = arguments.components
    if arguments.only is not None:
        chosen = [check_int(number, "a component", least=1) - 1 for number in arguments.only]
    if isinstance(saved := load(arguments.model), Study):
        if chosen is not None or arguments.modes is not None:
            raise ValueError("a study has no components; save its model with select-rank --best")
        figure = draw_study(saved.table, saved.rank, saved.reason, is_shown=False)
    else:
        model = as_model(saved, arguments.model)
        figure = unshown_figure(model, chosen, arguments.modes, arguments.labels)
    write_figure(figure, arguments.output)


def write_figure(figure: Any, path: str) -> None:
    with replacing(path) as file:
        figure.savefig(file, format=os.path.splitext(path)[1][1:].lower() or "png")
