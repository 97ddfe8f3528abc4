"""Exact sweeps: in float32 while that resolves the gains, and in float64 after."""

import math

import numpy as np

from ..._models.cp_algebra import WORST_SINGLE_CONDITION, Terms
from ..._sources.protocol import Source
from ..convergence import DOUBLE_EPS, SINGLE_EPS, Convergence
from .iterate import Iterate
from .job import Fit, Job

_MAX_SWEEPS = 300
# On real counts, these halve the sweeps that a given fit takes.
_FIRST_RELAXATION, _MAX_RELAXATION = 1.4, 1.8
# The gains of ALS shrink slowly, and often grow again, so a quick fall is not believed.
_RATIOS = 0.8, 0.95


def sweep(source: Source, model: Iterate, relaxation: float = 1.0) -> float:
    """Returns the energy explained."""
    for mode in range(len(model.factors)):
        explained = model.update(mode, source.mttkrp(model.factors, mode), None, relaxation)
    return explained


def next_relaxation(relaxation: float, gain_ratio: float) -> float:
    """Young's estimate of the best over-relaxation, from the rate that the present one gives.

    Any factor below 2 still lowers the error at each step. See Oseledets, Rakhuba and Uschmajew,
    "Local Convergence of Alternating Low-Rank Optimization Methods with Overrelaxation".
    """
    rate = math.sqrt(min(max(gain_ratio, 1e-9), 1))
    if rate <= relaxation - 1 + 0.02:  # the factor itself limits the rate, so it is too large
        return 1 + 0.8 * (relaxation - 1)
    jacobi = min((rate + relaxation - 1) ** 2 / (relaxation**2 * rate), 1)
    return min(2 / (1 + math.sqrt(1 - jacobi)), relaxation + 0.25, _MAX_RELAXATION)


def refine(job: Job, start: Terms, tol: float, relaxes: bool) -> Fit:
    source, history = job.source, list[float]()
    model = Iterate(start, np.float32, job.nonnegative)
    progress = Convergence(source.energy, -math.inf, tol, _RATIOS[0], _RATIOS)
    limit = _MAX_SWEEPS if job.max_sweeps is None else job.max_sweeps
    relaxation, gain, converged = 1.0, math.inf, False
    least_change, stalled = math.inf, 0
    stage = job.stage()
    model, progress, history, converged, (relaxation, gain, least_change, stalled) = stage.resumed(
        model, progress, history, converged, (relaxation, gain, least_change, stalled)
    )
    while len(history) < limit and not converged:
        before, sizes, last_gain = progress.explained, model.sizes(), gain
        converged = progress.settled(sweep(source, model, relaxation))
        history.append(progress.error)
        gain, is_single = progress.explained - before, model.factors[0].dtype == np.float32
        is_resolved = progress.resolves(SINGLE_EPS if is_single else DOUBLE_EPS)
        is_resolved |= is_single and gain > 8 * SINGLE_EPS * progress.explained > 0
        if is_single and (not is_resolved or model.condition > WORST_SINGLE_CONDITION):
            model, converged = Iterate(model.terms, np.float64, job.nonnegative), False
            progress.explained = -math.inf  # rounding has blurred it
        elif not is_resolved:
            if relaxes and 0 < last_gain < math.inf and gain > 64 * DOUBLE_EPS * progress.explained:
                relaxation = next_relaxation(relaxation, gain / last_gain)
            # The factors may still be improving by less than the energy can show.
            change = np.abs(model.sizes() - sizes).max() / (sizes.max() or 1)
            is_flat = gain <= 8 * DOUBLE_EPS * progress.explained
            stalled = stalled + 1 if is_flat and change >= least_change else 0
            least_change = min(least_change, change) if is_flat else math.inf
            converged = stalled == 10 or change < 1e-14
        elif gain < 0 and relaxation > 1:  # clipping at zero can undo the step
            relaxation, converged = 1.0, False
        elif relaxes and len(history) == 1:
            relaxation = _FIRST_RELAXATION
        elif relaxes and 0 < last_gain < math.inf:
            relaxation = next_relaxation(relaxation, gain / last_gain)
        stage.save(model, progress, history, converged, (relaxation, gain, least_change, stalled))
        job.monitor.sweep_done("sweep", history[-1], limit - len(history))
    return Fit(model.terms if history else start, history, converged)
