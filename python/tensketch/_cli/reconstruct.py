"""`tensketch reconstruct`."""

import argparse
import os
import shutil

from .._base.memory import format_bytes
from .._compression.compressed import Compressed, compressed_part
from .._data.foreign import labelling_of
from .._data.labels.labelling import Labelling
from .._io.load import as_model, load
from .._io.write import format_for, write
from .._models.base import part_of
from .._models.indexing import labels_by_mode
from .arguments import Commands
from .outputs import add_output
from .printing import print_facts
from .slices import choices_in


def add_commands(commands: Commands) -> None:
    parser = commands.add_parser(
        "reconstruct", help="write a model or compressed data, or a slice of it, as an array"
    )
    parser.add_argument("model", metavar="MODEL")
    add_output(
        parser,
        "-o",
        "--output",
        holds="array",
        required=True,
        metavar="FILE",
        help="its name gives the format, such as .npy, .nc, .h5, .zarr or .csv",
    )
    parser.add_argument(
        "--slice",
        action="append",
        default=[],
        metavar="I:J,:,K",
        help="positions as in NumPy, from 0; or labels, as in time=2020-01:2020-06,site=Oslo",
    )
    parser.add_argument("--json", action="store_true", help="print one JSON object")
    parser.set_defaults(run=run)


def run(arguments: argparse.Namespace) -> None:
    output = arguments.output
    saved = load(arguments.model)
    model = saved if isinstance(saved, Compressed) else as_model(saved, arguments.model)
    modes = labels_by_mode(labelling_of(model) or Labelling(), model.shape)
    try:
        choices = choices_in(arguments.slice, modes)
        part = (
            compressed_part(model, choices)
            if isinstance(model, Compressed)
            else part_of(model, choices)
        )
    except (KeyError, ValueError) as error:
        raise ValueError(f"--slice: {error.args[0]}") from None
    free = shutil.disk_usage(os.path.dirname(os.path.realpath(output))).free
    if part.nbytes > free and (os.path.isfile(output) or not os.path.exists(output)):
        raise OSError(
            f"the array needs {format_bytes(part.nbytes)}, but the disk has {format_bytes(free)} "
            "free; use --slice"
        )
    write(output, part, format=format_for(output, None, "npy"), overwrite=arguments.force)
    facts = {"shape": part.shape, "dtype": part.dtype.name, "bytes": part.nbytes}
    print_facts(facts, arguments.json)
