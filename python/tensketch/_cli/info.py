"""`tensketch info`."""

import argparse
import math
from typing import Any

from .._config import show_config
from .._files import is_archive
from .._io.files import load
from .._models.base import Model
from .._sparse_tensor import SparseTensor
from .._types import Array
from .arguments import Commands, add_input_flags, read_input
from .printing import model_facts, print_facts, sketch_facts


def add_commands(commands: Commands) -> None:
    parser = commands.add_parser("info", help="describe a saved file, or this installation")
    parser.add_argument("file", nargs="?", help="a tensor, a model or a sketch")
    add_input_flags(parser)
    parser.set_defaults(run=run)


def run(arguments: argparse.Namespace) -> None:
    if arguments.file is None:
        if arguments.json:
            raise ValueError("--json needs a file")
        show_config()
    elif is_archive(arguments.file):
        saved = load(arguments.file)
        facts = model_facts(saved) if isinstance(saved, Model) else sketch_facts(saved)
        print_facts(facts, arguments.json)
    else:
        print_facts(_tensor_facts(*read_input(arguments)), arguments.json)


def _tensor_facts(tensor: SparseTensor | Array, index_base: int) -> dict[str, Any]:
    if not isinstance(tensor, SparseTensor):
        return {"shape": tensor.shape, "dtype": tensor.dtype.name, "bytes": tensor.nbytes}
    return {
        "shape": tensor.shape,
        "nnz": tensor.nnz,
        "density": tensor.nnz / math.prod(tensor.shape),
        "non_empty_slices": tuple(map(len, tensor._coo.slices)),
        "norm": tensor.norm(),
        "index_base": index_base,
    }
