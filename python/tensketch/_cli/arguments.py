"""The flags that several commands share."""

import argparse
import re
from collections.abc import Callable
from typing import Any, TypeAlias

from .._data.labels.bins import parse_bins
from .._io.load import load
from .._io.options import Options, Reading
from .._io.read import read_with_details
from .._runtime.mpi import world
from .outputs import add_output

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
    return world() if getattr(arguments, "mpi", False) else None


def read_input(
    arguments: argparse.Namespace, path: str, shape: Any, like: Any = None, is_told: bool = True
) -> Reading:
    """`like` is the command's own model. How the file was read is printed below the results."""
    same = "index_base", "shared", "header", "decimal", "encoding", "dtype", "variable"
    for_tables = "missing", "unknown", "day_first", "years_from", "drop_empty"
    options = Options(
        shape=shape,
        modes=arguments.columns,
        value=_column(arguments.value),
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
