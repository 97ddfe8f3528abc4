"""The commands that fit models: `tucker`, `cp`, `tt`, `complete` and `select-rank`."""

import argparse
import math
import re
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from .._analysis.select_rank import select_rank
from .._base.memory import require_memory
from .._data.labels.labelling import labelling_in, relabelled
from .._data.lazy import in_memory
from .._data.observed import Observed, joined
from .._decompose.completion import complete
from .._decompose.fit_cp import cp
from .._decompose.fit_tree import TRAIN, tt
from .._decompose.fit_tucker import tucker
from .._io.load import load_as
from .._io.names import name_of
from .._io.write import check_writing, format_for, write
from .._models.base import Model
from .._models.components import FactorModel
from .._models.cp.model import CP
from .._models.tree.train import TensorTrain
from .._models.tucker.model import Tucker
from .._pictures.figures import draw_study
from .._runtime.processes import result_on_first_rank, together
from .._strategies.cp.auto import METHODS as CP_METHODS
from .._strategies.registry import Registry
from .._strategies.tucker.auto import TUCKER
from ..constraints import Bounds
from ..constraints._constraint import as_constraint
from ..losses import Loss
from ..losses._loss import LOSS_NAMES, as_loss
from .arguments import (
    Commands,
    add_command,
    add_goal_flags,
    add_input_flags,
    add_modes_flag,
    add_output,
    add_output_flag,
    communicator,
    integers,
    keywords,
    names_or_numbers,
    one_or_many,
    read_input,
)
from .printing import model_facts, print_facts, print_study, save_and_describe, write_figure

# The flags that say what a CP fit minimises, and under which constraints.
_CP_PROBLEM = "loss", "nonnegative", "ridge", "l1", "fixed", "constraints"


def add_commands(commands: Commands) -> None:
    run = partial(run_fit, tucker, Tucker, ("rel_error", "modes", "nonnegative", "ridge", "loss"))
    parser = add_command(commands, "tucker", run, "fit a Tucker model to a tensor file")
    add_goal_flags(parser)
    add_modes_flag(parser, "--modes", "compress only these, from 0")
    parser.add_argument("--nonnegative", action="store_true", help="give the model no signs")
    _add_loss_flags(parser, "squares, or huber, which takes options as in huber:mode=sample")
    _add_fit_flags(parser, TUCKER, has_factors=True)

    run = partial(run_fit, cp, CP, (*_CP_PROBLEM, "restarts"))
    parser = add_command(commands, "cp", run, "fit a CP model to a tensor file")
    parser.add_argument("--rank", type=integers, metavar="R", help="the number of terms")
    add_output_flag(parser)
    _add_cp_problem_flags(parser)
    parser.add_argument("--restarts", type=int, default=0, metavar="N", help="try N more starts")
    _add_fit_flags(parser, CP_METHODS, has_factors=True)

    run = partial(run_fit, tt, TensorTrain, ("rel_error",))
    parser = add_command(commands, "tt", run, "fit a tensor train to a tensor file")
    add_goal_flags(parser)
    _add_fit_flags(parser, TRAIN, has_factors=False)

    purpose = "fit PARAFAC2 to a file for each slice, or to one with three modes"
    parser = add_command(commands, "parafac2", run_parafac2, purpose)
    parser.add_argument("files", nargs="+", metavar="FILE")
    parser.add_argument("--rank", type=int, required=True, metavar="R", help="the number of terms")
    parser.add_argument("--restarts", type=int, default=0, metavar="N", help="try N more starts")
    add_output_flag(parser)
    _add_sign_flags(parser)
    _add_run_flags(parser)

    parser = add_command(commands, "complete", run_complete, "fill the gaps of a tensor file")
    parser.add_argument("file", help="the tensor; cells that are NaN or not listed are gaps")
    add_output(parser, holds="tensor", help="write every cell here, as an array or a table")
    add_output(parser, "--model", holds="model")
    parser.add_argument("--rank", type=int, metavar="R", help="the highest rank to try")
    _add_run_flags(parser)
    parser.set_defaults(missing=True)

    purpose = "fit CP at several ranks, and suggest one"
    parser = add_command(commands, "select-rank", run_select_rank, purpose)
    parser.add_argument(
        "--ranks", type=_ranks, metavar="A-B", help="such as 1-10, the default, or 2,4,8"
    )
    parser.add_argument("--model", choices=("cp", "parafac2"), default="cp", dest="kind")
    parser.add_argument(
        "--samples",
        type=lambda text: names_or_numbers(text)[0],
        metavar="MODE",
        help="compare fits to halves of this mode's slices",
    )
    parser.add_argument("--restarts", type=int, default=5, metavar="N", help="fits of each rank")
    parser.add_argument(
        "--held-out", type=float, default=0.1, metavar="SHARE", help="of the cells, for scoring"
    )
    add_output(parser, holds="study")
    add_output(parser, "--best", holds="model", help="save the best model to this .npz file")
    add_output(parser, "--plot", holds="figure", help="draw the study to a .png, .svg or .pdf")
    _add_cp_problem_flags(parser)
    _add_sweep_flags(parser, init="the model that has the fixed factors")
    _add_run_flags(parser, saved="the finished fits")


