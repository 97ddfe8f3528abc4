"""`ts.select_rank`: checks the arguments, runs the fits and fills in the table."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from .._base.checks import check_choice, check_int, check_mode, check_real, noting_warnings, warn
from .._base.pickling import public
from .._base.types import Array, Path
from .._data.foreign import labelling_of
from .._data.labels.labelling import Labelling, relabelled
from .._data.lining_up import is_standardized, lined_up
from .._data.observed import Observed, joined
from .._data.sparse_tensor import SparseTensor
from .._decompose.fit_cp import cp
from .._decompose.predicting import check_standardized, in_data_units
from .._models.base import archive_of
from .._models.cp.model import CP
from .._models.report import warn_again
from .._problem.regularizers import Modes, Regularizers, Strengths
from .._runtime.checkpoint import Checkpoint, digest
from .._runtime.processes import Processes, together
from .._runtime.random import Random, Seed, resolve_seed
from .._runtime.steps import Monitor, ProgressOption
from .._runtime.threads import using_threads
from .._sources.adapt import Prepared, as_held, as_listed
from .._sources.distributed.shards import ArrayShard, united
from ..losses import Loss, Poisson, Squares
from ..losses._loss import as_loss, is_built_in
from .held_out import Fold, folds_of
from .pilot import Findings, Pilot, inspected, without
from .rank_rule import Evidence, suggest
from .study import Study
from .study_fits import SMALL_NUMBERS, Halves, Ledger, Outcome, StudyFits, in_memory, model_in

_DEFAULT_RANKS = range(1, 11)


@public
def select_rank(
    x: Any,
    ranks: Iterable[int] | None = None,
    *,
    model: str = "cp",
    samples: int | str | None = None,
    restarts: int = 5,
    held_out: float = 0.1,
    nonnegative: bool | Modes = False,
    ridge: float | None = None,
    l1: Strengths = 0.0,
    fixed: Modes | None = None,
    constraints: Mapping[Any, Any] | None = None,
    loss: str | Loss = "squares",
    method: object = "auto",
    init: CP | None = None,
    max_sweeps: int | None = None,
    tol: float | None = None,
    seed: Seed = None,
    threads: int | None = None,
    progress: ProgressOption = None,
    comm: Any = None,
    checkpoint: Path | None = None,
) -> Study:
    """Fit CP models of several ranks, and suggest one.

    Each rank is fitted `restarts` times to all the data, which gives its error, the agreement
    between restarts and its core consistency. It is also fitted with some cells held out, zeros
    included, and scored on those; a small tensor gets up to five such folds. The suggestion is the
    lowest rank that predicts as well as any, unless its last components are unstable. With
    `samples`, fits to halves of the samples say which are stable, and real data decides more often.

    Under squares, a first fit looks for a few gross cells or samples, by default in the first mode.
    Those are gaps in every model, and a warning names them. If that fit's residuals are smooth
    along a mode, whole fibres are held out.

    Cost: For each rank, `restarts` calls of `ts.cp`, and one or two for each fold. A fold that ends
    in a poor optimum gets up to five. The folds of a dense tensor have gaps, so their sweeps take
    O(rank²) for each cell and mode. `samples` adds ten fits of half the data.

    Args:
        x: Anything that `ts.cp` takes, but for a stream that can be read only once.
        ranks: The ranks to try. By default they are 1 to 10. Those that have more parameters than
            there are observations to fit are left out, with a warning.
        model: "cp", or "parafac2" for slices as `ts.parafac2` takes them. That study holds out rows
            of the slices, and of the fits' options takes `nonnegative`, `max_sweeps` and `tol`.
        samples: The mode whose slices are independent samples, by number or name. The table gains
            `split_half`, at the ranks that are below the number of samples in a half.
        restarts: How many fits of each rank to make.
        held_out: The share of the cells, or of the observations, to hold out.
        nonnegative: True keeps every factor non-negative, and a list of modes keeps theirs so.
        ridge: A penalty that shrinks the terms, as for `ts.cp`. For an `Observed`, None chooses it
            once for each rank.
        l1: A penalty that sets small entries to zero, as for `ts.cp`.
        fixed: Modes whose factors stay as in `init`.
        constraints: For some modes, their constraints, as for `ts.cp`.
        loss: As for `ts.cp`. The held-out cells are scored by it. A threshold or a dispersion that
            is not given comes from one fit of the highest rank, and serves them all.
        method: A method of `ts.cp`. Folds that have gaps are always fitted by the default one.
        init: The start of each rank's first fit, and the source of the `fixed` factors.
        max_sweeps: The most sweeps that each fit makes after its start.
        tol: The threshold at which each fit's sweeps stop, as for `ts.cp`.
        seed: An int, a NumPy Generator or None. `study.seed` repeats the study.
        threads: Small fits run side by side on them, with the same results for any number.
        progress: As for `ts.cp`. A function is called after each fit, with the stage "fit".
        comm: An mpi4py communicator, whose processes share the fits. Every process may pass the
            whole tensor. Otherwise each passes its share, or None, and is sent the rest.
        checkpoint: A file in which the finished fits are saved. The same call resumes from it, on
            any number of processes.

    Returns:
        A `Study`, with the suggested `rank`, the `reason`, the `best` model and the `table`.

    Example:
        >>> rng = np.random.default_rng(0)
        >>> x = ts.CP(None, [rng.standard_normal((12, 2)) for _ in range(3)]).to_dense()
        >>> ts.select_rank(x + 0.1 * rng.standard_normal(x.shape), range(1, 5), seed=0).rank
        2
    """
    asked = {"nonnegative": nonnegative, "ridge": ridge, "l1": l1, "fixed": fixed}
    asked["constraints"] = constraints
    limits: dict[str, Any] = {"max_sweeps": max_sweeps, "tol": tol}
    options: dict[str, Any] = asked | {"loss": loss, "method": method} | limits
    with together(comm, threads) as processes:
        wanted, restarts = _checked_ranks(ranks), check_int(restarts, "restarts", least=1)
        if not 0 < check_real(held_out, "held_out") <= 0.5:
            raise ValueError(f"held_out must be above 0 and at most 0.5, not {held_out}")
        if check_choice(model, "model", ("cp", "parafac2")) == "parafac2":
            from .parafac2_study import study_parafac2

            is_plain = as_loss(loss).name == "squares" and method == "auto"
            unused = samples, ridge, init, comm, checkpoint
            if not is_plain or l1 or fixed or constraints or any(o is not None for o in unused):
                raise ValueError(
                    "of the fits' options, PARAFAC2 takes nonnegative, max_sweeps and tol"
                )
            limits |= {"nonnegative": nonnegative, "threads": threads}
            return study_parafac2(x, wanted, restarts, held_out, resolve_seed(seed), **limits)
        if init is not None and not isinstance(init, CP):
            raise TypeError(f"init must be a CP model, not {type(init).__name__}")
        options["loss"] = loss = as_loss(loss)
        own = {"the ranks": wanted, "restarts": restarts, "held_out": held_out, "samples": samples}
        settings = {name: str(value) for name, value in (options | own).items()}
        settings["init"] = str(init and digest(archive_of(init).arrays.values()))
        is_fixed = isinstance(seed, int | np.integer)
        processes.require_same(settings | {"seed": seed if is_fixed else None})
        saved = Checkpoint(checkpoint, processes)
        number = processes.broadcast(resolve_seed(seed))
        number = number if is_fixed else int(saved.settings.get("seed", number))

        if (standardized := x if is_standardized(x) else None) is not None:
            check_standardized(CP, loss, comm)
            x = x.tensor
        x = _on_every_process(x, processes)
        x = x if init is None else lined_up(x, init)
        if type(loss) is not Squares:
            x = as_listed(x) if type(loss) is Poisson else as_held(x)
        data = Prepared(x)
        source, random = data.source(), Random(number)
        regularizers = Regularizers.parse(
            source.shape, source.labelling.mode_names, **asked, has_init=init is not None
        )
        if not source.can_reread:
            raise ValueError(
                "a study needs many passes, but this stream can be read only once; "
                "give Stream a function that returns the blocks"
            )
        if source.energy == 0:
            raise ValueError("the tensor is all zeros, so there is no rank to choose")
        labelling, has_gaps = source.labelling, isinstance(data.tensor, Observed)
        order = len(source.shape)
        mode = None if samples is None else check_mode(samples, order, labelling.mode_names)
        if mode in regularizers.fixed_modes:
            raise ValueError("the factor of the samples cannot be fixed, since they are split")
        count = data.tensor.nnz if has_gaps else math.prod(source.extents)
        # A term has a parameter for each free slice, but only one scale.
        each = max(sum(source.extents[mode] - 1 for mode in regularizers.free_modes) + 1, 1)
        tried = _determined(wanted, ranks is None, count, each, 1 - held_out)
        if saved.is_on:
            facts = {"the shape": str(source.shape), "the data": source.fingerprint()}
            saved.claim({"the model": "Study", **settings, "seed": str(number), **facts})
        if loss.estimated(*np.ones((3, 1))) is not loss:  # the fits compare only under one loss
            with noting_warnings():
                pilot = cp(data, tried[-1], init=init, seed=number, progress=False, **options)
            options["loss"] = loss = pilot.loss
            vars(loss).update(processes.broadcast(vars(loss)))
        found, is_large = Findings(), source.cost.numbers > SMALL_NUMBERS
        if type(loss) is Squares and init is None:
            with using_threads(None if is_large else 1), noting_warnings():
                data, found = _screened(data, tried[-1], options, mode, number, processes)
            source = data.source()
        if note := found.left_out(labelling, mode):
            warn(f"{note} Correct them in the data, or fit with loss='huber'")
            options |= {"method": "auto", "ridge": ridge if has_gaps else ridge or 0.0}
        folds = folds_of(data.tensor, source, held_out, random.named("folds"), loss, found.smooth)
        data.is_shared, halves = is_large or not data.is_in_memory, None
        if mode is not None:
            given = in_memory(data), mode, source.slices(mode), labelling.mode_names
            halves = Halves(*given, random.named("halves"))
        shown = progress if processes.number == 0 or callable(progress) else False
        with Monitor(shown) as monitor:
            ledger = Ledger(saved, processes, monitor, is_small=not data.is_shared)
            options["init"], modes = init, regularizers.fixed_modes
            fits = StudyFits(data, folds, restarts, options, modes, random, ledger, halves)
            try:
                summaries = fits.summaries(tried)
            finally:
                ledger.close()
        study = _study(tried, summaries, folds, loss, has_gaps, halves, each / count, number)
        study.reason = f"{study.reason} {note}".rstrip()
        if standardized is not None:
            study.models = {r: in_data_units(m, standardized) for r, m in study.models.items()}
        return study


def _screened(
    data: Prepared,
    rank: int,
    options: Mapping[str, Any],
    samples: int | None,
    seed: int,
    processes: Processes,
) -> tuple[Prepared, Findings]:
    """The data without its gross outliers. One of them can hide another, or smooth noise."""
    known, labelling = Findings(), data.source().labelling
    if not isinstance(data.tensor, np.ndarray | Observed):
        return data, known
    if math.prod(data.tensor.shape) > min(Pilot.most_cells, 20 * data.source().cost.numbers):
        return data, known
    ridge = options["ridge"] if isinstance(data.tensor, Observed) else options["ridge"] or 0.0
    options = {**options, "ridge": ridge, "method": "auto"}
    for _ in range(3):
        x, pilot = data.tensor, cp(data, rank, seed=seed, progress=False, **options)
        cells = x.to_dense() if isinstance(x, Observed) else x
        found = processes.broadcast(inspected(cells, pilot, samples))
        known = Findings(known.cells + found.cells, known.samples + found.samples, found.smooth)
        if not (found.cells or found.samples):
            break
        data = Prepared(without(x, found, samples, labelling))
    return data, known


def _checked_ranks(ranks: Any) -> list[int]:
    if ranks is None:
        return list(_DEFAULT_RANKS)
    if not np.iterable(ranks) or isinstance(ranks, str):
        raise TypeError(f"ranks must list the ranks to try, as range(1, 11) does, not {ranks!r}")
    if not (checked := sorted({check_int(rank, "a rank", least=1) for rank in ranks})):
        raise ValueError(f"ranks is empty: {ranks!r} has no rank to try")
    return checked


def _determined(
    ranks: list[int], is_default: bool, count: int, each: int, share: float
) -> list[int]:
    most = (count * round(share * 1000) // 1000 - 1) // each
    if ranks[-1] > most:
        first = next(rank for rank in ranks if rank > most)
        message = (
            f"{count} observations, less those held out, cannot determine rank {first} or above, "
            f"since each component has {each} parameters"
        )
        if first == ranks[0]:
            raise ValueError(message + (f"; try ranks up to {most}" if most > 0 else ""))
        if not is_default:
            warn(f"{message}; those ranks are left out")
    return [rank for rank in ranks if rank <= most]


def _study(
    ranks: list[int],
    summaries: Sequence[Outcome],
    folds: Sequence[Fold],
    loss: Loss,
    has_gaps: bool,
    halves: Halves | None,
    freedom: float,
    seed: int,
) -> Study:
    found: Mapping[str, Array] = {
        key: np.array([summary[key] for summary in summaries])
        for key in summaries[0].keys() - {"model", "notes"}
    }
    models = dict(zip(ranks, map(model_in, summaries), strict=True))
    if not is_built_in(loss):  # whose code the outcomes do not hold
        models = {rank: model.with_loss(loss) for rank, model in models.items()}
    is_squares = type(loss) is Squares
    deciding = "squares" if is_squares else "deviance"
    of_mean = np.sum([getattr(f.losses_of_mean(loss), deciding) for f in folds], axis=0)
    tests = found["agreement"], found["consistency"], freedom if is_squares else 0.0
    evidence = Evidence(np.array(ranks), found["loss"], found[deciding], of_mean, *tests)
    split_half = found["halves"] if halves else None
    evidence = evidence._replace(halves=split_half, has_dead_terms=found["has_dead_terms"])
    rank, reason = suggest(evidence)

    energy = sum(fold.energy for fold in folds) or math.nan
    columns: dict[str, Any] = {
        "rank": ranks,
        "error": [model.report and model.report.error for model in models.values()],
        "held_out_error": np.sqrt(found["squares"].sum(axis=1) / energy),
    }
    if type(loss) is Poisson:
        columns["log_likelihood"] = -found["loss"]
    if not is_squares:
        columns["held_out_deviance"] = found["deviance"].sum(axis=1) / (of_mean.sum() or math.nan)
    columns |= {"agreement": found["agreement"], "core_consistency": found["consistency"]}
    if halves:
        columns["split_half"] = split_half
    if has_gaps:
        columns["ridge"] = found["ridge"]
    if rank is not None:  # fits of too high a rank are meant to go wrong, so only these matter
        for message, kind in summaries[ranks.index(rank)]["notes"]:
            warn_again(message, kind)
    dtype = [(name, int if name == "rank" else float) for name in columns]
    table = np.array(list(zip(*columns.values(), strict=True)), dtype)
    return Study(rank, reason, models, table, seed)


def _on_every_process(x: Any, processes: Processes) -> Any:
    """From the same tensor on every process, from one that has it, or from shares of it."""
    if not processes.is_mpi:
        return x
    x = x.whole if isinstance(x, ArrayShard) else x
    data = None if x is None else Prepared(x)
    marks = processes.gather(data and (data.source().shape, data.source().fingerprint()))
    if not any(marks):
        raise ValueError("every rank passed None, so the tensor has no shape")
    if len(set(marks)) == 1:
        return x
    tensor = data and data.tensor
    if not isinstance(tensor, SparseTensor | Observed | np.ndarray | None):
        raise TypeError("a study cannot send a stream between ranks; give every rank the same one")
    if sum(map(bool, marks)) == 1:  # as it was given, since an array's NumPy form has no labels
        return next(given for given in processes.gather(x) if given is not None)
    is_array = isinstance(tensor, np.ndarray)
    tensor, shape, labelling = united(tensor, labelling_of(x) or Labelling(), processes, is_array)
    shards: Any = [shard for shard in processes.gather(tensor) if shard is not None]
    if any(type(shard) is not type(shards[0]) for shard in shards):
        raise TypeError("the shards of a study must be of one kind")
    if isinstance(shards[0], Observed):
        return relabelled(joined(shards), labelling)
    coords, values = (np.hstack([getattr(s, n) for s in shards]) for n in ("coords", "values"))
    return relabelled(type(shards[0])(coords, values, shape), labelling)
