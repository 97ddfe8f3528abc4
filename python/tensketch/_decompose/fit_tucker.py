"""`ts.tucker`, and what a Tucker model adds to the driver."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .._base.checks import MAX_AXES, MAX_SIDE, check_flag, check_mode, check_modes
from .._base.memory import require_memory
from .._base.ranks import core_shape, given_ranks, larger_ranks, mapped_ranks, with_ranks
from .._base.types import Array, Path, Ranks
from .._data.stream import Stream, is_read_once, with_blocks
from .._models.error import DIRECT_BELOW
from .._models.report import warn_if_sketch_was_small
from .._models.tucker.algebra import (
    TuckerFactors,
    attainable,
    canonical,
    clip_ranks,
    first_ranks,
    number_count,
    parse_ranks,
    ranks_within,
    truncated,
)
from .._models.tucker.error import (
    relative_error,
    restricted,
    trimmed_by_estimate,
    trimmed_projection,
)
from .._models.tucker.model import Origin, Tucker, at_true_scale, tucker_of
from .._numerics.linalg import (
    cast,
    complete_basis,
    compressed,
    energy,
    fibres,
    multi_product,
    principal_axes,
    ranks_of,
)
from .._numerics.rows import with_empty_slices
from .._problem.call import Call, Choice
from .._problem.regularizers import check_penalty
from .._problem.tucker import Job, TuckerFit, working_bytes
from .._runtime.processes import Processes
from .._runtime.random import Seed
from .._runtime.steps import ProgressOption, count_work, step
from .._sources.distributed.division import local_extents
from .._sources.memory.observed import Observations
from .._sources.memory.observed_rows import tucker_error
from .._sources.protocol import Source
from .._strategies.registry import Method
from .._strategies.tucker.auto import TUCKER
from ..losses import Loss, Squares
from ..losses._loss import as_loss
from .driver import Keywords, Outcome, decompose
from .growth import GrowingTask
from .predicting import for_prediction


def tucker(
    x: Any,
    rank: int | Sequence[int | None] | None = None,
    *,
    rel_error: float | None = None,
    modes: Sequence[int | str] | None = None,
    nonnegative: bool = False,
    ridge: float | None = None,
    loss: str | Loss = "squares",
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
        nonnegative: Whether to keep the core and the factors non-negative. The factors then have
            columns of unit length that are not orthogonal.
        ridge: Adds ridge/2 * (‖G‖² + Σ‖A_n‖²) to half the squared error, for the core and the
            factors of the data divided by its norm. None is 0, except that for an `Observed` it is
            chosen on held-out entries, and the report has `ridge` and `held_out_error`.
        loss: "squares"; or "huber" or a `ts.losses.Huber`, for data with spikes or spoilt slices.
            That takes a rank and the default method, and gathers a stream's non-zeros in memory.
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
    check_flag(nonnegative, "nonnegative")
    own: dict[str, Any] = {"rank": rank, "rel_error": rel_error, "modes": modes, "ridge": ridge}
    if type(loss := as_loss(loss)) is Squares and not nonnegative:
        takes_slabs = is_read_once(x) and method == "auto" and comm is None and init is None
        return decompose(x, TuckerTask(own, init, x if takes_slabs else None), given)
    from .tucker_tasks import HuberTask, NonnegativeTask

    if nonnegative and type(loss) is not Squares:
        raise ValueError(f"non-negative Tucker is fitted by least squares, and not by {loss!r}")
    return decompose(
        x, NonnegativeTask(own, init) if nonnegative else HuberTask(own, init, loss), given
    )


class TuckerTask(GrowingTask[Job, Tucker]):
    kind, methods = Tucker, TUCKER

    def __init__(
        self, arguments: Mapping[str, Any], init: Any, slabs: Stream | None = None
    ) -> None:
        """`slabs` is the data, if it is a stream whose blocks may be fitted as they come."""
        self.arguments, self._init, self._slabs = arguments, init, slabs
        self._faces: int | None = None  # the mode of a robust fit's faces

    def prepared(self, x: Any, processes: Processes) -> Any:
        # The arguments are checked before a slab is read, so against a length that sets no limit.
        if self._slabs is None:
            return x
        return with_blocks(x, [side or MAX_SIDE for side in x.shape], [])

    def pose(self, call: Call, method: Method) -> Job:
        rank, target, modes, ridge, *_ = self.arguments.values()
        if method.name == "robust":
            self._faces, modes = _robust_modes(method.options.mode, modes, call.source)
        elif getattr(method.options, "bicriteria", False):
            raise ValueError("only CP has a bicriteria search")
        ridge = None if ridge is None else check_penalty(ridge, "ridge")
        if ridge and method.name not in ("auto", "hooi"):
            raise ValueError(
                f"method {method.name!r} cannot honour ridge; use method='auto' or 'hooi', "
                "on data that can be read more than once"
            )
        if ridge and target is not None:
            raise ValueError(
                "a ridge trades error for a smaller model, so give a rank, not rel_error"
            )
        self._ranks = ranks = _resolve_ranks(call.source, rank, modes, self._init)
        if self._slabs is not None:
            from .._strategies.tucker.streaming import from_slabs

            with step("slabs"):
                found = from_slabs(call, self._slabs, ranks, target)
                count_work(passes=int(isinstance(found, Tucker)))  # else the sketch reads on
            if isinstance(found, Tucker):
                report = found.report
                assert report is not None
                facts = {"method": report.method, "error_is_estimate": True}
                self.fitted = Outcome(found, report.error, (), report.converged, facts)
                return Job(**vars(call), ranks=ranks)
            call = found
        _require_room(call.source, ranks)
        job = Job(**vars(call), ranks=ranks, rel_error=target, ridge=ridge)
        if call.source.is_known_zero:
            return job
        job = job.but(ranks=attainable(ranks, call.source.extents))
        return job if self._init is None else _continuing(job, self._init)

    def solve(self, job: Job, method: Method) -> TuckerFit:
        if self._faces is not None:
            method = method._replace(options=dataclasses.replace(method.options, mode=self._faces))
        return super().solve(job, method)

    def trimmed(self, job: Job, fit: TuckerFit, rel_error: float) -> tuple[TuckerFit, float]:
        source, parts = job.source, fit.model
        if source.error_sketch is not None:
            parts = trimmed_by_estimate(parts, source.error_sketch, rel_error)
            return fit._replace(model=parts), source.error_sketch.error(*parts)
        error = relative_error(source, parts, parts.core if fit.is_projection else None)
        if fit.is_projection:
            parts = trimmed_projection(parts, source, error, rel_error)
        elif error < rel_error:  # here the errors may add up, and not just their squares
            loss = (rel_error - error) ** 2 * source.energy
            parts = truncated(parts, ranks_within(parts, loss, source.extents))
        return fit._replace(model=parts), error

    def widened(self, job: Job, fit: TuckerFit, error: float) -> Job:
        """Double the modes whose last column is still of use, or all if none is."""
        parts, extents, given = fit.model, job.source.extents, given_ranks(fit.model.ranks)
        least = 1e-3 * error**2 * job.source.energy
        useful = [
            m for m in given if principal_axes(fibres(parts.core, m))[1][-1] > least / extents[m]
        ]
        for modes in (useful, list(given)):
            doubled = with_ranks(parts.ranks, {mode: 2 * given[mode] for mode in modes})
            if (ranks := attainable(doubled, extents)) != parts.ranks:
                break
        return job.but(ranks=ranks, init=parts.factors)

    def sizes(self, job: Job) -> tuple[int, int]:
        extents = job.source.extents
        return number_count(job.ranks, extents), working_bytes(job.ranks, extents)

    def finish(self, job: Job, fit: TuckerFit) -> Outcome[Tucker]:
        source, ranks = job.source, fit.model.ranks
        if job.rel_error is None:  # a bicriteria model has higher ranks than were asked for
            ranks = larger_ranks(self._ranks, ranks)
        if ranks != self._ranks:
            _require_room(source, ranks)
        fit = fit._replace(  # frees the old factors
            model=canonical(fit.model, source.rows, is_nearly=fit.is_from_svd)
        )
        model, error = _finished_model(source, fit, ranks)
        if isinstance(source, Observations):
            model = for_prediction(model, source, fit.choice)
        converged = self.meets_goal(job, error, model.rank) and fit.converged
        return Outcome(model, error, fit.history, converged, self._facts(job, fit.choice))

    def of_zeros(self, job: Job) -> Outcome[Tucker]:
        ranks = self._ranks if job.rel_error is None else mapped_ranks(self._ranks, lambda _: 1)
        shape, dtype = job.source.shape, job.source.dtype
        factors = [
            None if r is None else np.eye(shape[m], r, dtype=dtype) for m, r in enumerate(ranks)
        ]
        parts = TuckerFactors(np.zeros(core_shape(ranks, shape), dtype), factors)
        faces = None if self._faces is None else np.zeros(shape[self._faces])
        return Outcome(tucker_of(parts, Origin(0.0, True), faces), 0.0, facts=self._facts(job))

    def _facts(self, job: Job, choice: Choice | None = None) -> dict[str, Any]:
        loss = "squares" if self._faces is None else "sum-of-norms"
        return {"loss": loss, **(choice or Choice(job.ridge or 0.0, None)).facts}


def _robust_modes(asked: int | str | None, modes: Any, data: Source) -> tuple[int, tuple[int, ...]]:
    """The mode of the faces, and those to compress. It is never among them."""
    order, names = len(data.shape), data.labelling.mode_names
    chosen = check_modes(modes, order, names)
    if asked is not None:
        faces = check_mode(asked, order, names)
    else:
        faces = max(set(range(order)) - set(chosen), default=order - 1)
    if modes is not None and faces in chosen:
        raise ValueError(f"mode {faces} holds the faces, so modes must leave it out")
    return faces, tuple(mode for mode in chosen if mode != faces)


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
    init = Tucker(*init)  # a non-negative model gets orthonormal factors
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
        return job.but(init_parts=parts)
    bases = [
        None if factor is None or rank is None else source.rows(mode).qr(factor)[0]
        for mode, (factor, rank) in enumerate(pairs)
    ]
    return job.but(init=bases)


def _finished_model(source: Source, fit: TuckerFit, ranks: Ranks) -> tuple[Tucker, float]:
    """A canonical fit at the data's scale, on all slices and at the given ranks, and its error."""
    parts = fit.model
    small = at_true_scale(parts, source.scale, source.dtype)
    explained = energy(parts.core) / source.energy
    origin, faces = Origin(math.sqrt(explained), fit.is_projection), None
    if isinstance(source, Observations):
        error = rounded_error(small, source)
        # The model's norm is over every cell, and so is no measure of its part of the data's.
        norm = math.sqrt(source.energy) / source.scale
        origin = Origin(math.sqrt(max(1 - error**2, 0.0)), False, norm)
    elif fit.is_projection and 1 - explained > DIRECT_BELOW**2:
        error = relative_error(source, parts, parts.core)
    else:  # the rounding to the model's own precision may be part of the error
        error = rounded_error(small, source, fit.is_from_svd)
    if fit.face_residuals is not None:
        mode, norms = fit.face_residuals
        faces = with_empty_slices(norms / source.scale, source.slices(mode), source.shape[mode], 0)
    if fit.remedy is not None:
        warn_if_sketch_was_small(error, explained, fit.remedy, fit.noise)
    return tucker_of(_expanded(small, source, ranks), origin, faces), error


def rounded_error(model: TuckerFactors, source: Source, is_direct: bool = False) -> float:
    """Of a model at the data's scale. With `is_direct`, entry by entry where that is quick."""
    parts = TuckerFactors(model.core.astype(float) * source.scale, cast(model.factors, np.float64))
    if isinstance(source, Observations):
        return tucker_error(source, *parts)
    direct = source.residual(parts.block) if is_direct else None
    return relative_error(source, parts) if direct is None else math.sqrt(direct / source.energy)


def _expanded(parts: TuckerFactors, source: Source, ranks: Ranks) -> TuckerFactors:
    """Put the empty slices back, and pad ranks that the non-empty slices could not fill."""
    core = parts.core
    factors: list[Array | None] = []
    for mode, (factor, side) in enumerate(
        zip(parts.factors, core_shape(ranks, source.shape), strict=True)
    ):
        if core.shape[mode] < side:
            rows = source.slices(mode) if factor is None else np.arange(core.shape[mode])
            core = with_empty_slices(core, rows, side, mode)
        if factor is not None:
            whole = source.rows(mode).assembled(factor, source.slices(mode), source.shape[mode])
            factor = complete_basis(whole, side)
        factors.append(factor)
    return TuckerFactors(core, factors)