def _add_sign_flags(parser: argparse.ArgumentParser) -> None:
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


def _add_loss_flags(parser: argparse.ArgumentParser, losses: str) -> None:
    parser.add_argument("--loss", type=_loss, default="squares", metavar="NAME", help=losses)
    parser.add_argument(
        "--ridge", type=float, help="shrink the model; with --missing it is chosen by default"
    )


def _loss(text: str) -> Loss:
    name, *pairs = text.split(":")
    try:
        options = {
            key: names_or_numbers(value)[0] if key == "mode" else float(value)
            for key, _, value in (pair.partition("=") for pair in pairs)
        }
        return type(as_loss(name))(**options)
    except (TypeError, ValueError) as error:
        raise argparse.ArgumentTypeError(f"{text}: {error}") from None


def _add_cp_problem_flags(parser: argparse.ArgumentParser) -> None:
    _add_loss_flags(parser, f"{', '.join(LOSS_NAMES)}; options follow, as in huber:mode=sample")
    _add_sign_flags(parser)
    parser.add_argument("--l1", type=float, default=0.0, help="set small entries to zero")
    add_modes_flag(parser, "--fixed", "keep these factors as in --init")
    parser.add_argument(
        "--constraint",
        action=_AddConstraint,
        dest="constraints",
        metavar="MODE=NAME",
        help="smooth, unimodal, monotone, simplex, orthogonal, nonnegative, or bounds:LOW:HIGH; "
        "it may be repeated",
    )


class _AddConstraint(argparse.Action):
    def __call__(self, parser: Any, arguments: Any, text: Any, flag: Any = None) -> None:
        mode, _, name = text.rpartition("=")
        name, *limits = name.split(":")
        try:
            if not mode or (limits and name != "bounds"):
                raise ValueError("expected MODE=NAME, such as time=smooth or 0=bounds:0:1")
            found = Bounds(*map(float, limits[:2])) if limits else as_constraint(name)
        except ValueError as error:
            raise argparse.ArgumentError(self, f"{text}: {error}") from None
        arguments.constraints = arguments.constraints or {}
        arguments.constraints.setdefault(names_or_numbers(mode)[0], []).append(found)


def _add_fit_flags(parser: argparse.ArgumentParser, methods: Registry, has_factors: bool) -> None:
    parser.add_argument("--method", choices=methods.entries, default="auto")
    _add_sweep_flags(parser, init="continue from a saved model")
    if has_factors:
        add_output(parser, "--factors", holds="factors", help="write each factor as a CSV file")
    _add_run_flags(parser)


def _add_sweep_flags(parser: argparse.ArgumentParser, init: str) -> None:
    parser.add_argument("file", help="the tensor")
    parser.add_argument("--init", metavar="MODEL", help=init)
    parser.add_argument("--max-sweeps", type=int, metavar="N")
    parser.add_argument("--tol", type=float, help="the threshold at which sweeps stop")


def _add_run_flags(parser: argparse.ArgumentParser, saved: str = "the state") -> None:
    add = parser.add_argument
    add("--seed", type=int, metavar="N")
    add("--quiet", action="store_false", default=None, dest="progress", help="show no progress")
    add("--checkpoint", metavar="FILE", help=f"save {saved} here, and resume from it")
    add("--mpi", action="store_true", help="share the work among mpiexec's ranks")
    add_input_flags(parser)


def _options(arguments: argparse.Namespace, *own: str) -> dict[str, Any]:
    options = keywords(arguments, *own, "seed", "threads", "progress", "checkpoint")
    return options | {"comm": communicator(arguments)}


def _sweep_inputs(
    arguments: argparse.Namespace, kind: type[Model], *own: str
) -> tuple[Any, dict[str, Any], bool]:
    """The tensor, the keywords of the call, and whether this process is the one that writes."""
    options = _options(arguments, *own, "max_sweeps", "tol")
    with together(options["comm"]) as processes:
        options["init"] = None if arguments.init is None else load_as(arguments.init, kind)
    tensor = read_input(arguments, arguments.file, arguments.shape).tensor
    return tensor, options, processes.number == 0


