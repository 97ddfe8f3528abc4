"""`ts.cp`: checks the arguments, runs a method and writes the report."""

import dataclasses
import itertools
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from .._base.checks import check_choice, check_int
from .._base.memory import require_memory
from .._base.types import Array, Path
from .._models.accuracy import warn_if_sketch_was_small
from .._models.cp.algebra import Kruskal, canonical
from .._models.cp.degeneracy import warn_if_terms_cancel
from .._models.cp.model import CP, LOSSES, cp_of
from .._models.error import DIRECT_BELOW
from .._numerics.linalg import in_precision
from .._problem.call import Choice
from .._problem.cp import Fit, Job
from .._problem.regularizers import ColumnNorms, Constraints, Modes, RowPenalty, Strengths
from .._runtime.progress import ProgressOption
from .._runtime.random import Seed
from .._runtime.threads import thread_count
from .._sources.distributed.division import local_extents
from .._sources.memory.observed import Observations, cp_values
from .._sources.protocol import Source
from .._strategies.cp import (
    auto as auto,  # the default loads with the driver, so that a first call is quick
)
from .._strategies.cp.start import fresh_beside_fixed
from .._strategies.registry import Entry, Method, Registry
from .driver import Keywords, calling, with_report
from .given import error_of, expanded, oriented, restricted

# The terms of an exact model cannot be on their way to a better one.
_EXACT = 1e-6

