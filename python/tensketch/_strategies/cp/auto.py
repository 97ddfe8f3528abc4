"""The default method of CP. Most routes make their early sweeps on a smaller problem."""

import functools
import math

from ..._models.cp.algebra import Kruskal
from ..._models.error import DIRECT_BELOW
from ..._numerics.linalg import compressed, cross, energy
from ..._numerics.rows import is_divided
from ..._problem.cp import CpFit, Job
from ..._problem.tucker import Job as TuckerJob
from ..._runtime.steps import step
from ..._solvers.convergence import implied_error
from ..._solvers.loop import Schedule
from ..._sources.memory.dense import DenseSource
from ...losses import Poisson, Squares
from ..initializers import heavy_start
from ..registry import Entry, Registry, Route, always, follow, later
from ..tucker.auto import unsampled
from ..tucker.hosvd import can_choose_ranks, sthosvd_to_error
from ..tucker.sampled import SampledFit, sampled_fit
from .sweeps import (
    PLAIN,
    RELAXED,
    is_small,
    of_core,
    refine,
    replacing,
    small_search,
    small_sweeps,
    starting_terms,
)


class _Tuning:
    """Set with `python bench/run.py peers --only cp`."""

    # A sweep of the heavy entries costs a tenth of a whole one, and gains nearly as much. At a tol
    # of 2e-2, real counts took up to 23 whole sweeps afterwards, and at this one 2 to 4.
    heavy_sweeps: Schedule = RELAXED.but(max_sweeps=30, tol=3e-3)
    least_shrinking: int = 20  # a Tucker core is worth finding if it is this many times smaller
    extra_columns: int = 5  # by which that core is wider than the rank
    # Only the core's own error shows on the core, and it is the smaller part, so `tol` is wider.
    core_tol_factor: float = 4.0
    # At higher ranks these sweeps show the error that a core must undercut.
    first_sweeps: Schedule = RELAXED.but(max_sweeps=4)
    # The core is cut to the first of these fractions of that error that leaves it small enough.
    core_errors: tuple[float, ...] = 0.01, 0.4
    largest_core: float = 0.5  # as a fraction of the data's cells
    too_coarse: float = 0.4  # a finer core follows one that made this fraction of the error


def auto(job: Job, options: object = None) -> CpFit:
    return follow(ROUTES, job)


def _as_start(job: Job) -> Job:
    """A penalty would drive a term to zero before it has found its place."""
    return job.as_start().but(regularizers=job.regularizers.without_penalty())


def _range_finder(job: Job) -> Kruskal:
    return starting_terms(job, "range-finder", 1)[0]


def _suits_em(job: Job) -> bool:
    return type(job.loss) is Poisson and not any(job.regularizers.others)


def _needs_newton(job: Job) -> bool:
    return any(job.regularizers.others)


def _compresses(job: Job) -> bool:
    ranks = job.as_tucker(job.rank + _Tuning.extra_columns).rank_of.values()
    shrinks = math.prod(job.source.extents) >= _Tuning.least_shrinking * math.prod(ranks)
    is_free = not (any(job.regularizers.nonnegative) or is_divided(job.source) or is_small(job))
    return job.source.cost.visits_every_cell and shrinks and is_free


def _tucker_core(job: Job) -> SampledFit:
    """A Tucker model that is a little wider than the rank."""
    tucker = job.as_tucker(job.rank + _Tuning.extra_columns).as_start().with_sweeps(0)
    found = sampled_fit(tucker, unsampled, _Tuning.extra_columns)
    return found or SampledFit(unsampled(tucker).model, leaves_only_noise=False)


def _from_core(job: Job, start: SampledFit, schedule: Schedule) -> CpFit:
    """Sweeps on the data can gain at most the energy outside the core. They are left out where that
    is under `tol`, or is only noise."""
    core, bases = tucker = start.parts
    outside, tol = job.source.energy - energy(core), schedule.asked(job).tol

    def residual(model: Kruskal) -> float:
        # ‖X − M‖² = ‖X‖² − ‖G‖² + ‖G − M ×ₙ Uₙᵀ‖², since M lies in the span of the factors Uₙ.
        inside = [cross(basis, model.factors[mode]) for mode, basis in compressed(bases)]
        return outside + energy(
            core - Kruskal(model.weights, inside).block([slice(None)] * len(inside))
        )

    with step("sweeps of the core"):
        rough = schedule.but(tol=_Tuning.core_tol_factor * tol)
        model = of_core(_as_start(job), tucker, rough).model
        is_enough = start.leaves_only_noise or outside <= tol * residual(model)
        if is_enough := is_enough and not job.regularizers.keywords:
            fit = of_core(job.but(init=model), tucker, schedule)
    if not is_enough:
        return replacing(job, model, schedule, outside)
    if fit.history:
        job.monitor.sweep_done("sweep", fit.history[-1], 0)
    return fit._replace(residual=residual(fit.model))