def run_fit(
    fit: Callable[..., Model], kind: type[Model], own: Sequence[str], arguments: argparse.Namespace
) -> None:
    if all(getattr(arguments, goal, None) is None for goal in ("rank", "rel_error", "init")):
        raise ValueError(
            "give --rank" + ", or --rel-error for the accuracy to reach" * ("rel_error" in own)
        )
    tensor, options, is_first = _sweep_inputs(arguments, kind, *own, "method")
    with result_on_first_rank():
        model = fit(tensor, one_or_many(arguments.rank), **options)
    if not is_first:
        return
    facts = save_and_describe(model, arguments, tensor)
    if isinstance(model, FactorModel) and arguments.factors is not None:
        model.save_factors(arguments.factors, overwrite=arguments.force)
    print_facts(facts, arguments.json)


def run_parafac2(arguments: argparse.Namespace) -> None:
    from .._decompose.fit_parafac2 import parafac2

    options = _options(arguments, "nonnegative", "restarts")
    if options.pop("comm") is not None:
        raise ValueError("PARAFAC2 runs in one process, so it takes no --mpi")
    slices = {path: read_input(arguments, path, arguments.shape).tensor for path in arguments.files}
    data = slices if len(slices) > 1 else slices.popitem()[1]
    model = parafac2(data, arguments.rank, **options)
    print_facts(save_and_describe(model, arguments), arguments.json)


def _ranks(text: str) -> list[int]:
    ranks = list[int]()
    for part in text.split(","):
        if not (ends := re.fullmatch(r"\s*(\d+)(?:-(\d+))?\s*", part)):
            raise argparse.ArgumentTypeError(f"expected ranks such as 1-10 or 2,4,8, not {text!r}")
        ranks += range(int(ends[1]), int(ends[2] or ends[1]) + 1)
    if not ranks:
        raise argparse.ArgumentTypeError(f"the range {text} is empty")
    return ranks


def run_select_rank(arguments: argparse.Namespace) -> None:
    tensor, options, is_first = _sweep_inputs(
        arguments, CP, *_CP_PROBLEM, "samples", "restarts", "held_out"
    )
    study = select_rank(tensor, arguments.ranks, model=arguments.kind, **options)
    if not is_first:
        return
    if arguments.output is not None:
        study.save(arguments.output, overwrite=arguments.force)
    if arguments.best is not None:
        study.best.save(arguments.best, overwrite=arguments.force)
    print_study(study, arguments.json)
    if arguments.plot is not None:
        write_figure(draw_study(study.table, study.rank, study.reason, False), arguments.plot)


# These get the filled array. The others get a list of the cells.
_BARE_ARRAYS = "npy", "npz", "mat", "raw"
_WITH_ANY_BASE = None, "frostt", "sptensor", "csv", "tsv", "parquet"


def run_complete(arguments: argparse.Namespace) -> None:
    output, options = arguments.output, _options(arguments, "rank")
    reading = read_input(arguments, arguments.file, arguments.shape)
    x = reading.tensor
    with together(options["comm"]) as processes:
        if output is not None and x is not None:
            if processes.number == 0:
                check_writing(output, x, format_for(output, None), arguments.force)
            each = 32 if name_of(output).format in _BARE_ARRAYS else 64 + 40 * x.ndim
            remedy = "save the model with --model instead, and take the cells that you need from it"
            require_memory(math.prod(x.shape) * each, "the filled tensor", remedy)
        shares = processes.collect(None if output is None else x)
    model = complete(x, **options)
    if processes.number > 0:
        return
    if arguments.model is not None:
        model.save(arguments.model, overwrite=arguments.force)
    facts = model_facts(model)
    if output is not None:
        x = joined([share for share in shares if share is not None])
        array = x.to_dense()
        is_gap, array = np.isnan(array), model.fill(array)
        kind = name_of(output).format
        base = reading.index_base if kind in _WITH_ANY_BASE else None
        filled: Any = in_memory(array, labelling_in(x))
        if kind not in _BARE_ARRAYS:  # the observations as they were, repeats included, come first
            coords, values = np.c_[x.coords, np.argwhere(is_gap).T], np.r_[x.values, array[is_gap]]
            filled = relabelled(Observed(coords, values, x.shape), labelling_in(x))
        write(output, filled, index_base=base, overwrite=arguments.force, threads=arguments.threads)
        facts["filled_cells"] = int(np.count_nonzero(is_gap))
    print_facts(facts, arguments.json)
