"""`ts.tucker`: checks the arguments, runs a method and writes the report."""

import dataclasses
from collections.abc import Sequence
from typing import Any

from .._base.checks import MAX_AXES, MAX_SIDE, check_modes
from .._base.memory import require_memory
from .._base.ranks import given_ranks, larger_ranks, mapped_ranks, with_ranks
from .._base.types import Path, Ranks
from .._data.stream import is_read_once, with_blocks
from .._models.accuracy import warn_if_missed
from .._models.tucker.algebra import TuckerFactors, canonical, number_count
from .._models.tucker.error import restricted
from .._models.tucker.model import Tucker
from .._models.tucker.ranks import attainable, clip_ranks, first_ranks, parse_ranks
from .._numerics.linalg import compressed, multi_product, ranks_of
from .._problem.call import Choice
from .._problem.regularizers import check_penalty
from .._problem.tucker import Job
from .._runtime.progress import ProgressOption
from .._runtime.random import Seed
from .._sources.distributed.division import local_extents
from .._sources.memory.observed import Observations
from .._sources.protocol import Source
from .._strategies.tucker.registry import TUCKER
from .._strategies.tucker.ridge import with_ridge
from .._strategies.tucker.sizes import working_bytes
from .driver import Keywords, calling, with_report
from .faces import robust_modes
from .finish_tucker import finished_model, zero_model
from .grow_tucker import grow


def tucker(
    x: Any,
    rank: int | Sequence[int | None] | None = None,
    *,
    rel_error: float | None = None,
    modes: Sequence[int | str] | None = None,
    ridge: float | None = None,
    method: object = "auto",
    init: Tucker | None = None,
    max_sweeps: int | None = None,
    tol: float | None = None,
    seed: Seed = None,
    threads: int | None = None,
    progress: ProgressOption = None,
    comm: Any = None,
    checkpoint: Path | None = None,
) -> Tucker:
    """Fit a Tucker model. Entries that a sparse tensor does not store count as zeros.

    The default method starts from the range finder of Ma and Solomonik ("Fast and Accurate
    Randomized Algorithms for Low-Rank Tensor Decompositions") at a wider rank, truncates, and ends
    with exact sweeps. The result is close to a local optimum. An `Observed` is fitted on its
    observations alone, by alternating least squares, and the error is over those. A stream
    that can be read only once is fitted as by `IncrementalTucker` if its blocks are dense slabs in
    order, and otherwise by `method="one-pass"`. Either way its error is an estimate.

    Args:
        x: A SparseTensor, an Observed, a NumPy or SciPy array, a Stream, an .npy file's path, or a
            tensor of Dask, Zarr, h5py, xarray, pydata/sparse, pyttb or PyTorch.
        rank: An int, or one for each compressed mode.
        rel_error: In place of a rank, the relative error to reach. If that cannot be done, an
            AccuracyWarning says why, and the best model found is returned.
        modes: The modes to compress, by number or name. The others keep their length, and their
            factor is None.
        ridge: Adds ridge/2 * (‖G‖² + Σ‖A_n‖²) to half the squared error, for the core and the
            factors of the data divided by its norm. None is 0, except that for an `Observed` it is
            chosen on held-out entries, and the report has `ridge` and `held_out_error`.
        method: A name, or an object from `ts.methods`.
        init: A model to continue from. Its rank and modes are the defaults.
        max_sweeps: The most sweeps to make after the start. Each method has its own default.
        tol: Stop when further sweeps would add less than this share of the explained energy, or of
            the remaining energy if that is less. Each method has its own default.
        seed: An int, a NumPy Generator or None. `model.report.seed` repeats the run.
        threads: By default, what OMP_NUM_THREADS and the CPU affinity allow.
        progress: True or False to show or hide a progress bar, or a function that is given a
            `Progress` after each sweep. By default, long runs show the bar on a terminal.
        comm: An mpi4py communicator. Each rank passes its share, or None, and the tensor is the sum
            of the shares. Every rank gets the same model.
        checkpoint: A file in which the state is saved between sweeps or blocks. The same call
            resumes from it.

    Returns:
        A `Tucker` model, which unpacks as `core, factors`. Its `report` has the true error.

    Cost: A sweep is order + 1 passes over the data, each in time proportional to the non-zeros, and
    three to ten sweeps are usual. A dense array takes about six passes in all. On an `Observed`, a
    pass costs up to the size of the core for each observation.

    Example:
        >>> model = ts.tucker(ts.datasets.flights(), 3, seed=0)
        >>> model.rank
        (3, 3, 3, 3)
    """
    given = Keywords(method, init, max_sweeps, tol, seed, threads, progress, comm, checkpoint)
    takes_slabs = is_read_once(x) and method == "auto" and comm is None and init is None
    # The arguments are checked before a block is read, so against a length that sets no limit.
    checked = with_blocks(x, [side or MAX_SIDE for side in x.shape], []) if takes_slabs else x
    with calling(
        checked, Tucker, TUCKER, given, rank=rank, rel_error=rel_error, modes=modes, ridge=ridge
    ) as (
        call,
        chosen,
    ):
        source, target, faces = call.source, rel_error, None
        if chosen.name == "robust":
            faces, modes = robust_modes(chosen.options.mode, modes, source)
            chosen = chosen._replace(options=dataclasses.replace(chosen.options, mode=faces))
        elif getattr(chosen.options, "bicriteria", False):
            raise ValueError("only CP has a bicriteria search")
        ridge = None if ridge is None else check_penalty(ridge, "ridge")
        if ridge and not isinstance(source, Observations):
            chosen = with_ridge(chosen, target)
        ranks = _resolve_ranks(source, rank, modes, init)
        if takes_slabs:
            from .._strategies.tucker.slabs import from_slabs

            if isinstance(outcome := from_slabs(call, x, ranks, target), Tucker):
                return outcome
            call, source = outcome, outcome.source
        _require_room(source, ranks)
        fit, obstacle = None, None
        if not source.is_known_zero:
            working = attainable(ranks, source.extents)
            job = Job(**vars(call), ranks=working, rel_error=target, ridge=ridge)
            if init is not None:
                job = _continuing(job, init)
            fit, obstacle = (
                (chosen.solve(job), None) if target is None else grow(job, chosen.solve, target)
            )
        if fit is None or source.energy == 0:
            ranks = ranks if target is None else mapped_ranks(ranks, lambda _: 1)
            model, error, history, converged = zero_model(source, ranks, faces), 0.0, [], True
        else:
            # A bicriteria model has higher ranks than were asked for.
            found = larger_ranks(ranks, fit.parts.ranks) if target is None else fit.parts.ranks
            if found != ranks:
                _require_room(source, ranks := found)
            fit = fit._replace(parts=canonical(fit.parts, source.rows))  # frees the old factors
            model, error = finished_model(source, fit, ranks)
            history = fit.history
            converged = fit.converged and (target is None or error <= target)
        obstacle = obstacle or f"what remains is the rounding error of {source.dtype}"
        warn_if_missed(target, error, model.rank, obstacle)
        choice = (fit and fit.choice) or Choice(ridge or 0.0, None)
        if isinstance(source, Observations):
            source.warn_of_empty_slices(range(model.ndim), "zeros")
        return with_report(model, call, chosen.name, error, history, converged, **choice._asdict())


