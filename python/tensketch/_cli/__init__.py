"""The `tensketch` command."""

import argparse
import gc
import importlib
import os
import sys
import warnings
from collections.abc import Sequence
from typing import Any, NoReturn

from .._base.version import __version__

# Each module's commands, in the order of the help. A command imports only its own module.
_MODULES = {
    "info": "demo info plot compare",
    "decompose": "tucker cp tt parafac2 complete select-rank",
    "score": "predict score diagnose",
    "sketches": "sketch merge recover",
    "plan": "plan",
    "reconstruct": "compress reconstruct",
}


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
    if argv is not None:
        return _run(argv)
    # The process is ours. Searching what the imports make for garbage, also at the exit, would
    # take as long as a small job.
    gc.set_threshold(100_000)
    try:
        return _run(sys.argv[1:])
    finally:
        gc.freeze()


def _run(argv: Sequence[str]) -> int:
    from .arguments import check_outputs

    parser = _Parser(prog="tensketch", description="Fast low-rank models of large tensors.")
    parser.add_argument("--version", action="version", version=f"tensketch {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    own = [module for module, names in _MODULES.items() if {*argv[:1]} & {*names.split()}]
    for module in own or _MODULES:
        importlib.import_module(f".{module}", __name__).add_commands(commands)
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
