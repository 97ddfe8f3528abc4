"""`tensketch predict`."""

import argparse
import contextlib
import json
import sys

import numpy as np

from .._base.csv_files import csv_cells, csv_line
from .._base.outputs import replacing
from .._data.labels.labelling import labelling_in
from .._io.load import load
from .._models.base import Model, predictions
from .._runtime.threads import using_threads
from .arguments import Commands, add_command, add_input_flags, add_output, read_input
from .printing import print_facts

_ROWS_AT_ONCE = 1 << 16


def add_commands(commands: Commands) -> None:
    parser = add_command(commands, "predict", run, "predict the cells that a table lists by label")
    parser.add_argument("model", help="the saved model")
    parser.add_argument("file", metavar="table", help="a table with a column for each mode")
    held = "add intervals that hold this share of the values, such as 0.9"
    parser.add_argument("--interval", type=float, metavar="SHARE", help=held)
    add_output(parser, holds="predictions", help="write this CSV file, not standard output")
    add_input_flags(parser, with_shape=False)


def run(arguments: argparse.Namespace) -> None:
    from .._models.scoring.by_label import table_reference

    if not isinstance(model := load(arguments.model), Model):
        raise ValueError(f"{arguments.model} holds a {type(model).__name__}, which is no model")
    for flag in ("like", "new", "value", "missing"):
        if getattr(arguments, flag) is not None:
            raise ValueError(f"predict reads only labels that the model knows, so drop --{flag}")
    like, output = table_reference(model.shape, labelling_in(model)), arguments.output
    rows = read_input(arguments, arguments.file, None, like, is_told=output is not None).rows
    if rows is None:
        raise ValueError(f"{arguments.file} is no table; tensketch reconstruct gives whole slices")
    coords, has_interval = np.array(rows, np.int64), arguments.interval is not None
    with using_threads(arguments.threads):
        found = np.atleast_2d(predictions(model, coords, arguments.interval))
    header = [*(like.mode_names or ()), "prediction", *(["low", "high"] if has_interval else [])]
    labels = [np.asarray(texts) for texts in like.labels or ()]
    if output is None and arguments.json:
        columns = [*(texts[ids] for texts, ids in zip(labels, coords, strict=True)), *found]
        print(json.dumps({name: c.tolist() for name, c in zip(header, columns, strict=True)}))
        return
    with contextlib.nullcontext(sys.stdout.buffer) if output is None else replacing(output) as file:
        mark = b"" if output is None else "\ufeff".encode()  # which tells Excel that it is UTF-8
        file.write(mark + csv_line(header))
        for start in range(0, coords.shape[1], _ROWS_AT_ONCE):
            some = slice(start, start + _ROWS_AT_ONCE)
            cells = [
                csv_cells(t[ids].tolist()) for t, ids in zip(labels, coords[:, some], strict=True)
            ]
            cells += found[:, some].astype(str).tolist()
            file.write("".join(",".join(row) + "\n" for row in zip(*cells, strict=True)).encode())
    if output is not None:
        print_facts({"rows": coords.shape[1]}, arguments.json)
