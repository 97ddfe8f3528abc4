"""The flags that several commands share. Those that name outputs are checked before any work."""

import argparse
import itertools
import os
import re
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeAlias

from .._base.files import check_archive_output
from .._base.outputs import check_output, is_device, lies_in
from .._io.load import load
from .._io.names import check_npz_name, name_of
from .._io.options import Options, Reading
from .._models.csv_folder import FACTOR_FILES, SCORE_FILES, CsvFiles, check_csv_folder
from .._runtime.processes import together

Commands: TypeAlias = "argparse._SubParsersAction[Any]"


def integers(text: str) -> list[int]:
    try:
        return [int(part) for part in re.split("[,x]", text)]
    except ValueError:
        raise argparse.ArgumentTypeError(f"expected integers such as 4,5,6, not {text!r}") from None


def names_or_numbers(text: str) -> list[str | int]:
    """Modes, of which a whole number is a place and anything else a name."""
    return [int(part) if part.lstrip("-").isdecimal() else part for part in text.split(",")]


def one_or_many(numbers: list[int] | None) -> Any:
    return numbers[0] if numbers is not None and len(numbers) == 1 else numbers


def add_command(
    commands: Commands, name: str, run: Callable[[argparse.Namespace], None], help: str
) -> argparse.ArgumentParser:
    parser: argparse.ArgumentParser = commands.add_parser(name, help=help)
    parser.set_defaults(run=run)
    return parser


def add_modes_flag(parser: argparse.ArgumentParser, flag: str, help: str) -> None:
    parser.add_argument(flag, type=names_or_numbers, metavar="A,B", help=help)


