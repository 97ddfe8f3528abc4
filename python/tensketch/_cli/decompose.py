"""`tensketch tucker`."""

import argparse

from .._decompose.tucker.driver import METHODS, tucker
from .._io.files import load
from .arguments import Commands, add_input_flags, check_output, integers, one_or_many, read_input
from .printing import model_facts, print_facts


def add_commands(commands: Commands) -> None:
    parser = commands.add_parser("tucker", help="fit a Tucker model to a tensor file")
    parser.add_argument("file", help="the tensor")
    goal = parser.add_mutually_exclusive_group()
    goal.add_argument(
        "--rank", type=integers, metavar="R[,R,...]", help="one, or one for each mode"
    )
    goal.add_argument("--rel-error", type=float, metavar="E", help="the relative error to reach")
    parser.add_argument("-o", "--output", metavar="MODEL", help="save the model to this .npz file")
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
    init = None if arguments.init is None else load(arguments.init)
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
