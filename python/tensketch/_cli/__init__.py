"""The `tensketch` command."""

import argparse
import os
import sys
import warnings
from collections.abc import Sequence
from typing import Any, NoReturn

from .._base.version import __version__
from . import decompose, info, reconstruct, score, sketches
from .arguments import check_outputs


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # An abbreviation that works today could clash with tomorrow's flag.
        super().__init__(allow_abbrev=False, **options)

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"tensketch: error: {message} (see {self.prog} --help)\n")


def _say(text: str) -> None:
    """MPI's ranks all have the same to say, so only the first does."""
    mpi = sys.modules.get("mpi4py.MPI")
    if mpi is None or not mpi.Is_initialized() or mpi.COMM_WORLD.Get_rank() == 0:
        print(f"tensketch: {text}", file=sys.stderr, flush=True)


def _describe(error: Exception) -> str:
    if isinstance(error, OSError) and error.filename is not None:
        return f"{error.filename}: {error.strerror}"
    return " ".join(str(error).split()) or type(error).__name__


def main(argv: Sequence[str] | None = None) -> int:
    parser = _Parser(prog="tensketch", description="Fast low-rank models of large tensors.")
    parser.add_argument("--version", action="version", version=f"tensketch {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for module in (info, decompose, score, sketches, reconstruct):
        module.add_commands(commands)
    arguments = parser.parse_args(argv, argparse.Namespace(footnotes=[]))
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", UserWarning)
            warnings.showwarning = lambda message, *_, **__: _say(f"warning: {message}")
            check_outputs(arguments)
            arguments.run(arguments)
        for note in arguments.footnotes:
            print(note)
        sys.stdout.flush()
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # or the exit flush fails
        return 141
    except (OSError, ValueError, TypeError, MemoryError, OverflowError, ImportError) as error:
        _say(f"error: {_describe(error)}")
        return 1
    except KeyboardInterrupt:
        _say("interrupted")
        return 130
    return 0
