"""The route for constraints that have no special solver."""

import numpy as np

from ..._models.cp.algebra import Kruskal
from ..._numerics.rows import with_empty_slices
from ..._problem.call import Choice, Fit
from ..._problem.cp import CpFit, Job
from ..._problem.entry_losses import EntryLoss
from ..._problem.terms import SmoothTerm, WholeSquares
from ..._solvers.loop import Schedule, run_sweeps
from ..._solvers.newton import Newton
from ..._sources.memory.cells import KnownCells
from ...losses import Squares
from .auto import auto


def least_squares(job: Job) -> CpFit:
    """The fit with no other constraint than signs. A warm start is taken as it is."""
    if job.init is not None and len(job.init.weights) == job.rank and job.init.weights.any():
        return Fit(job.init, [], True)
    plain = job.regularizers.but(others=((),) * len(job.source.shape))
    start = job.as_start().but(loss=Squares(), regularizers=plain)
    is_shaped = any(job.regularizers.others) and not (all(plain.nonnegative) or job.fixed)
    return (is_shaped and _without_signs(start)) or auto(start)


def _without_signs(job: Job) -> CpFit | None:
    """A non-negative fit, if signs would add little. It tells alike components apart far better."""
    rules = job.regularizers.but(nonnegative=(True,) * len(job.source.shape))
    fit = auto(job.but(regularizers=rules))
    rules = job.regularizers.but(ridge=fit.choice.ridge if fit.choice else rules.ridge)
    signed = auto(job.but(regularizers=rules, init=fit.model).with_sweeps(2))
    # Noise alone lets each of the factors' entries take about its part of the residual.
    freedom = job.rank * sum(job.source.extents) / job.source.cost.numbers
    gain = 1 - (signed.history[-1] / (fit.history[-1] + 1e-6)) ** 2 if fit.history else 1.0
    return fit if gain < min(freedom / 2, 0.1) and fit.history[-1] < 0.99 else None


def _smooth_term(job: Job) -> SmoothTerm:
    if not job.has_gaps:
        return WholeSquares(job.source)
    return EntryLoss(KnownCells.of(job.source, job.processes), job.loss, job.source.scale)


def newton_sweeps(
    job: Job, start: CpFit, schedule: Schedule, solver: Newton | None = None
) -> CpFit:
    source, choice = job.source, start.choice or Choice(job.regularizers.ridge or 0.0, None)
    regularizers = job.regularizers.but(ridge=choice.ridge)
    solver = solver or Newton(_smooth_term(job), regularizers)
    factors = [
        job.fixed.get(m, with_empty_slices(f, source.slices(m), source.shape[m], 0))
        for m, f in enumerate(start.model.factors)
    ]
    swept = run_sweeps(solver, solver.start(Kruskal(start.model.weights, factors)), schedule, job)
    weights, factors = swept.model.model
    sizes = weights * np.prod([np.linalg.norm(factor, axis=0) for factor in factors], axis=0)
    order = np.arange(job.rank) if job.fixed else np.argsort(-sizes, kind="stable")
    factors = [np.ascontiguousarray(factor[:, order]) for factor in factors]
    # Under a loss other than squares, the best rows for empty slices need not be zero either.
    fills = type(job.loss) is not Squares and not job.has_gaps
    return swept.fit(
        Kruskal(weights[order], [f[source.slices(m)] for m, f in enumerate(factors)]),
        choice=Choice(choice.ridge, None),  # the held-out error was that of the start
        loss=-swept.progress.score.value,
        whole_factors={
            mode: factors[mode]
            for mode in solver.modes
            if regularizers.others[mode] or (fills and source.extents[mode] < source.shape[mode])
        },
    )
