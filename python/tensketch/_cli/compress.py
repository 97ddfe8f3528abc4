"""`tensketch compress`."""

import argparse
import dataclasses
import math
import os
from typing import Any

from .._compression.compress import compress
from .._compression.compressed import Compressed
from .arguments import Commands, add_command, add_input_flags, add_output, keywords, read_input
from .printing import print_facts


def add_commands(commands: Commands) -> None:
    parser = add_command(commands, "compress", run, "write a dense array to a small file")
    parser.add_argument("file", help="an array, in which NaN and fill values are missing cells")
    bound = parser.add_mutually_exclusive_group(required=True).add_argument
    bound("--rel-error", type=float, metavar="E", help="the bound on the relative error")
    bound("--max-error", type=float, metavar="E", help="the bound on the error of every cell")
    bound("--psnr", type=float, metavar="DB", help="the least peak signal-to-noise ratio")
    add_output(
        parser,
        holds="compressed",
        required=True,
        metavar="FILE",
        help="the .npz file to write, which `reconstruct` opens",
    )
    add_input_flags(parser)


def run(arguments: argparse.Namespace) -> None:
    arguments.missing = False  # gaps are found anyway, and a list of the other cells is of no use
    tensor = read_input(arguments, arguments.file, arguments.shape).tensor
    small = compress(tensor, **keywords(arguments, "rel_error", "max_error", "psnr", "threads"))
    small.save(arguments.output, overwrite=arguments.force)
    print_facts(compressed_facts(small, arguments.output), arguments.json)


def compressed_facts(small: Compressed, path: str) -> dict[str, Any]:
    report = dataclasses.asdict(small.report)
    if math.isinf(report["psnr"]):  # JSON has no infinity
        del report["psnr"]
    facts = {"kind": "compressed", "shape": small.shape, "dtype": small.dtype.name, **report}
    if os.path.isfile(path):  # and not a pipe
        size, dense = os.path.getsize(path), math.prod(small.shape) * small.dtype.itemsize
        facts |= {"file_bytes": size, "compression_ratio": dense / size}
    return facts
