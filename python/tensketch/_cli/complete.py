"""`tensketch complete`."""

import argparse
import math

import numpy as np

from .._base.memory import require_memory
from .._base.types import Array
from .._data.labels.labelling import labelling_in, relabelled
from .._data.observed import Observed
from .._decompose.completion import complete
from .._io.names import name_of
from .._io.write import check_writing, format_for, write
from .._runtime.processes import together
from .arguments import (
    Commands,
    add_input_flags,
    add_mpi_flag,
    communicator,
    read_input,
)
from .outputs import add_output
from .printing import model_facts, print_facts

# The other formats list the cells, or keep labels.
_BARE_ARRAYS = "npy", "npz", "mat", "raw"
_WITH_ANY_BASE = None, "frostt", "sptensor", "csv", "tsv", "parquet"


def add_commands(commands: Commands) -> None:
    parser = commands.add_parser("complete", help="fill the gaps of a tensor file")
    parser.add_argument("file", help="the tensor; cells that are NaN or not listed are gaps")
    add_output(
        parser,
        "-o",
        "--output",
        holds="tensor",
        metavar="FILLED",
        help="write every cell here, as an array or a table",
    )
    add_output(
        parser, "--model", holds="model", metavar="MODEL", help="save the model to this .npz file"
    )
    parser.add_argument("--rank", type=int, metavar="R", help="the highest rank to try")
    parser.add_argument("--seed", type=int, metavar="N")
    parser.add_argument("--quiet", action="store_true", help="show no progress")
    parser.add_argument(
        "--checkpoint", metavar="FILE", help="save the state here, and resume from it"
    )
    add_mpi_flag(parser)
    add_input_flags(parser)
    parser.set_defaults(run=run, missing=True)


def run(arguments: argparse.Namespace) -> None:
    output, comm = arguments.output, communicator(arguments)
    reading = read_input(arguments, arguments.file, arguments.shape)
    x = reading.tensor
    with together(comm) as processes:
        if output is not None and x is not None:
            if processes.number == 0:
                check_writing(output, x, format_for(output, None), arguments.force)
            each = 32 if name_of(output).format in _BARE_ARRAYS else 64 + 40 * x.ndim
            remedy = "save the model with --model instead, and take the cells that you need from it"
            require_memory(math.prod(x.shape) * each, "the filled tensor", remedy)
        shares = processes.exchange(
            [None if n or output is None else x for n in range(processes.count)]
        )
    options = {name: getattr(arguments, name) for name in ("rank", "seed", "threads", "checkpoint")}
    model = complete(x, progress=False if arguments.quiet else None, comm=comm, **options)
    if processes.number > 0:
        return
    if arguments.model is not None:
        model.save(arguments.model, overwrite=arguments.force)
    facts = model_facts(model)
    if output is not None:
        x = _joined([share for share in shares if share is not None])
        array = x.to_dense()
        is_gap, array = np.isnan(array), model.fill(array)
        kind = name_of(output).format
        base = reading.index_base if kind in _WITH_ANY_BASE else None
        filled = array if kind in _BARE_ARRAYS else _with_rows_for_gaps(x, is_gap, array)
        write(output, filled, index_base=base, overwrite=arguments.force, threads=arguments.threads)
        facts["filled_cells"] = int(np.count_nonzero(is_gap))
    print_facts(facts, arguments.json)


def _listed_like(x: Observed, coords: list[Array], values: list[Array]) -> Observed:
    return relabelled(Observed(np.hstack(coords), np.hstack(values), x.shape), labelling_in(x))


def _joined(shares: list[Observed]) -> Observed:
    if len(shares) == 1:
        return shares[0]
    return _listed_like(shares[0], [x.coords for x in shares], [x.values for x in shares])


def _with_rows_for_gaps(x: Observed, is_gap: Array, array: Array) -> Observed:
    """The observations as they were, repeats included, and then the gaps."""
    return _listed_like(x, [x.coords, np.argwhere(is_gap).T], [x.values, array[is_gap]])
