"""`tensketch select-rank`."""

import argparse
import re

from .._runtime.processes import together
from .arguments import (
    Commands,
    add_input_flags,
    add_mpi_flag,
    communicator,
    read_input,
)
from .outputs import add_output
from .plot import write_figure
from .printing import print_study
from .problem import CP_PROBLEM, add_cp_problem_flags


def _ranks(text: str) -> list[int]:
    ranks = list[int]()
    for part in text.split(","):
        if not (ends := re.fullmatch(r"\s*(\d+)(?:-(\d+))?\s*", part)):
            raise argparse.ArgumentTypeError(f"expected ranks such as 1-10 or 2,4,8, not {text!r}")
        ranks += range(int(ends[1]), int(ends[2] or ends[1]) + 1)
    if not ranks:
        raise argparse.ArgumentTypeError(f"the range {text} is empty")
    return ranks


def add_commands(commands: Commands) -> None:
    parser = commands.add_parser("select-rank", help="fit CP at several ranks, and suggest one")
    parser.add_argument("file", help="the tensor")
    parser.add_argument(
        "--ranks", type=_ranks, metavar="A-B", help="such as 1-10, the default, or 2,4,8"
    )
    parser.add_argument("--restarts", type=int, default=5, metavar="N", help="fits of each rank")
    parser.add_argument(
        "--held-out", type=float, default=0.1, metavar="SHARE", help="of the cells, for scoring"
    )
    add_output(
        parser,
        "-o",
        "--output",
        holds="study",
        metavar="STUDY",
        help="save the study to this .npz file",
    )
    add_output(
        parser,
        "--best",
        holds="model",
        metavar="MODEL",
        help="save the best model to this .npz file",
    )
    add_output(
        parser,
        "--plot",
        holds="figure",
        metavar="FILE",
        help="draw the study to a .png, .svg or .pdf",
    )
    add_cp_problem_flags(parser)
    parser.add_argument("--init", metavar="MODEL", help="the model that has the fixed factors")
    parser.add_argument("--max-sweeps", type=int, metavar="N")
    parser.add_argument("--tol", type=float, help="the threshold at which sweeps stop")
    parser.add_argument("--seed", type=int, metavar="N")
    parser.add_argument("--quiet", action="store_true", help="show no progress")
    parser.add_argument(
        "--checkpoint", metavar="FILE", help="save the finished fits here, and resume from it"
    )
    add_mpi_flag(parser)
    add_input_flags(parser)
    parser.set_defaults(run=run)


def run(arguments: argparse.Namespace) -> None:
    from .._analysis.select_rank import select_rank
    from .._io.load import load_as
    from .._models.cp.model import CP
    from .._pictures.study import draw_study

    comm = communicator(arguments)
    with together(comm) as processes:
        init = None if arguments.init is None else load_as(arguments.init, CP)
    names = (*CP_PROBLEM, "restarts", "held_out", "max_sweeps", "tol", "seed", "threads")
    study = select_rank(
        read_input(arguments, arguments.file, arguments.shape).tensor,
        arguments.ranks,
        init=init,
        progress=False if arguments.quiet else None,
        comm=comm,
        checkpoint=arguments.checkpoint,
        **{name: getattr(arguments, name) for name in names},
    )
    if processes.number > 0:
        return
    if arguments.output is not None:
        study.save(arguments.output, overwrite=arguments.force)
    if arguments.best is not None:
        study.best.save(arguments.best, overwrite=arguments.force)
    print_study(study, arguments.json)
    if arguments.plot is not None:
        write_figure(draw_study(study.table, study.rank, study.reason, False), arguments.plot)