def _resolve_ranks(source: Source, rank: Any, modes: Any, init: Tucker | None) -> Ranks:
    order = len(source.shape)
    if order > MAX_AXES:
        raise ValueError(
            f"a Tucker core must have from 2 to {MAX_AXES} modes, not {order}; use ts.tt"
        )
    chosen = check_modes(modes, order, source.labelling.mode_names)
    if init is not None:
        theirs = tuple(mode for mode, _ in compressed(init.factors))
        if modes is None:
            chosen = theirs
        elif not set(chosen) <= set(theirs):
            raise ValueError(f"init compresses modes {theirs}, but modes is {chosen}")
    if rank is not None:
        return clip_ranks(parse_ranks(rank, source.shape, chosen), source.shape)
    ranks = (
        first_ranks(parse_ranks(1, source.shape, chosen))
        if init is None
        else tuple(r if m in chosen else None for m, r in enumerate(ranks_of(init.factors)))
    )
    return attainable(ranks, source.shape)


def _require_room(source: Source, ranks: Ranks) -> None:
    size = number_count(ranks, source.shape) * source.dtype.itemsize
    size += working_bytes(attainable(ranks, source.extents), local_extents(source))
    remedy = "lower rank" + (", or compress more modes with modes=" if None in ranks else "")
    if any(source.shape[mode] > 2 * source.extents[mode] for mode in given_ranks(ranks)):
        remedy += ", or renumber the indices: a factor has a row even for an empty slice"
    require_memory(size, f"a Tucker model of shape {source.shape} at this rank", remedy)


def _continuing(job: Job, init: Tucker) -> Job:
    source, ranks = job.source, job.ranks
    theirs = ranks_of(init.factors)
    lower = attainable(with_ranks(theirs, given_ranks(ranks)), init.rank)
    if lower != theirs:
        init = init.truncate(lower)
    core, factors = restricted(init.core, init.factors, source)
    pairs = list(zip(factors, ranks, strict=True))
    if isinstance(source, Observations):
        core = multi_product(core, [factor if rank is None else None for factor, rank in pairs])
        parts = TuckerFactors(
            core * source.scale, [None if rank is None else f for f, rank in pairs]
        )
        return dataclasses.replace(job, init_parts=parts)
    bases = [
        None if factor is None or rank is None else source.rows(mode).qr(factor)[0]
        for mode, (factor, rank) in enumerate(pairs)
    ]
    return dataclasses.replace(job, init=bases)