def _may_compress(job: Job) -> bool:
    is_free = not (any(job.regularizers.nonnegative) or is_divided(job.source))
    return is_free and isinstance(job.source, DenseSource) and can_choose_ranks(_tucker_to(job, 1))


def _tucker_to(job: Job, error: float) -> TuckerJob:
    return job.as_tucker(max(job.source.extents)).as_start().but(rel_error=error)


def _core_to_an_error(job: Job) -> Kruskal:
    """At a rank near the sides, a core is small only if it drops what the model could not hold."""
    plain = _as_start(job)
    best = refine(plain, _range_finder(plain), _Tuning.first_sweeps)
    while (error := best.history[-1]) > DIRECT_BELOW:
        fits = (sthosvd_to_error(_tucker_to(job, f * error)) for f in _Tuning.core_errors)
        most = _Tuning.largest_core * job.source.cost.numbers
        if not (tucker := next((f.model for f in fits if f and f.model.core.size <= most), None)):
            break
        with step("sweeps of the core"):
            best = min(best, of_core(plain, tucker, RELAXED), key=lambda fit: fit.history[-1])
        outside = implied_error(energy(tucker.core), job.source.energy)
        if outside < _Tuning.too_coarse * best.history[-1] or best.history[-1] > error / 2:
            break
    return best.model


def _small_start(job: Job) -> Kruskal:
    plain = _as_start(job)
    return small_sweeps(plain, small_search(plain), RELAXED).model


def _heavy_entries(job: Job) -> Kruskal | None:
    def fit(part: Job) -> Kruskal:
        return replacing(part, _range_finder(part), _Tuning.heavy_sweeps, is_heavy=True).model

    part = heavy_start(_as_start(job), fit)
    return part and Kruskal(part.model.weights, part.on_all_rows(part.model.factors, job.source))


_later = functools.partial(later, __package__)

ROUTES: tuple[Route[Job], ...] = (
    Route(
        "spare terms",
        _suits_em,
        _later("count_fit.with_spare_terms"),
        _later("count_fit.em_sweeps"),
        PLAIN,
    ),
    Route(
        "working values",
        lambda job: type(job.loss) is not Squares,
        _later("loss_fit.working_start"),
        _later("loss_fit.loss_sweeps"),
        RELAXED,
    ),
    Route(
        "least squares",
        _needs_newton,
        _later("loss_fit.least_squares"),
        _later("loss_fit.newton_sweeps"),
        PLAIN,
    ),
    Route(
        "ridge path",
        lambda job: job.has_gaps,
        _later("observed.ridge_path"),
        _later("observed.observed_sweeps"),
        RELAXED.but(max_sweeps=500),
    ),
    Route(
        "small search",
        lambda job: is_small(job) and not job.regularizers.has_penalty,
        small_search,
        small_sweeps,
        RELAXED,
    ),
    Route("warm start", lambda job: job.init is not None, _range_finder, replacing, RELAXED),
    Route("Tucker core", _compresses, _tucker_core, _from_core, RELAXED),
    Route("small search without penalties", is_small, _small_start, replacing, RELAXED),
    Route("core to an error", _may_compress, _core_to_an_error, replacing, RELAXED),
    Route("heavy entries", always, _heavy_entries, replacing, RELAXED),
    Route("range finder", always, _range_finder, replacing, RELAXED),
)


METHODS = Registry(
    __package__,
    {
        "auto": Entry("auto.auto", None, divides_rows=True, with_gaps="auto.auto"),
        "als": Entry("sweeps.als", "ALS", divides_rows=True, with_gaps="auto.auto"),
        "leverage-als": Entry("sketched.leverage_als", "LeverageALS"),
        "network-als": Entry("sketched.network_als", "NetworkALS", reads_once=True),
        "via-tucker": Entry("sketched.via_tucker", "ViaTucker", iterates=False, reads_once=True),
        "fpt": Entry(".fpt.cp_fpt", "FPT", iterates=False, reads_once=True),
    },
    read_once="via-tucker",
)
