"""The default method of CP. Most routes make their early sweeps on a smaller problem."""

import dataclasses
import functools
import math
from typing import NamedTuple, cast

import numpy as np

from ..._base.memory import require_memory
from ..._data.observed import Observed
from ..._models.cp.algebra import Kruskal
from ..._numerics.linalg import compressed, cross, energy
from ..._numerics.rows import is_divided, with_empty_slices
from ..._problem.call import Choice, Fit
from ..._problem.counts import CountJob
from ..._problem.cp import CpFit, Job
from ..._problem.terms import EntryLoss, SmoothTerm, WholeSquares
from ..._runtime.steps import step
from ..._solvers.loop import Schedule, run_sweeps
from ..._solvers.newton import Newton
from ..._sources.memory.observed import Observations
from ..._sources.protocol import Piece
from ...losses import Squares
from ..gaps.cp_fits import FINAL
from ..initializers import heavy_start
from ..table import Route, always, follow
from ..tucker.auto import unsampled
from ..tucker.sampled import SampledFit, sampled_fit
from . import count_fit, observed
from .start import starting_terms
from .sweeps import PLAIN, RELAXED, is_small, of_core, replacing, small_search, small_sweeps


class CpTuning(NamedTuple):
    """Set with `python bench/run.py peers --only cp`."""

    # A sweep of the heavy entries costs a tenth of a whole one, and gains nearly as much. At a tol
    # of 2e-2, real counts took up to 23 whole sweeps afterwards, and at this one 2 to 4.
    heavy_sweeps: Schedule = RELAXED.but(max_sweeps=30, tol=3e-3)
    least_shrinking: int = 20  # a Tucker core is worth finding if it is this many times smaller
    extra_columns: int = 5  # by which that core is wider than the rank
    # Only the core's own error shows on the core, and it is the smaller part, so `tol` is wider.
    core_tol_factor: float = 4.0


TUNING = CpTuning()


def auto(job: Job, options: object = None) -> CpFit:
    return follow(ROUTES, job)


def _as_start(job: Job) -> Job:
    """A penalty would drive a term to zero before it has found its place."""
    return dataclasses.replace(job.as_start(), regularizers=job.regularizers.without_penalty())


def _range_finder(job: Job) -> Kruskal:
    return starting_terms(job, "range-finder", 1)[0]


def _needs_newton(job: Job) -> bool:
    return type(job.loss) is not Squares or any(job.regularizers.others)


def _least_squares(job: Job) -> CpFit:
    """The fit with no other loss or constraint than signs. A warm start is taken as it is."""
    if job.init is not None and len(job.init.weights) == job.rank and job.init.weights.any():
        return Fit(job.init, [], True)
    plain = dataclasses.replace(job.regularizers, others=((),) * len(job.source.shape))
    return auto(dataclasses.replace(job.as_start(), loss=Squares(), regularizers=plain))


def _smooth_term(job: Job) -> SmoothTerm:
    source = job.source
    if job.has_gaps:
        return EntryLoss(cast(Observations, source), job.loss)
    if type(job.loss) is Squares:
        return WholeSquares(source)
    if job.processes.is_mpi:
        raise ValueError(f"under MPI, the loss {job.loss!r} needs its data as an Observed")
    what = f"the loss {job.loss!r}, which visits every cell,"
    require_memory(8 * math.prod(source.shape) * (2 + len(source.shape)), what, "fit an Observed")
    cells, (coords, values) = np.zeros(source.shape, source.dtype), cast(Piece, source).entries()
    cells[tuple(coords)] = values
    return EntryLoss(Observations(Observed.from_array(cells)), job.loss)


def _newton(job: Job, start: CpFit, schedule: Schedule) -> CpFit:
    source, choice = job.source, start.choice or Choice(job.regularizers.ridge or 0.0, None)
    regularizers = dataclasses.replace(job.regularizers, ridge=choice.ridge)
    solver = Newton(_smooth_term(job), regularizers)
    factors = [
        job.fixed.get(m, with_empty_slices(f, source.slices(m), source.shape[m], 0))
        for m, f in enumerate(start.model.factors)
    ]
    swept = run_sweeps(solver, solver.start(Kruskal(start.model.weights, factors)), schedule, job)
    weights, factors = swept.model.model
    order = np.arange(job.rank) if job.fixed else np.argsort(-weights, kind="stable")
    factors = [np.ascontiguousarray(factor[:, order]) for factor in factors]
    # Under a loss other than squares, the best rows for empty slices need not be zero either.
    is_whole = [bool(own) or type(job.loss) is not Squares for own in regularizers.others]
    return Fit(
        Kruskal(weights[order], [f[source.slices(m)] for m, f in enumerate(factors)]),
        swept.history,
        swept.converged,
        choice=Choice(choice.ridge, None),  # the held-out error was that of the start
        loss=-swept.progress.score.value,
        whole_factors={
            mode: factors[mode]
            for mode in solver.modes
            if regularizers.others[mode]
            or (is_whole[mode] and not job.has_gaps and source.extents[mode] < source.shape[mode])
        },
    )


