"""`tensketch diagnose`."""

import argparse
import math

import numpy as np

from .._io.load import load
from .._models.components import FactorModel
from .._models.scoring.diagnosis import diagnosis_figure, outlier_table
from .._runtime.threads import using_threads
from .arguments import (
    Commands,
    add_command,
    add_input_flags,
    add_output,
    names_or_numbers,
    read_input,
)
from .printing import print_facts, print_table, write_figure


def add_commands(commands: Commands) -> None:
    purpose = "find the samples that spoil a CP or Tucker model"
    parser = add_command(commands, "diagnose", run, purpose)
    parser.add_argument("model", help="the saved model")
    parser.add_argument("file", help="the tensor; a table is read by the model's columns")
    parser.add_argument("--mode", default="0", help="the mode of the samples; default: the first")
    parser.add_argument("--all", action="store_true", help="print every slice, not only outliers")
    parser.add_argument("--slice", metavar="LABEL", help="draw the residuals of this slice instead")
    add_output(parser, "--plot", holds="figure", help="draw them all to a .png, .svg or .pdf")
    add_input_flags(parser)


def run(arguments: argparse.Namespace) -> None:
    if not isinstance(model := load(arguments.model), FactorModel):
        kind = type(model).__name__
        raise ValueError(f"{arguments.model} holds a {kind}, but this needs a CP or Tucker model")
    if (label := arguments.slice) is not None and arguments.plot is None:
        raise ValueError("--slice needs --plot, the file to draw it to")
    x = read_input(arguments, arguments.file, arguments.shape, like=model).tensor
    with using_threads(arguments.threads):
        found = model.diagnose(x, names_or_numbers(arguments.mode)[0])
    if arguments.plot is not None:
        label = names_or_numbers(label)[0] if label and found.labels is None else label
        try:
            write_figure(diagnosis_figure(found, label, is_shown=False), arguments.plot)
        except KeyError as error:
            raise ValueError(error.args[0]) from None
    every = np.arange(len(found.residual))
    header, rows = outlier_table(found, every if arguments.all or arguments.json else None)
    if arguments.json:
        labels, leverage, residual, _ = map(list, zip(*rows, strict=True))
        residual = [None if math.isnan(value) else value for value in residual]
        facts = {"labels": labels, "leverage": leverage, "residual": residual}
        print_facts({"mode": header[0], "outliers": found.outliers.tolist(), **facts}, True)
        return
    print_facts({"slices": len(every), "outliers": len(found.outliers)})
    if rows:
        print_table(header, rows)
