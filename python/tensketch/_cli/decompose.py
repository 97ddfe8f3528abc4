"""`tensketch tucker`."""

import argparse

from .._decompose.tucker.driver import tucker
from .._decompose.tucker.registry import METHODS
from .._io.files import load_as
from .._models.tucker import Tucker
from .arguments import (
    Commands,
    add_goal_flags,
    add_input_flags,
    check_output,
    integers,
    one_or_many,
    read_input,
)
from .printing import model_facts, print_facts


def add_commands(commands: Commands) -> None:
    parser = commands.add_parser("tucker", help="fit a Tucker model to a tensor file")
    parser.add_argument("file", help="the tensor")
    add_goal_flags(parser)
    parser.add_argument(
        "--modes", type=integers, metavar="M,M,...", help="compress only these, from 0"
    )
    parser.add_argument("--method", choices=METHODS, default="auto")
    parser.add_argument("--init", metavar="MODEL", help="continue from a saved model")
    parser.add_argument("--max-sweeps", type=int, metavar="N")
    parser.add_argument("--tol", type=float, help="the threshold at which sweeps stop")
    parser.add_argument("--seed", type=int, metavar="N")
    parser.add_argument("--quiet", action="store_true", help="show no progress")
    add_input_flags(parser)
    parser.set_defaults(run=run)


def run(arguments: argparse.Namespace) -> None:
    if arguments.rank is None and arguments.rel_error is None and arguments.init is None:
        raise ValueError("give --rank, or --rel-error for the accuracy to reach")
    check_output(arguments.output, arguments.file)
    init = None if arguments.init is None else load_as(arguments.init, Tucker)
    model = tucker(
        read_input(arguments).tensor,
        one_or_many(arguments.rank),
        rel_error=arguments.rel_error,
        modes=arguments.modes,
        method=arguments.method,
        init=init,
        max_sweeps=arguments.max_sweeps,
        tol=arguments.tol,
        seed=arguments.seed,
        threads=arguments.threads,
        progress=False if arguments.quiet else None,
    )
    if arguments.output is not None:
        model.save(arguments.output)
    print_facts(model_facts(model), arguments.json)
