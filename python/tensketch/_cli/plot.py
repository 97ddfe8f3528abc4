"""`tensketch plot`."""

import argparse
import os

from .._base.files import replacing
from .._io.load import load_model
from .._models.pictures import draw
from .arguments import Commands, check_output


def add_commands(commands: Commands) -> None:
    parser = commands.add_parser("plot", help="draw a model's spectra, errors and components")
    parser.add_argument("model", metavar="MODEL")
    parser.add_argument(
        "-o", "--output", required=True, metavar="FILE", help="a .png, .svg or .pdf"
    )
    parser.add_argument("--components", type=int, default=4, metavar="N", help="for each mode")
    parser.add_argument("--labels", type=int, default=6, metavar="N", help="for each component")
    parser.set_defaults(run=run)


def run(arguments: argparse.Namespace) -> None:
    check_output(arguments.output, arguments.model)
    figure = draw(load_model(arguments.model), arguments.components, arguments.labels, False)
    with replacing(arguments.output) as file:
        figure.savefig(file, format=os.path.splitext(arguments.output)[1][1:].lower() or "png")
