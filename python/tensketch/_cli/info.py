"""`tensketch info`."""

import argparse
import math
from typing import Any

import numpy as np

from .._analysis.study import Study
from .._base.files import is_archive
from .._compression.compressed import Compressed
from .._data.observed import Observed, index_columns
from .._data.sparse_tensor import SparseTensor, coo_of
from .._io.load import load
from .._io.options import Reading
from .._models.base import Model
from .._runtime.threads import show_config
from .._sketching.accumulators.incremental_tucker import IncrementalTucker
from .arguments import Commands, add_input_flags, read_input
from .compress import compressed_facts
from .printing import model_facts, print_facts, print_study, sketch_facts
from .saving import size_facts


def add_commands(commands: Commands) -> None:
    parser = commands.add_parser("info", help="describe a saved file, or this installation")
    parser.add_argument("file", nargs="?", help="a tensor, a model, a sketch or a study")
    add_input_flags(parser)
    parser.set_defaults(run=run)


def run(arguments: argparse.Namespace) -> None:
    if arguments.file is None:
        if arguments.json:
            raise ValueError("--json needs a file")
        show_config()
    elif is_archive(arguments.file):
        saved = load(arguments.file)
        if isinstance(saved, Study):
            print_study(saved, arguments.json)
            return
        if isinstance(saved, Model):
            facts = model_facts(saved) | size_facts(arguments.file, saved)
        elif isinstance(saved, Compressed):
            facts = compressed_facts(saved, arguments.file)
        elif isinstance(saved, IncrementalTucker):
            facts = {"kind": "incremental-tucker", "shape": saved.shape, "bytes": saved.nbytes}
        else:
            facts = sketch_facts(saved)
        print_facts(facts, arguments.json)
    else:
        reading = read_input(arguments, arguments.file, arguments.shape, is_told=False)
        print_facts(_tensor_facts(reading), arguments.json)


def _tensor_facts(reading: Reading) -> dict[str, Any]:
    tensor, facts = reading.tensor, {"format": reading.dialect}
    if reading.notes:
        facts["read_with"] = ", ".join(reading.notes)
    if isinstance(tensor, Model):
        return facts | model_facts(tensor)
    if not isinstance(tensor, SparseTensor | Observed):
        facts |= {"shape": tensor.shape, "dtype": tensor.dtype.name, "bytes": tensor.nbytes}
        names = getattr(tensor, "mode_names", None)
        return facts | ({"modes": list(names)} if names else {})
    known = {
        "modes": tensor.mode_names and list(tensor.mode_names),
        "index_base": reading.index_base,
    }
    if isinstance(tensor, Observed):
        count, used = "observations", [np.unique(column) for column in index_columns(tensor)]
    else:
        count, used = "nnz", list(coo_of(tensor).slices)
    return facts | {
        "shape": tensor.shape,
        count: tensor.nnz,
        "density": tensor.nnz / math.prod(tensor.shape),
        "non_empty_slices": tuple(map(len, used)),
        "norm": tensor.norm(),
        **{name: fact for name, fact in known.items() if fact is not None},
    }
