"""The flags that name outputs, which are all checked before any work."""

import argparse
import itertools
import os
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from .._base.files import check_archive_output
from .._base.outputs import check_output, is_device, lies_in
from .._io.names import check_npz_name, name_of
from .._io.write import check_tensor_output, format_for
from .._models.csv_folder import FACTOR_FILES, SCORE_FILES, CsvFiles, check_csv_folder
from .._runtime.mpi import world
from .._runtime.processes import together

# The arguments that name something to read, unless the command says that they are outputs.
_INPUTS = "file", "model", "sketch", "sketches", "second_pass", "init", "like"

Check = Callable[[str, bool, Sequence[str]], object]


def _check_archive(kind: str, path: str, overwrite: bool, inputs: Sequence[str]) -> None:
    if not any(lies_in(given, path) for given in inputs) or overwrite:
        check_npz_name(path)  # overwriting the input is the graver mistake
    check_archive_output(path, kind, overwrite, inputs)


def _check_tensor(path: str, overwrite: bool, inputs: Sequence[str], default: str) -> None:
    check_tensor_output(path, format_for(path, None, default), overwrite, inputs)


def _check_figure(path: str, overwrite: bool, inputs: Sequence[str]) -> None:
    def is_figure(path: str) -> bool:
        with open(path, "rb") as file:  # PNG, SVG and PDF files name the program that made them
            has_mark = b"matplotlib.org" in file.read(1 << 26)
        return has_mark and name_of(path).extension in ("png", "svg", "pdf", "eps", "")

    check_output(path, is_figure, overwrite, inputs)


def _check_folder(files: CsvFiles, path: str, overwrite: bool, inputs: Sequence[str]) -> None:
    if ((name := name_of(path)).format or name.is_foreign) and not os.path.isdir(path):
        raise ValueError(f"this output is a folder of CSV files, but {path} names a file")
    check_csv_folder(path, files, overwrite, inputs)


_CHECKS: dict[str, Check] = {
    **{kind: partial(_check_archive, kind) for kind in ("model", "sketch", "study", "compressed")},
    "tensor": partial(_check_tensor, default="frostt"),
    "array": partial(_check_tensor, default="npy"),
    "figure": _check_figure,
    "factors": partial(_check_folder, FACTOR_FILES),
    "scores": partial(_check_folder, SCORE_FILES),
}
# What the help calls an output that is no archive.
_METAVARS = {
    "tensor": "FILLED",
    "array": "FILE",
    "figure": "FILE",
    "factors": "FOLDER",
    "scores": "FOLDER",
}


def add_output(parser: argparse.ArgumentParser, *flags: str, holds: str, **options: Any) -> None:
    """`holds` is a key of `_CHECKS`, and the flag is -o unless others are given.

    The command passes `arguments.force` on as `overwrite`.
    """
    options.setdefault("metavar", _METAVARS.get(holds, holds.upper()))
    options.setdefault("help", f"save the {holds} to this .npz file")
    name = parser.add_argument(*flags or ("-o", "--output"), **options).dest
    outputs = parser.get_default("outputs") or {}
    parser.set_defaults(outputs=outputs | {name: holds})
    if not outputs:
        parser.add_argument(
            "--force", action="store_true", help="replace an output that holds something else"
        )


def check_outputs(arguments: argparse.Namespace) -> None:
    given = {name: value for name, value in vars(arguments).items() if value is not None}
    if given.get("compact") and "output" not in given:
        raise ValueError("--compact needs -o, the file to save")
    outputs = {name: holds for name, holds in given.get("outputs", {}).items() if name in given}
    if not outputs:
        return
    named = [given[name] for name in _INPUTS if name in given and name not in outputs]
    inputs = [p for some in named for p in ([some] if isinstance(some, str) else some) if p != "-"]
    written = [given[name] for name in (*outputs, "checkpoint") if name in given]
    with together(world() if given.get("mpi") else None) as processes:
        if processes.number > 0:
            return
        for path, other in itertools.permutations(written, 2):
            is_replaced = name_of(other).format == "zarr" or lies_in(other, path)
            if is_replaced and lies_in(path, other) and not is_device(path):
                raise ValueError(f"two outputs cannot both be written to {other}")
        for name, holds in outputs.items():
            _CHECKS[holds](given[name], arguments.force, inputs)