METHODS = Registry(
    "tensketch._strategies.cp",
    {
        "auto": Entry("auto.auto", None, divides_rows=True, with_gaps="observed.observed"),
        "als": Entry("als.als", "ALS", divides_rows=True, with_gaps="observed.observed"),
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
    nonnegative: bool | Modes = False,
    ridge: float | None = None,
    l1: Strengths = 0.0,
    fixed: Modes | None = None,
    loss: str = "squares",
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
    found on a smaller problem. The result is close to a local optimum.
    Terms of little use are traded for terms of the residual, and the fit is never worse than the
    `rank` largest entries alone. An AccuracyWarning tells of terms that diverge and cancel each
    other, and of a run that reaches `max_sweeps` far from settled.
    A stream that can be read only once gets `method="via-tucker"`, and an estimate of the error.

    An `Observed` is fitted on its observations alone, and the error is over those.

    With `loss="poisson"` the data are counts, and the model is their rates m. It maximises the
    log-likelihood Σ x log m − Σ m, by expectation and maximisation with momentum, from a start
    that has spare terms and merges them. The non-zeros of dense data or of a stream are first
    gathered in memory.

    Args:
        x: Anything that `ts.tucker` takes.
        rank: The number of terms.
        nonnegative: True keeps every factor non-negative, and a list of modes keeps theirs so.
            Here and below, a mode goes by its number or its name.
        ridge: Adds ridge/2 * Σ‖A_n‖² to half the squared error, over the free factors A_n of the
            data divided by its norm. It shrinks the terms, and keeps them from diverging. None
            is 0, except that for an `Observed` it is chosen on held-out entries, and the report has
            `ridge` and `held_out_error`.
        l1: Adds l1 * Σ w_r ‖u_nr‖₁ / √I_n, for the weights w_r of the data divided by its norm
            and the unit columns u_nr, of length I_n. It sets small entries to zero. One number
            serves every mode, and a list or a dict gives each mode its own.
        fixed: Modes whose factors stay as in `init`. The terms then keep their order in `init`.
        loss: "squares" or "poisson". The second needs values that are not negative, keeps every
            factor non-negative, and takes no `l1` or `method`. Its `ridge` pulls the rates towards
            their mean, with that weight beside the data's. Its `tol` is a share of
            the log-likelihood gained over one rate everywhere, or still to gain if that is less.
        restarts: How many more times to run, each from a new start. The best model is kept.
        method: A name, or an object from `ts.methods`.
        init: A model to continue from. Its rank is the default.
        max_sweeps: The most sweeps to make after the start. Each method has its own default.
        tol: Stop when further sweeps would add less than this share of the explained energy, or of
            the remaining energy if that is less. Each method has its own default.
        seed: An int, a NumPy Generator or None. `model.report.seed` repeats the run.
        threads: By default, what OMP_NUM_THREADS and the CPU affinity allow.
        progress: True or False to show or hide a progress bar, or a function that is given a
            `Progress` after each sweep. By default, long runs show the bar on a terminal.
        comm: An mpi4py communicator. Each rank passes its share of the entries, or None, and
            every rank gets the same model.
        checkpoint: A file in which the state is saved between sweeps. The same call resumes from
            it.

    Returns:
        A `CP` model, which unpacks as `weights, factors`. Its `report` has the true error, and
        under the Poisson loss the log-likelihood.

    Cost: A sweep of least squares is one pass over the non-zeros for each mode, at O(rank) for
    each. On an `Observed` it is O(rank²) for each observation and mode, and O(rank³) for each
    slice. A Poisson sweep is five passes over the non-zeros, at O(rank) for each entry and mode.

    Example:
        >>> weights, factors = ts.cp(ts.datasets.flights(), 3, nonnegative=True, seed=0)
        >>> weights.shape, bool(factors[0].min() >= 0)
        ((3,), True)
    """
    given = Keywords(method, init, max_sweeps, tol, seed, threads, progress, comm, checkpoint)
    asked = {"nonnegative": nonnegative, "ridge": ridge, "l1": l1, "fixed": fixed}
    own = {"rank": rank, **asked, "restarts": restarts, "loss": loss}
    if check_choice(loss, "loss", LOSSES) == "poisson":
        from .counts import cp_of_counts

        return cp_of_counts(x, METHODS, given, own)
    with calling(x, CP, _methods_for(asked), given, **own) as (call, chosen):
        source, runs = call.source, 1 + restarts
        rank = check_int(init.rank if init is not None and rank is None else rank, "rank", least=1)
        _require_room(source, rank)
        constraints = Constraints.parse(
            source.shape, source.labelling.mode_names, **asked, has_init=init is not None
        )
        given_terms = None if init is None else oriented(init, rank, constraints)
        start, outside = restricted(given_terms, source, constraints)
        job = Job(**vars(call), rank=rank, init=start, constraints=constraints, outside=outside)
        held = {m: given_terms.factors[m] for m in constraints.fixed_modes} if given_terms else {}
        first = _run(job, chosen, 0, held)
        choice = first[0].choice or Choice(constraints.ridge or 0.0, None)
        job = dataclasses.replace(
            job, constraints=dataclasses.replace(constraints, ridge=choice.ridge)
        )
        others = (_run(job, chosen, number, held) for number in range(1, runs))
        fit, error = min(itertools.chain([first], others), key=lambda run: _loss(job, *run))
        if isinstance(source, Observations):
            source.warn_of_empty_slices(constraints.free_modes, "zeros")
        if fit.remedy is not None:
            warn_if_sketch_was_small(error, fit.terms.energy() / source.energy, fit.remedy)
        if error > _EXACT and not (all(constraints.nonnegative) or held):
            warn_if_terms_cancel(fit.terms, source.rows)
        terms, penalties = expanded(fit.terms, source, held), None
        if call.processes.number == 0:  # which has assembled the factors
            penalties = _kept_penalties(job, Kruskal(fit.terms.weights, terms.factors))
        model = cp_of(terms, all(constraints.nonnegative), penalties)
        return with_report(
            model, call, chosen.name, error, fit.history, fit.converged, **choice._asdict()
        )


def _methods_for(asked: Mapping[str, Any]) -> Registry:
    """Of the methods that read the data once, only "network-als" takes constraints."""
    is_plain = all(value is None or (np.isscalar(value) and not value) for value in asked.values())
    is_plain &= asked["fixed"] is None
    return METHODS if is_plain else METHODS._replace(read_once="network-als")


def _run(job: Job, method: Method, number: int, held: Mapping[int, Array]) -> tuple[Fit, float]:
    """The fit, rounded as the model will be, and its error."""
    source = job.source
    if number > 0:
        job = dataclasses.replace(job, random=job.random.named("restart").child(number))
        job = dataclasses.replace(job, init=fresh_beside_fixed(job))
    fit = None if source.is_known_zero else method.solve(job)
    if fit is None or source.energy == 0:
        factors = [np.zeros((len(source.slices(m)), job.rank)) for m in range(len(source.shape))]
        return Fit(Kruskal(np.zeros(job.rank), factors), [], True), 0.0
    terms = canonical(fit.terms, job.constraints.sign_mode, held.keys(), source.rows)
    terms = terms.cast(source.dtype).cast(np.float64)
    # The sweeps may have rounded the fixed factors.
    whole = [in_precision(in_precision(f, source.dtype), np.float64) for f in held.values()]
    for mode, factor in zip(held, whole, strict=True):
        terms.factors[mode] = factor[source.slices(mode)]
    fit = fit._replace(terms=terms)  # which frees the old factors before the peak of memory
    if isinstance(source, Observations):
        return fit, source.error(cp_values(terms.weights, source.local(terms.factors)))
    is_known = DIRECT_BELOW**2 < fit.residual / source.energy < math.inf
    if is_known and source.dtype == np.float64 and source.error_sketch is None:
        return fit, math.sqrt(fit.residual / source.energy)
    return fit, error_of(terms, job)


def _loss(job: Job, fit: Fit, error: float) -> float:
    """What the fit minimises, over the data's energy."""
    if not job.constraints.has_penalty or job.source.energy == 0:
        return error**2 / 2
    columns = _columns(job, fit.terms).weighted(0, fit.terms.weights)
    return error**2 / 2 + job.constraints.penalty(columns, math.sqrt(job.source.energy), 1.0)


def _columns(job: Job, terms: Kruskal) -> ColumnNorms:
    """The columns are of unit length, those of fixed modes over all their slices."""
    sums = job.constraints.column_sums(terms.factors, job.source.rows)
    return ColumnNorms(np.ones_like(sums), sums)


def _kept_penalties(job: Job, terms: Kruskal) -> tuple[RowPenalty, ...] | None:
    """What `transform` needs, if one flag for all the modes does not say it."""
    constraints = job.constraints
    if not constraints.has_penalty and len(set(constraints.nonnegative)) == 1:
        return None
    return constraints.for_transform(terms.weights, terms.factors, math.sqrt(job.source.energy))


def _require_room(source: Source, rank: int) -> None:
    extents = local_extents(source)
    copies = 2 * sum(extents) + (2 + min(thread_count(), 8)) * max(extents)
    size = rank * (sum(source.shape) * source.dtype.itemsize + 8 * copies)
    size += 8 * rank**2 * (len(source.shape) + 8 + 2 * thread_count())
    remedy = "lower rank, or renumber the indices if most slices are empty"
    require_memory(size, f"a CP model of shape {source.shape} at this rank", remedy)
