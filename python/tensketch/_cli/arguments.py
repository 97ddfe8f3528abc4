"""The flags that several commands share."""

import argparse
import errno
import os
import re
from typing import Any, TypeAlias

from .._io.files import read_with_details
from .._io.frostt import Reading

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


def add_input_flags(parser: argparse.ArgumentParser, with_shape: bool = True) -> None:
    if with_shape:
        parser.add_argument(
            "--shape", type=integers, metavar="N,N,...", help="the length of each mode"
        )
    parser.add_argument("--index-base", type=int, choices=(0, 1), help="the file's first index")
    parser.add_argument("--threads", type=int, metavar="N", help="default: all that are allowed")
    parser.add_argument("--json", action="store_true", help="print one JSON object")


def read_input(arguments: argparse.Namespace) -> Reading:
    return read_with_details(
        arguments.file, arguments.shape, arguments.index_base, arguments.threads
    )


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
    if os.path.exists(path) and any(os.path.samefile(path, given) for given in inputs):
        raise ValueError(f"the output {path} would overwrite the input")
