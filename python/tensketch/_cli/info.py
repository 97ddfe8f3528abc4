"""`tensketch info`."""

import argparse
import math

from .._config import show_config
from .._files import is_archive
from .._io.files import load
from .arguments import Commands, add_input_flags, read_input
from .printing import model_facts, print_facts


def add_commands(commands: Commands) -> None:
    parser = commands.add_parser("info", help="describe a tensor, a model or this installation")
    parser.add_argument("file", nargs="?", help="a tensor or a saved model")
    add_input_flags(parser)
    parser.set_defaults(run=run)


def run(arguments: argparse.Namespace) -> None:
    if arguments.file is None:
        if arguments.json:
            raise ValueError("--json needs a file")
        show_config()
    elif is_archive(arguments.file):
        print_facts(model_facts(load(arguments.file)), arguments.json)
    else:
        tensor, index_base = read_input(arguments)
        facts = {
            "shape": tensor.shape,
            "nnz": tensor.nnz,
            "density": tensor.nnz / math.prod(tensor.shape),
            "non_empty_slices": [len(slices) for slices in tensor._coo.slices],
            "norm": tensor.norm(),
            "index_base": index_base,
        }
        print_facts(facts, arguments.json)
