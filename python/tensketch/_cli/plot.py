"""`tensketch plot`."""

import argparse
import os
from typing import Any

from .._base.checks import check_int
from .._base.files import replacing
from .._io.load import load_model
from .._models.base import unshown_figure
from .arguments import Commands, check_output, integers, names_or_numbers


def add_commands(commands: Commands) -> None:
    parser = commands.add_parser("plot", help="draw a model's spectra, errors and components")
    parser.add_argument("model", metavar="MODEL")
    parser.add_argument(
        "-o", "--output", required=True, metavar="FILE", help="a .png, .svg or .pdf"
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
    check_output(arguments.output, arguments.model)
    chosen = arguments.components
    if arguments.only is not None:
        chosen = [check_int(number, "a component", least=1) - 1 for number in arguments.only]
    model = load_model(arguments.model)
    write_figure(unshown_figure(model, chosen, arguments.modes, arguments.labels), arguments.output)


def write_figure(figure: Any, path: str) -> None:
    with replacing(path) as file:
        figure.savefig(file, format=os.path.splitext(path)[1][1:].lower() or "png")