def add_json_flag(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print one JSON object")


def keywords(arguments: argparse.Namespace, *names: str) -> dict[str, Any]:
    """The flags that are keywords of the same names."""
    return {name: getattr(arguments, name) for name in names}


def add_goal_flags(parser: argparse.ArgumentParser) -> None:
    goal = parser.add_mutually_exclusive_group()
    goal.add_argument(
        "--rank", type=integers, metavar="R[,R,...]", help="one, or one for each mode or bond"
    )
    goal.add_argument("--rel-error", type=float, metavar="E", help="the relative error to reach")
    add_output_flag(parser)


def add_output_flag(parser: argparse.ArgumentParser) -> None:
    add_output(parser, holds="model")
    parser.add_argument(
        "--compact", action="store_true", help="save it in few bits, with at most 2%% more error"
    )


def _columns(text: str) -> list[str | int]:
    return list(map(_column, text.split(",")))


def _column(text: str | None) -> Any:
    return int(text) if text is not None and text.strip().isdigit() else text


def _bin(text: str) -> tuple[str | int | None, str]:
    from .._data.labels.bins import parse_bins

    if (found := re.fullmatch("(.+)[=:](.+)", text)) is None:
        raise argparse.ArgumentTypeError(
            f"expected a column and a unit, as in time=day, not {text!r}"
        )
    try:
        parse_bins(found[2])
    except ValueError as error:
        raise argparse.ArgumentTypeError(str(error)) from None
    return _column(found[1]), found[2]


def add_input_flags(parser: argparse.ArgumentParser, with_shape: bool = True) -> None:
    parser.add_argument("--threads", type=int, metavar="N", help="default: all that are allowed")
    add_json_flag(parser)
    group = parser.add_argument_group("reading the file, which may be - for standard input")
    add = group.add_argument
    if with_shape:
        add("--shape", type=integers, metavar="N,N,...", help="the length of each mode")
    add("--index-base", type=int, choices=(0, 1), help="the file's first index")
    add(
        "--columns",
        type=_columns,
        metavar="A,B,...",
        help="a table's mode columns: names, or numbers from 0",
    )
    add("--value", metavar="COLUMN", help="its column of values; default: count the rows")
    add("--weights", metavar="COLUMN", help="its column of weights, which implies --missing")
    add(
        "--shared",
        type=_columns,
        action="append",
        metavar="A,B",
        help="columns with one set of labels",
    )
    add(
        "--header",
        action=argparse.BooleanOptionalAction,
        help="whether numbered columns have names",
    )
    add("--delimiter", metavar="TEXT", help="what stands between fields, or 'tab'")
    add("--decimal", choices=(".", ","), metavar="CHAR", help="the decimal mark")
    add("--encoding", help="a table's encoding, such as cp1251")
    add("--dtype", help="read raw numbers of this type, such as float32")
    add(
        "--variable",
        metavar="NAME",
        help="the one to read from a file of several arrays, or a sheet",
    )
    add(
        "--missing",
        action="store_true",
        default=None,
        help="cells that are not listed, or are NaN, are gaps",
    )
    add("--drop-empty", action="store_true", help="leave out a table's rows with an empty cell")
    add("--day-first", action="store_const", const=True, help="01/02/2024 is in February")
    add(
        "--month-first",
        action="store_const",
        const=False,
        dest="day_first",
        help="it is in January",
    )
    add("--years-from", type=int, metavar="YEAR", help="the earliest year that two digits can mean")
    add(
        "--bin",
        type=_bin,
        action="append",
        metavar="COLUMN=UNIT",
        help="bin a column of times, as in time=day or time=15min; time=date,hour gives two modes",
    )
    add("--like", metavar="MODEL", help="number the slices by this model's labels")
    add("--new", metavar="MODE", help="the mode whose labels are the file's own")
    add(
        "--unknown",
        choices=("error", "drop"),
        default="error",
        help="for rows with a label that the model does not know",
    )


def communicator(arguments: argparse.Namespace) -> Any:
    if not getattr(arguments, "mpi", False):
        return None
    from .._runtime.mpi import world

    return world()


def read_input(
    arguments: argparse.Namespace, path: str, shape: Any, like: Any = None, is_told: bool = True
) -> Reading:
    """`like` is the command's own model. How the file was read is printed below the results."""
    from .._io.read import read_with_details

    same = "index_base", "shared", "header", "decimal", "encoding", "dtype", "variable"
    for_tables = "missing", "unknown", "day_first", "years_from", "drop_empty"
    options = Options(
        shape=shape,
        modes=arguments.columns,
        value=_column(arguments.value),
        weights=_column(arguments.weights),
        like=like if arguments.like is None else load(arguments.like),
        new=_column(arguments.new),
        bins=arguments.bin and dict(arguments.bin),
        delimiter={"tab": "\t", "\\t": "\t"}.get(arguments.delimiter, arguments.delimiter),
        **keywords(arguments, *same, *for_tables),
    )
    comm = communicator(arguments)
    reading = read_with_details(path, options, arguments.threads, comm)
    if is_told and not arguments.json and (comm is None or comm.Get_rank() == 0):
        arguments.footnotes.append(f"read {path} as {_how_read(reading)}")
    return reading


def _how_read(reading: Reading) -> str:
    """The format, and what was guessed on the way to the modes."""
    notes = [reading.dialect, *reading.notes]
    if reading.index_base is not None:
        notes.append(f"indices from {reading.index_base} and then a value")
    names = getattr(reading.tensor, "mode_names", None)
    sides = [
        f"{side} ({names[mode]})" if names else str(side)
        for mode, side in enumerate(getattr(reading.tensor, "shape", ()))
    ]
    return f"{', '.join(notes)}; shape {' x '.join(sides)}"


# The arguments that name something to read, unless the command says that they are outputs.
_INPUTS = "file", "files", "model", "sketch", "sketches", "second_pass", "init", "like"

Check = Callable[[str, bool, Sequence[str]], object]


def _check_archive(kind: str, path: str, overwrite: bool, inputs: Sequence[str]) -> None:
    if not any(lies_in(given, path) for given in inputs) or overwrite:
        check_npz_name(path)  # overwriting the input is the graver mistake
    check_archive_output(path, kind, overwrite, inputs)


def _check_tensor(path: str, overwrite: bool, inputs: Sequence[str], default: str) -> None:
    from .._io.write import check_tensor_output, format_for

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


def _check_predictions(path: str, overwrite: bool, inputs: Sequence[str]) -> None:
    def is_earlier(path: str) -> bool:
        with open(path, "rb") as file:
            return (
                file.readline(1 << 16).rstrip().endswith((b",prediction", b",prediction,low,high"))
            )

    if name_of(path).extension not in ("csv", ""):
        raise ValueError(f"predictions are written as CSV, so {path} must end in .csv")
    check_output(path, is_earlier, overwrite, inputs)


_CHECKS: dict[str, Check] = {
    "predictions": _check_predictions,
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
    "predictions": "FILE",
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
    with together(communicator(arguments)) as processes:
        if processes.number > 0:
            return
        for path, other in itertools.permutations(written, 2):
            is_replaced = name_of(other).format == "zarr" or lies_in(other, path)
            if is_replaced and lies_in(path, other) and not is_device(path):
                raise ValueError(f"two outputs cannot both be written to {other}")
        for name, holds in outputs.items():
            _CHECKS[holds](given[name], arguments.force, inputs)
