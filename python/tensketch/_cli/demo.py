"""`tensketch demo`."""

import argparse

import numpy as np

from .._base.types import Array
from .._decompose.fit_tucker import tucker
from .._numerics.linalg import compressed
from ..datasets import flights
from .arguments import Commands
from .printing import model_numbers, print_facts

_RANK = (20, 10, 14, 4)
_COMPONENTS = 4
_LABELS = 4


def add_commands(commands: Commands) -> None:
    parser = commands.add_parser("demo", help="decompose a year of New York flights")
    parser.set_defaults(run=run)


def run(_: argparse.Namespace) -> None:
    x = flights()
    model = tucker(x, _RANK, seed=0)
    assert model.report is not None
    assert model.mode_names is not None
    assert model.labels is not None
    error, numbers = model.report.error, model_numbers(model)
    stored = x.nnz * (x.ndim + 1)
    print(f"{int(x.values.sum()):,} flights from New York in 2013 (nycflights13, CC0)")
    print(f"counted by {', '.join(model.mode_names)}\n")
    print_facts(
        {
            "shape": x.shape,
            "non-zeros": f"{x.nnz:,}",
            "rank": model.rank,
            "error": f"{error:.3f}, so the model explains {1 - error**2:.0%} of the energy",
            "time": f"{model.report.seconds:.3f} s",
            "compression": f"{stored / numbers:.1f} times: {numbers:,} numbers for {stored:,}",
        }
    )
    print("\nThe leading labels of each mode's first components (a minus marks a contrast):")
    for mode, factor in compressed(model.factors):
        print(f"\n{model.mode_names[mode]}")
        for number, column in enumerate(factor.T[:_COMPONENTS], start=1):
            print(f"  {number}  {_leading(column, model.labels[mode])}")


def _leading(column: Array, labels: Array | None) -> str:
    assert labels is not None
    rows = np.argsort(-np.abs(column), kind="stable")[:_LABELS]
    return ", ".join(f"{labels[row]} {column[row]:+.2f}" for row in rows)
