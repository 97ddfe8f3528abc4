"""The flags that several commands share."""

import argparse
import errno
import os
import re
from typing import Any, TypeAlias

from .._io.options import Options, Reading
from .._io.read import read_with_details

Commands: TypeAlias = "argparse._SubParsersAction[Any]"


def integers(text: str) -> list[int]:
    try:
        return [int(part) for part in re.split("[,x]", text)]
    except ValueError:
        raise argparse.ArgumentTypeError(f"expected integers such as 4,5,6, not {text!r}") from None


def one_or_many(numbers: list[int] | None) -> Any:
    return numbers[0] if numbers is not None and len(numbers) == 1 else numbers


def add_goal_flags(parser: argparse.ArgumentParser) -> None:
    goal = parser.add_mutually_exclusive_group()
    goal.add_argument(
        "--rank", type=integers, metavar="R[,R,...]", help="one, or one for each mode or bond"
    )
    goal.add_argument("--rel-error", type=float, metavar="E", help="the relative error to reach")
    add_output_flag(parser)


def add_output_flag(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("-o", "--output", metavar="MODEL", help="save the model to this .npz file")


def _columns(text: str) -> list[str | int]:
    return [int(part) if part.strip().isdigit() else part for part in text.split(",")]


def add_input_flags(parser: argparse.ArgumentParser, with_shape: bool = True) -> None:
    parser.add_argument("--threads", type=int, metavar="N", help="default: all that are allowed")
    parser.add_argument("--json", action="store_true", help="print one JSON object")
    add = parser.add_argument_group(
        "reading the file, which may be - for standard input"
    ).add_argument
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
    add("--delimiter", metavar="CHAR", help="the character between fields, or 'tab'")
    add("--decimal", choices=(".", ","), metavar="CHAR", help="the decimal mark")
    add("--encoding", help="a table's encoding, such as cp1251")
    add("--dtype", help="read raw numbers of this type, such as float32")
    add("--variable", metavar="NAME", help="the one to read from a .mat or .npz file")


def add_mpi_flag(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--mpi", action="store_true", help="share the work among mpiexec's ranks")


def communicator(arguments: argparse.Namespace) -> Any:
    if not getattr(arguments, "mpi", False):
        return None
    try:
        from mpi4py import MPI
    except ImportError:
        raise ImportError("--mpi needs mpi4py: install tensketch with its extra, [mpi]") from None
    return MPI.COMM_WORLD


def read_input(arguments: argparse.Namespace, path: str, shape: Any) -> Reading:
    same = "index_base", "shared", "header", "decimal", "encoding", "dtype", "variable"
    value = arguments.value
    options = Options(
        shape=shape,
        modes=arguments.columns,
        value=int(value) if value is not None and value.isdigit() else value,
        delimiter={"tab": "\t", "\\t": "\t"}.get(arguments.delimiter, arguments.delimiter),
        **{name: getattr(arguments, name) for name in same},
    )
    return read_with_details(path, options, arguments.threads, communicator(arguments))


def check_output(path: str | None, *inputs: str) -> None:
    """Fail before the work instead of after it."""
    if path is None:
        return
    folder = os.path.dirname(os.path.realpath(path))
    if os.path.isdir(path):
        raise OSError(errno.EISDIR, os.strerror(errno.EISDIR), path)
    if not os.path.isdir(folder):
        raise OSError(errno.ENOENT, "its folder does not exist", path)
    if not os.access(folder, os.W_OK) and not os.path.exists(path):
        raise OSError(errno.EACCES, os.strerror(errno.EACCES), path)
    if os.path.exists(path) and any(
        os.path.samefile(path, given) for given in inputs if given != "-"
    ):
        raise ValueError(f"the output {path} would overwrite the input")