def _compresses(job: Job) -> bool:
    ranks = job.as_tucker(job.rank + TUNING.extra_columns).rank_of.values()
    shrinks = math.prod(job.source.extents) >= TUNING.least_shrinking * math.prod(ranks)
    is_free = not (any(job.regularizers.nonnegative) or is_divided(job.source) or is_small(job))
    return job.source.cost.visits_every_cell and shrinks and is_free


def _tucker_core(job: Job) -> SampledFit:
    """A Tucker model that is a little wider than the rank."""
    tucker = job.as_tucker(job.rank + TUNING.extra_columns).as_start().with_sweeps(0)
    found = sampled_fit(tucker, unsampled, TUNING.extra_columns)
    return found or SampledFit(unsampled(tucker).model, leaves_only_noise=False)


def _from_core(job: Job, start: SampledFit, schedule: Schedule) -> CpFit:
    """Where the core holds all the signal, sweeps on the data could only fit some of its noise."""
    core, bases = tucker = start.parts
    if not start.leaves_only_noise or job.regularizers.keywords:
        with step("sweeps of the core"):
            rough = schedule.but(tol=TUNING.core_tol_factor * schedule.asked(job).tol)
            model = of_core(_as_start(job), tucker, rough).model
        return _from_start(job, model, schedule)
    with step("sweeps of the core"):
        fit = of_core(job, tucker, schedule)
    # ‖X − M‖² = ‖X‖² − ‖G‖² + ‖G − M ×ₙ Uₙᵀ‖², since M lies in the span of the factors Uₙ.
    inside = [cross(basis, fit.model.factors[mode]) for mode, basis in compressed(bases)]
    lost = energy(core - Kruskal(fit.model.weights, inside).block([slice(None)] * len(inside)))
    if fit.history:
        job.monitor.sweep_done("sweep", fit.history[-1], 0)
    return fit._replace(residual=job.source.energy - energy(core) + lost)


def _small_start(job: Job) -> Kruskal:
    plain = _as_start(job)
    return small_sweeps(plain, small_search(plain), RELAXED).model


def _heavy_entries(job: Job) -> Kruskal | None:
    def fit(part: Job) -> Kruskal:
        return replacing(part, _range_finder(part), TUNING.heavy_sweeps).model

    for part in heavy_start(_as_start(job), fit):
        return Kruskal(part.model.weights, part.on_all_rows(part.model.factors, job.source))
    return None


# After a start that has searched already, or the user's own, only useless terms are replaced.
_from_start = functools.partial(replacing, is_thorough=False)

ROUTES: tuple[Route[Job], ...] = (
    Route(
        "spare terms",
        lambda job: isinstance(job, CountJob),
        count_fit.with_spare_terms,  # type: ignore[arg-type]
        count_fit.em_sweeps,  # type: ignore[arg-type]
        count_fit.SCHEDULE,
    ),
    Route("least squares", _needs_newton, _least_squares, _newton, PLAIN),
    Route(
        "ridge path", lambda job: job.has_gaps, observed.ridge_path, observed.observed_sweeps, FINAL
    ),
    Route(
        "small search",
        lambda job: is_small(job) and not job.regularizers.has_penalty,
        small_search,
        small_sweeps,
        RELAXED,
    ),
    Route("warm start", lambda job: job.init is not None, _range_finder, _from_start, RELAXED),
    Route("Tucker core", _compresses, _tucker_core, _from_core, RELAXED),
    Route("small search without penalties", is_small, _small_start, _from_start, RELAXED),
    Route("heavy entries", always, _heavy_entries, _from_start, RELAXED),
    Route("range finder", always, _range_finder, replacing, RELAXED),
)
