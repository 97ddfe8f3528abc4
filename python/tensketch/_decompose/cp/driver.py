"""`ts.cp`: checks the arguments, runs a method and writes the report."""

import dataclasses
from typing import Any

import numpy as np

from ..._base.checks import check_flag, check_int
from ..._base.memory import require_memory
from ..._base.types import Path
from ..._models.accuracy import warn_if_sketch_was_small
from ..._models.cp import CP, at_true_scale
from ..._models.cp_algebra import Terms, canonical
from ..._models.error import error_on_slices
from ..._numerics.empty_slices import with_empty_slices
from ..._runtime.progress import ProgressOption
from ..._runtime.random import Seed
from ..._runtime.threads import thread_count
from ..._sources.protocol import Source
from ..call import Keywords, calling, with_report
from ..registry import Entry, Method, Registry
from . import auto as auto  # the default loads with the driver, so that a first call is quick
from .job import Fit, Job

METHODS = Registry(
    __package__,
    {
        "auto": Entry("auto.auto", None),
        "als": Entry("als.als", "ALS"),
        "leverage-als": Entry("leverage_als.leverage_als", "LeverageALS"),
        "network-als": Entry("network_als.network_als", "NetworkALS", reads_once=True),
        "via-tucker": Entry("via_tucker.via_tucker", "ViaTucker", iterates=False, reads_once=True),
        "fpt": Entry("fpt.fpt", "FPT", iterates=False, reads_once=True),
    },
    read_once="via-tucker",
)


def cp(
    x: Any,
    rank: int | None = None,
    *,
    nonnegative: bool = False,
    restarts: int = 0,
    method: object = "auto",
    init: CP | None = None,
    max_sweeps: int | None = None,
    tol: float | None = None,
    seed: Seed = None,
    threads: int | None = None,
    progress: ProgressOption = None,
    comm: Any = None,
    checkpoint: Path | None = None,
) -> CP:
    """Fit a sum of rank-one terms. Entries that a sparse tensor does not store count as zeros.

    The default method is alternating least squares with over-relaxed steps, from a start that is
    found on a smaller problem. A sweep is one pass over the non-zeros for each mode, at O(rank)
    for each. The result is close to a local optimum, and `model.report.error` is its true error.
    A stream that can be read only once gets `method="via-tucker"`, and an estimate of the error.

    Args:
        x: Anything that `ts.tucker` takes.
        rank: The number of terms.
        nonnegative: Keep every factor non-negative.
        restarts: How many more times to run, each from a new start. The best model is kept.
        method: A name, or an object from `ts.methods`.
        init: A model to continue from. Its rank is the default.
        max_sweeps: The most sweeps to make after the start. Each method has its own default.
        tol: Stop when further sweeps would add less than this share of the explained energy, or of
            the remaining energy if that is less. Each method has its own default.
        seed: An int, a NumPy Generator or None. `model.report.seed` repeats the run.
        threads: By default, what OMP_NUM_THREADS and the CPU affinity allow.

    `progress`, `comm` and `checkpoint` are as for `ts.tucker`.

    Example:
        >>> weights, factors = ts.cp(ts.datasets.flights(), 3, nonnegative=True, seed=0)
        >>> weights.shape, bool(factors[0].min() >= 0)
        ((3,), True)
    """
    given = Keywords(method, init, max_sweeps, tol, seed, threads, progress, comm, checkpoint)
    own = {"rank": rank, "nonnegative": nonnegative, "restarts": restarts}
    with calling(x, CP, METHODS, given, **own) as (call, chosen):
        check_flag(nonnegative, "nonnegative")
        source, runs = call.source, 1 + restarts
        rank = check_int(init.rank if init is not None and rank is None else rank, "rank", least=1)
        _require_room(source, rank)
        start = None if init is None or source.is_known_zero else _restricted(init, source, rank)
        job = Job(**vars(call), rank=rank, init=start, nonnegative=bool(nonnegative))
        fit, error = min((_run(job, chosen, number) for number in range(runs)), key=lambda r: r[1])
        if fit.remedy is not None:
            warn_if_sketch_was_small(error, fit.terms.energy() / source.energy, fit.remedy)
        model = CP._wrap(_expanded(fit.terms, source))
        model._nonnegative = job.nonnegative
        return with_report(model, call, chosen.name, error, fit.history, fit.converged)


def _run(job: Job, method: Method, number: int) -> tuple[Fit, float]:
    """The fit, rounded as the model will be, and its error."""
    source = job.source
    if number > 0:
        job = dataclasses.replace(job, init=None, random=job.random.named("restart").child(number))
    fit = None if source.is_known_zero else method.solve(job)
    if fit is None or source.energy == 0:
        factors = [np.zeros((extent, job.rank)) for extent in source.extents]
        return Fit(Terms(np.zeros(job.rank), factors), [], True), 0.0
    terms = canonical(fit.terms).cast(source.dtype).cast(np.float64)
    return fit._replace(terms=terms), error_on_slices(source, terms)


def _require_room(source: Source, rank: int) -> None:
    copies = 2 * sum(source.extents) + (2 + min(thread_count(), 8)) * max(source.extents)
    size = rank * (sum(source.shape) * source.dtype.itemsize + 8 * copies)
    size += 8 * rank**2 * (len(source.shape) + 8 + 2 * thread_count())
    remedy = "lower rank, or renumber the indices if most slices are empty"
    require_memory(size, f"a CP model of shape {source.shape} at this rank", remedy)


def _restricted(init: CP, source: Source, rank: int) -> Terms:
    """Its heaviest terms, on the source's slices."""
    factors = [f[source.slices(mode), :rank] for mode, f in enumerate(init.factors)]
    # Reading the scale would spend a stream's only pass.
    scale = source.scale if source.can_reread else 0.0
    return canonical(Terms(init.weights[:rank].astype(np.float64) * scale, factors))


def _expanded(terms: Terms, source: Source) -> Terms:
    """At the data's scale, and with the empty slices put back."""
    if source.energy == 0:
        factors = [np.zeros((side, len(terms.weights)), source.dtype) for side in source.shape]
        for factor in factors:
            factor[0] = 1
        return Terms(terms.weights.astype(source.dtype), factors)
    weights, factors = at_true_scale(terms, source.scale, source.dtype)
    return Terms(
        weights,
        [with_empty_slices(f, source.slices(m), source.shape[m], 0) for m, f in enumerate(factors)],
    )
