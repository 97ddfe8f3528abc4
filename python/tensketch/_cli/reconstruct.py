"""`tensketch compress` and `reconstruct`: from an array to a small file, and back."""

import argparse
import contextlib
import csv
import dataclasses
import math
import os
import re
import shutil
from collections.abc import Sequence
from typing import Any

import numpy as np

import tensketch as ts

from .._base.checks import warn
from .._base.memory import format_bytes
from .._data.foreign import labelling_of
from .._data.labels.labelling import Labelling
from .._data.labels.selecting import Choice, ModeLabels
from .._io.load import checked_kind, load
from .._io.write import format_for, write
from .._models.base import Model, part_of
from .._models.indexing import labels_by_mode
from .arguments import (
    Commands,
    add_command,
    add_input_flags,
    add_json_flag,
    add_output,
    keywords,
    read_input,
)
from .printing import print_facts


def add_commands(commands: Commands) -> None:
    parser = add_command(commands, "compress", run_compress, "write a dense array to a small file")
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

    purpose = "write a model or compressed data, or a slice of it, as an array"
    parser = add_command(commands, "reconstruct", run_reconstruct, purpose)
    parser.add_argument("model", metavar="MODEL")
    formats = "its name gives the format, such as .npy, .nc, .h5, .zarr or .csv"
    add_output(parser, holds="array", required=True, help=formats)
    parser.add_argument(
        "--slice",
        action="append",
        default=[],
        metavar="I:J,:,K",
        help="positions as in NumPy, from 0; or labels, as in time=2020-01:2020-06,site=Oslo",
    )
    add_json_flag(parser)


def run_reconstruct(arguments: argparse.Namespace) -> None:
    output = arguments.output
    take: Any = part_of
    if not isinstance(model := load(arguments.model), Model):
        from .._compression.compressed import compressed_part

        model, take = checked_kind(model, arguments.model, ts.Compressed, "model"), compressed_part
    modes = labels_by_mode(labelling_of(model) or Labelling(), model.shape)
    try:
        part = take(model, _choices_in(arguments.slice, modes))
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


_INTEGER = r"\s*[-+]?\d+\s*"
_POSITIONS = re.compile(rf"{_INTEGER}|({_INTEGER}|\s*)(:({_INTEGER}|\s*)){{1,2}}")


def _choices_in(texts: Sequence[str], modes: Sequence[ModeLabels]) -> list[Choice]:
    """Parts without a mode's name go to the modes in order. A name that repeats makes a list."""
    titles = [mode.title for mode in modes]
    named: dict[int, list[Choice]] = {}
    bare = []
    for part in (part for row in csv.reader(texts, skipinitialspace=True) for part in row):
        name, is_named, label = part.partition("=")
        if is_named and name.strip() in titles:
            number = titles.index(name.strip())
            named.setdefault(number, []).append(_by_label(label, modes[number]))
        else:
            bare.append(part)
    unnamed = [number for number in range(len(modes)) if number not in named]
    if len(bare) > len(unnamed):
        raise ValueError(f"{len(bare) + len(named)} indices are too many for {len(modes)} modes")
    found = {n: each[0] if len(each) == 1 else np.hstack(each) for n, each in named.items()}
    for number, part in zip(unnamed, [*bare, *":" * len(modes)], strict=False):
        try:
            found[number] = _by_either(part, modes[number])
        except KeyError:
            if "=" not in part:
                raise
            name = part.partition("=")[0]
            raise ValueError(f"there is no mode {name!r}; they are {', '.join(titles)}") from None
    return [found[number] for number in range(len(modes))]


def _by_position(text: str, mode: ModeLabels) -> Choice:
    if not _POSITIONS.fullmatch(text):
        raise KeyError(
            f"expected a slice such as 10:20, not {text!r}, as {mode.title} has no labels"
        )
    ends = [int(end) if end.strip() else None for end in text.split(":")]
    return mode.at_positions(slice(*ends) if ":" in text else ends[0])


def _by_label(text: str, mode: ModeLabels) -> Choice:
    """A time has colons of its own, so each colon is tried as the one between two ends."""
    if not mode.has_labels:
        return _by_position(text, mode)
    try:
        return mode.chosen(text)
    except KeyError as error:
        failure = error
    colons = [found.start() for found in re.finditer(":", text)]
    for at in sorted(colons, key=lambda at: abs(2 * at - len(text)), reverse=True):
        try:
            return mode.chosen(slice(text[:at].strip() or None, text[at + 1 :].strip() or None))
        except KeyError as error:
            failure = error
    raise failure


def _by_either(text: str, mode: ModeLabels) -> Choice:
    """Whole numbers are positions, unless as positions they would choose nothing."""
    if not _POSITIONS.fullmatch(text) or not mode.has_labels:
        return _by_label(text, mode)
    labelled = None
    with contextlib.suppress(KeyError):
        labelled = _by_label(text, mode)
    try:
        placed = _by_position(text, mode)
    except KeyError:
        if labelled is None:
            raise
        return labelled
    if labelled is not None and np.size(placed) == 0:
        return labelled
    if labelled is not None and ":" not in text and not np.array_equal(labelled, placed):
        warn(f"{text} is taken as a position in {mode.title}; the label is {mode.title}={text}")
    return placed


def run_compress(arguments: argparse.Namespace) -> None:
    arguments.missing = False  # gaps are found anyway, and a list of the other cells is of no use
    tensor = read_input(arguments, arguments.file, arguments.shape).tensor
    small = ts.compress(tensor, **keywords(arguments, "rel_error", "max_error", "psnr", "threads"))
    small.save(arguments.output, overwrite=arguments.force)
    print_facts(compressed_facts(small, arguments.output), arguments.json)


def compressed_facts(small: "ts.Compressed", path: str) -> dict[str, Any]:
    report = dataclasses.asdict(small.report)
    if math.isinf(report["psnr"]):  # JSON has no infinity
        del report["psnr"]
    facts = {"kind": "compressed", "shape": small.shape, "dtype": small.dtype.name, **report}
    if os.path.isfile(path):  # and not a pipe
        size, dense = os.path.getsize(path), math.prod(small.shape) * small.dtype.itemsize
        facts |= {"file_bytes": size, "compression_ratio": dense / size}
    return facts
