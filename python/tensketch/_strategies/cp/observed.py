"""Alternating least squares on observed entries, with a ridge that is chosen on held-out ones."""

import math
from typing import NamedTuple, cast

import numpy as np

from ..._models.cp.algebra import Kruskal, joined
from ..._problem.call import Choice, Fit
from ..._problem.cp import CpFit, Job
from ..._solvers.loop import Schedule
from ..._sources.memory.observed import Observations
from ..gaps.cp_fits import CpFits
from ..gaps.offsets import Level
from ..gaps.validation import blind_choice, cross_validated


class Start(NamedTuple):
    fits: CpFits
    model: Kruskal
    ridge: float
    choice: Choice | None
    cautious: Schedule | None = None  # a short one, if more sweeps were seen to overfit
    revives: bool = True  # whether a term of no weight may grow again
    level: Level | None = None  # which `fits` does not see


def ridge_path(job: Job) -> Start:
    """Unless the ridge is given, it is chosen on held-out entries.

    The path never starts from `init`, which may have seen the entries that are held out.
    """
    source, regularizers = cast(Observations, job.source), job.regularizers
    is_given, paths = job.init is not None and bool(job.init.weights.any()), {}

    def fits_of(data: Observations, cut: int = 0) -> CpFits:
        paths[cut] = CpFits(data, regularizers, job.as_start(), job.rank - cut, job.init, cut > 0)
        return paths[cut]

    found, choice = None, None
    if regularizers.ridge is None:
        may_level = job.rank > 1 and job.init is None and not any(regularizers.l1)
        is_signed = not any(regularizers.nonnegative)
        found = cross_validated(source, job.random, fits_of, may_level, is_signed)
        choice = found.choice if found else blind_choice(fits_of(source).first_ridge(job.rank))
    ridge = found.ridge if found else choice.ridge if choice else regularizers.ridge or 0.0
    level = found.level if found else None
    cautious = None if not found or found.may_converge else paths[level is not None].cautious
    fits = fits_of(source if level is None else source.less(level.predict))
    if is_given:
        return Start(fits, fits.widened(job.init, job.rank, job.random), ridge, choice, cautious)
    if found:  # what the path removed stays so, as it was in the fit that was scored
        return Start(fits, found.model, ridge, choice, cautious, False, level)
    start, reached = fits.first(None, ridge)
    return Start(fits, fits.annealed(start, ridge, reached), ridge, choice)


def observed_sweeps(job: Job, start: Start, schedule: Schedule) -> CpFit:
    swept = start.fits.swept(
        start.model, start.ridge, start.cautious or schedule, job, start.revives
    )
    weights, factors = swept.model.model if swept.history else start.model
    if start.ridge or any(job.regularizers.l1):
        weights = np.where(weights > start.fits.term.least_weight, weights, 0.0)
    model = joined([Kruskal(weights, factors), *([start.level.term] if start.level else [])])
    share = math.sqrt(start.fits.source.energy / job.source.energy)
    history = [share * error for error in swept.history]
    return Fit(model, history, swept.converged, choice=start.choice)
