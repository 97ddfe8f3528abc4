"""The `tensketch` command."""

import argparse
import os
import sys
import warnings
from collections.abc import Sequence
from typing import Any, NoReturn

from .._config import __version__
from . import decompose, demo, info, plan, reconstruct, sketches


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # An abbreviation that works today could clash with tomorrow's flag.
        super().__init__(allow_abbrev=False, **options)

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"tensketch: error: {message} (see {self.prog} --help)\n")


def _print_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"tensketch: warning: {message}", file=sys.stderr)


def _describe(error: Exception) -> str:
    if isinstance(error, OSError) and error.filename is not None:
        return f"{error.filename}: {error.strerror}"
    return " ".join(str(error).split()) or type(error).__name__


def main(argv: Sequence[str] | None = None) -> int:
    parser = _Parser(prog="tensketch", description="Fast low-rank models of large tensors.")
    parser.add_argument("--version", action="version", version=f"tensketch {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for module in (demo, info, decompose, sketches, reconstruct, plan):
        module.add_commands(commands)
    arguments = parser.parse_args(argv)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", UserWarning)
            warnings.showwarning = _print_warning
            arguments.run(arguments)
        sys.stdout.flush()
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # or the exit flush fails
        return 141
    except (OSError, ValueError, TypeError, MemoryError, OverflowError) as error:
        print(f"tensketch: error: {_describe(error)}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("tensketch: interrupted", file=sys.stderr)
        return 130
    return 0
