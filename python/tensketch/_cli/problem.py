"""The flags that say what a CP fit minimises, and under which constraints."""

import argparse

from .arguments import names_or_numbers

CP_PROBLEM = "loss", "nonnegative", "ridge", "l1", "fixed"


def add_ridge_flag(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--ridge", type=float, help="shrink the model; with --missing it is chosen by default"
    )


def add_cp_problem_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--loss", choices=("squares", "poisson"), default="squares", help="poisson is for counts"
    )
    # With an optional value, --nonnegative would swallow the name of a file that follows it.
    signs = parser.add_mutually_exclusive_group()
    signs.add_argument("--nonnegative", action="store_true", help="keep the factors non-negative")
    signs.add_argument(
        "--nonnegative-modes",
        type=names_or_numbers,
        dest="nonnegative",
        metavar="A,B",
        help="keep only these modes' factors non-negative",
    )
    add_ridge_flag(parser)
    parser.add_argument("--l1", type=float, default=0.0, help="set small entries to zero")
    parser.add_argument(
        "--fixed", type=names_or_numbers, metavar="A,B", help="keep these factors as in --init"
    )
