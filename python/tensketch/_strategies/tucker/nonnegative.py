"""Non-negative Tucker, from the purest rows of a fit without signs."""

import math

import numpy as np

from ..._base.ranks import mapped_ranks
from ..._base.types import Array
from ..._models.tucker.algebra import TuckerFactors, attainable, truncated
from ..._numerics.linalg import compressed, energy, multi_product
from ..._problem.call import Choice
from ..._problem.tucker import Job, TuckerFit
from ..._runtime.steps import step
from ..._solvers.convergence import Settled
from ..._solvers.loop import Schedule, run_sweeps
from ..._solvers.nonnegative_tucker import Compressed, OfComplete, OfObserved
from ..registry import Method

_SWEEPS = Schedule(500, 1e-2, Settled(patience=5), first_ratio=0.8, ratios=(0.8, 0.95))
# Most sweeps of complete data run on a Tucker model that has so many more columns.
_EXTRA_COLUMNS = 5
# A second start is tried if more than this share of the first one's core is negative.
_NEGATIVE_SHARE = 0.1


def nonnegative(job: Job, plain: Method) -> TuckerFit:
    """`job.init_parts` is a non-negative warm start, if there is one."""
    source, start = job.source, job.init_parts
    choice, signed = Choice(job.ridge or 0.0, None), None
    if start is None or (job.has_gaps and job.ridge is None):
        ranks = mapped_ranks(job.ranks, lambda rank: rank + _EXTRA_COLUMNS * (not job.has_gaps))
        wide = job.as_start().but(ranks=attainable(ranks, source.extents), init_parts=None)
        with step("without signs"):
            signed = plain.solve(wide if job.has_gaps else wide.but(ridge=None))
        choice = Choice(signed.choice.ridge, None) if signed.choice else choice
    solver = (OfObserved if job.has_gaps else OfComplete)(source, job.modes, choice.ridge)
    if start is None:
        assert signed is not None
        with step("purest rows"):
            # With gaps, that model is all that is known of the other cells.
            total = energy(signed.model.core) if job.has_gaps else source.energy
            start = _of_model(job, Compressed(signed.model, total or 1.0))
    swept = run_sweeps(solver, solver.start(start), _SWEEPS, job)
    return swept.fit(solver.finish(swept.model), is_projection=False, choice=choice)


def _of_model(job: Job, data: Compressed) -> TuckerFactors:
    core, factors = truncated(data.model, job.ranks)
    inverses: list[Array | None] = [None] * len(factors)
    for mode, basis in compressed(factors):
        inverses[mode] = pure = basis[_purest_rows(basis)]
        factors[mode] = np.maximum(basis @ np.linalg.pinv(pure), 0) + 1e-9
    solver = OfComplete(data, job.modes, 0.0)
    pure_core = multi_product(core, inverses)
    starts = [solver.start(TuckerFactors(np.maximum(pure_core, 0), factors))]
    if energy(np.minimum(pure_core, 0)) > _NEGATIVE_SHARE * energy(pure_core):
        # The purest rows are negative ones, and a core that is clipped to zero moves no factor.
        flat = [None if f is None else np.maximum(f, f.mean()) for f in factors]
        sizes = np.abs(pure_core) / math.sqrt(data.energy)
        starts.append(solver.swept([sizes, *(f for _, f in compressed(flat))]))
    found = (run_sweeps(solver, start, _SWEEPS, job.as_start()).model for start in starts)
    return solver.finish(min(found, key=lambda state: state.loss))


def _purest_rows(basis: Array) -> list[int]:
    """Successive projection: each is the longest row, apart from the span of those before it."""
    rest, rows = basis.copy(), []
    for _ in range(basis.shape[1]):
        lengths = np.einsum("ir,ir->i", rest, rest)
        rows.append(row := int(lengths.argmax()))
        rest -= np.outer(rest @ rest[row], rest[row] / (lengths[row] or 1.0))
    return rows
