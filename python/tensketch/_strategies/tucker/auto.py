"""The default method, as a table of routes, and HOOI.

Sweeps at the target rank stall in poor local optima on real count data. A model a few columns
wider does not, and its core is small enough to be truncated well. So most routes start wider.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING

from ..._numerics.linalg import energy
from ..._problem.call import Fit
from ..._problem.tucker import Job, TuckerFit
from ..._solvers.loop import Schedule, judge_sweeps, run_sweeps, sweeps_step
from ..._solvers.tucker_squares import (
    LeadingVectors,
    RidgedSquares,
    projected,
    refine,
    refine_small,
)
from ..initializers import as_found, if_asked
from ..registry import Entry, Registry, Route, always, follow
from ..tuning import SMALL, SWEEPS
from .dense import has_grams, hosvd_start, is_small, small_start
from .hosvd import can_choose_ranks, has_high_ranks, sthosvd_at_high_ranks, sthosvd_to_error
from .sampled import sampled_fit, suits_sampling
from .start import Start, continues_init, starting_factors
from .wide import heavy_part_start, may_be_skewed, probing_sweeps, sketched_start

if TYPE_CHECKING:
    from ...methods import HOOI


def auto(job: Job, options: None = None) -> TuckerFit:
    return follow(ROUTES, job)


def unsampled(job: Job) -> TuckerFit:
    """The default without its shortcuts for very small and very large arrays."""
    return follow(_GENERAL, job)


def hooi(job: Job, options: "HOOI") -> TuckerFit:
    """Higher-order orthogonal iteration. See `methods.HOOI`."""
    if job.ridge:
        return follow([_ridge_route(lambda plain: hooi(plain, options))], job)
    start = projected(job.source, starting_factors(job, options.start, oversampling=4)[0])
    return refine(job, start, SWEEPS.but(tol=1e-4), LeadingVectors)


def _warm_start(job: Job) -> Start:
    return Start(projected(job.source, job.init or ()))


def _sampled_start(job: Job) -> Start | None:
    """The check of the sample vouches for the default `tol`, and for none that is finer."""
    found = sampled_fit(job, unsampled)
    return found and Start(found.parts, is_settled=SWEEPS.asked(job).tol >= SWEEPS.tol)


def _sweeps(job: Job, start: Start, schedule: Schedule) -> TuckerFit:
    if start.needs_probe:
        return probing_sweeps(job, start, schedule)
    if not start.is_settled:
        return refine(job, start.parts, start.schedule or schedule)
    # The start's last pass stands in for a sweep, which would gain nothing.
    explained = [energy(start.parts.core)] * (1 if job.max_sweeps == 0 else 2)
    with sweeps_step(job):
        judged = judge_sweeps(explained, job.source.energy, schedule.but(max_sweeps=1), job)
    return Fit(start.parts, *judged)


def _ridged_sweeps(job: Job, plain: TuckerFit, schedule: Schedule) -> TuckerFit:
    if job.source.energy == 0:  # which a stream shows only now
        return plain
    objective = RidgedSquares(job.source, job.modes, job.ridge or 0.0)
    swept = run_sweeps(objective, objective.start(plain.model), schedule, job)
    return swept.fit(objective.finish(swept.model), is_projection=False)


def _ridge_route(solve: Callable[[Job], TuckerFit]) -> Route[Job]:
    def start(job: Job) -> TuckerFit:
        return solve(job.as_start().but(ridge=None))

    return Route(
        "without ridge", lambda job: bool(job.ridge), start, _ridged_sweeps, Schedule(200, 1e-4)
    )


_GENERAL = (
    Route("warm start", continues_init, _warm_start, _sweeps, SWEEPS.but(first_ratio=0.5)),
    Route("st-hosvd", has_grams, hosvd_start, _sweeps, SWEEPS),
    Route("heavy part", may_be_skewed, heavy_part_start, probing_sweeps, SWEEPS),
    Route("range finder", always, sketched_start, _sweeps, SWEEPS),
)
ROUTES = (
    _ridge_route(auto),
    Route("st-hosvd to the error", can_choose_ranks, sthosvd_to_error, as_found, SWEEPS),
    Route("small array", is_small, small_start, refine_small, SMALL.sweeps),
    Route(
        "st-hosvd at high ranks", has_high_ranks, sthosvd_at_high_ranks, if_asked(refine), SWEEPS
    ),
    Route("fibre sample", suits_sampling, _sampled_start, _sweeps, SWEEPS),
    *_GENERAL,
)


TUCKER = Registry(
    __package__,
    {
        "auto": Entry("auto.auto", None, divides_rows=True, with_gaps="observed.observed"),
        "hooi": Entry("auto.hooi", "HOOI", divides_rows=True),
        "hosvd": Entry("hosvd.hosvd", "HOSVD", iterates=False),
        "sthosvd": Entry("hosvd.sthosvd", "STHOSVD", iterates=False),
        "tucker-ts": Entry("sketched.tucker_ts", "TuckerTS", reads_once=True),
        "tucker-ttmts": Entry("sketched.tucker_ttmts", "TuckerTTMTS", reads_once=True),
        "sketched-hooi": Entry("sketched.sketched_hooi", "SketchedHOOI", reads_once=True),
        "leverage-hooi": Entry("sketched.leverage_hooi", "LeverageHOOI"),
        "one-pass": Entry("streaming.one_pass", "OnePass", iterates=False, reads_once=True),
        "two-pass": Entry("streaming.two_pass", "TwoPass", iterates=False),
        "robust": Entry("robust.robust", "Robust", takes_rel_error=False),
        "fpt": Entry(
            ".fpt.tucker_fpt", "FPT", iterates=False, reads_once=True, takes_rel_error=False
        ),
    },
    read_once="one-pass",
)
