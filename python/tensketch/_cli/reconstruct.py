"""`tensketch reconstruct`."""

import argparse
import math
import os
import shutil

import numpy as np

from .._base.files import replacing
from .._base.memory import format_bytes
from .._io.load import load_model
from .._models.indexing import select
from .._numerics.blocks import row_major_boxes
from .arguments import Commands, check_output
from .printing import print_facts

_BLOCK_CELLS = 1 << 22


def _key(text: str) -> tuple[int | slice, ...]:
    try:
        return tuple(
            slice(*(int(end) if end.strip() else None for end in part.split(":")))
            if ":" in part
            else int(part)
            for part in text.split(",")
        )
    except (ValueError, TypeError):
        raise argparse.ArgumentTypeError(
            f"expected a slice such as 10:20,:,3, not {text!r}"
        ) from None


def add_commands(commands: Commands) -> None:
    parser = commands.add_parser("reconstruct", help="write a model, or a slice of it, as an array")
    parser.add_argument("model", metavar="MODEL")
    parser.add_argument("-o", "--output", required=True, metavar="FILE", help="an .npy file")
    parser.add_argument(
        "--slice", type=_key, default=(), metavar="I:J,:,K", help="as in NumPy, from 0"
    )
    parser.add_argument("--json", action="store_true", help="print one JSON object")
    parser.set_defaults(run=run)


def run(arguments: argparse.Namespace) -> None:
    check_output(arguments.output, arguments.model)
    model = load_model(arguments.model)
    try:
        chosen = select(arguments.slice, model.shape).rows
    except IndexError as error:
        raise ValueError(f"--slice: {error}") from None
    rows = [np.arange(n)[part] for n, part in zip(model.shape, chosen, strict=True)]
    shape = tuple(len(r) for r, part in zip(rows, chosen, strict=True) if isinstance(part, slice))
    size = math.prod(shape) * model.dtype.itemsize
    free = shutil.disk_usage(os.path.dirname(os.path.realpath(arguments.output))).free
    if size > free and (os.path.isfile(arguments.output) or not os.path.exists(arguments.output)):
        raise OSError(
            f"the array needs {format_bytes(size)}, but the disk has {format_bytes(free)} free; "
            "use --slice"
        )

    with replacing(arguments.output) as file:
        header = {"descr": model.dtype.str, "fortran_order": False, "shape": shape}
        np.lib.format.write_array_header_1_0(file, header)
        for box in row_major_boxes(tuple(map(len, rows)), _BLOCK_CELLS):
            block = model._rebuild([indices[part] for indices, part in zip(rows, box, strict=True)])
            file.write(np.ascontiguousarray(block).data)
    print_facts({"shape": shape, "dtype": model.dtype.name, "bytes": size}, arguments.json)
