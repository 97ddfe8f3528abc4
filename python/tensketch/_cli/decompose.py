"""The commands that fit a model."""

import argparse
from collections.abc import Callable
from typing import Any

from .._decompose.fit_cp import cp
from .._decompose.fit_tree import TRAIN, tt
from .._decompose.fit_tucker import tucker
from .._io.load import load_as
from .._models.base import Model
from .._models.components import FactorModel
from .._models.cp.model import CP
from .._models.tree.train import TensorTrain
from .._models.tucker.model import Tucker
from .._runtime.processes import result_on_first_rank, together
from .._strategies.cp.auto import METHODS as CP_METHODS
from .._strategies.registry import Registry
from .._strategies.tucker.auto import TUCKER
from .arguments import (
    Commands,
    add_goal_flags,
    add_input_flags,
    add_mpi_flag,
    add_output_flag,
    communicator,
    integers,
    names_or_numbers,
    one_or_many,
    read_input,
)
from .outputs import add_output
from .printing import print_facts
from .problem import CP_PROBLEM, add_cp_problem_flags, add_ridge_flag
from .saving import save_and_describe


def add_commands(commands: Commands) -> None:
    parser = commands.add_parser("tucker", help="fit a Tucker model to a tensor file")
    add_goal_flags(parser)
    parser.add_argument(
        "--modes", type=names_or_numbers, metavar="M,M,...", help="compress only these, from 0"
    )
    add_ridge_flag(parser)
    _add_shared(parser, TUCKER, tucker, Tucker, "rel_error", "modes", "ridge")

    parser = commands.add_parser("cp", help="fit a CP model to a tensor file")
    parser.add_argument("--rank", type=integers, metavar="R", help="the number of terms")
    add_output_flag(parser)
    add_cp_problem_flags(parser)
    parser.add_argument("--restarts", type=int, default=0, metavar="N", help="try N more starts")
    _add_shared(parser, CP_METHODS, cp, CP, *CP_PROBLEM, "restarts")

    parser = commands.add_parser("tt", help="fit a tensor train to a tensor file")
    add_goal_flags(parser)
    _add_shared(parser, TRAIN, tt, TensorTrain, "rel_error")


def _add_shared(
    parser: argparse.ArgumentParser,
    methods: Registry,
    fit: Callable[..., Model],
    kind: type[Model],
    *own: str,
) -> None:
    parser.add_argument("file", help="the tensor")
    parser.add_argument("--method", choices=methods.entries, default="auto")
    parser.add_argument("--init", metavar="MODEL", help="continue from a saved model")
    parser.add_argument("--max-sweeps", type=int, metavar="N")
    parser.add_argument("--tol", type=float, help="the threshold at which sweeps stop")
    parser.add_argument("--seed", type=int, metavar="N")
    parser.add_argument("--quiet", action="store_true", help="show no progress")
    parser.add_argument(
        "--checkpoint", metavar="FILE", help="save the state here, and resume from it"
    )
    if issubclass(kind, FactorModel):
        add_output(
            parser,
            "--factors",
            holds="factors",
            metavar="FOLDER",
            help="write each factor as a CSV file",
        )
    add_mpi_flag(parser)
    add_input_flags(parser)
    keywords = *own, "method", "max_sweeps", "tol", "seed", "threads", "checkpoint"
    parser.set_defaults(run=lambda arguments: _run(arguments, fit, kind, keywords))


def _run(
    arguments: argparse.Namespace,
    fit: Callable[..., Model],
    kind: type[Model],
    keywords: tuple[str, ...],
) -> None:
    options: dict[str, Any] = {name: getattr(arguments, name) for name in keywords}
    if arguments.rank is None and options.get("rel_error") is None and arguments.init is None:
        raise ValueError(
            "give --rank" + ", or --rel-error for the accuracy to reach" * ("rel_error" in options)
        )
    comm, folder = communicator(arguments), getattr(arguments, "factors", None)
    with together(comm) as processes:
        init = None if arguments.init is None else load_as(arguments.init, kind)
    tensor = read_input(arguments, arguments.file, arguments.shape).tensor
    progress = False if arguments.quiet else None
    with result_on_first_rank():
        rank = one_or_many(arguments.rank)
        model = fit(tensor, rank, init=init, progress=progress, comm=comm, **options)
    if processes.number > 0:
        return
    facts = save_and_describe(model, arguments, tensor)
    if folder is not None and isinstance(model, FactorModel):
        model.save_factors(folder, overwrite=arguments.force)
    print_facts(facts, arguments.json)
