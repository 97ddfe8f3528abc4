"""`tensketch compare`."""

import argparse

from .arguments import Commands, names_or_numbers
from .printing import print_facts


def add_commands(commands: Commands) -> None:
    parser = commands.add_parser("compare", help="pair the components of two CP models")
    parser.add_argument("first", metavar="MODEL")
    parser.add_argument("second", metavar="OTHER")
    parser.add_argument(
        "--modes", type=names_or_numbers, metavar="A,B", help="compare only these modes"
    )
    parser.add_argument("--no-weights", action="store_true", help="ignore the weights")
    parser.add_argument("--json", action="store_true", help="print JSON")
    parser.set_defaults(run=run)


def run(arguments: argparse.Namespace) -> None:
    from .._analysis.compare import compare
    from .._io.load import load_as
    from .._models.cp.model import CP

    first, second = load_as(arguments.first, CP), load_as(arguments.second, CP)
    weights = False if arguments.no_weights else None
    match = compare(first, second, weights=weights, modes=arguments.modes)
    partners = match.permutation.tolist()
    scores = [s if p >= 0 else None for p, s in zip(partners, match.scores.tolist(), strict=True)]
    if arguments.json:
        print_facts({"score": match.score, "permutation": partners, "scores": scores}, True)
        return
    pairs = {
        f"component {number}": "no partner" if score is None else f"{score:.4f} with {partner + 1}"
        for number, (partner, score) in enumerate(zip(partners, scores, strict=True), 1)
    }
    print_facts({"score": match.score, **pairs})
