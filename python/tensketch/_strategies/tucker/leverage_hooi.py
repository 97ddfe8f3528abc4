"""HOOI with each step solved on a sample of the fibres. See `methods.LeverageHOOI`."""

import math

from ..._base.types import Array
from ..._numerics.leverage import random_rows, top_rows
from ..._numerics.linalg import energy, from_fibres
from ..._numerics.row_kronecker import row_kronecker
from ..._problem.tucker import Job, TuckerFit
from ..._solvers.loop import Sweep, run_sweeps
from ..._sources.unfolding import StoredUnfolding, Unfolding
from ...methods import LeverageHOOI
from .sketched import (
    SKETCHED,
    Estimate,
    SketchedObjective,
    core_of_start,
    factor_sketch_size,
    finish,
    full_ranks,
    sketch_size,
    start_matrices,
    without,
)
from .subspace import constrained_least_squares

# Ma and Solomonik's number. New samples keep the core changing, so `tol` seldom ends the run.
_SWEEPS = SKETCHED.but(max_sweeps=5)


def leverage_hooi(job: Job, options: LeverageHOOI) -> TuckerFit:
    factor_sketch_size(job, options.oversampling)  # refuses a bad size before any work
    factors, _ = start_matrices(job, options)
    objective = _SampledSteps(job, options)
    swept = run_sweeps(objective, Estimate(factors), _SWEEPS, job)
    if (core := swept.model.core) is None:
        core = core_of_start(job, *objective.problem(factors, job.modes[0], 0), factors)
    return finish(job, options, core, swept)


class _SampledSteps(SketchedObjective[Estimate]):
    def __init__(self, job: Job, options: LeverageHOOI) -> None:
        super().__init__(job)
        self._options = options

    def problem(self, factors: list[Array], mode: int, sweep: int) -> tuple[Unfolding, Array]:
        job, others = self._job, without(factors, mode)
        size = sketch_size(math.prod(f.shape[1] for f in others), self._options.oversampling)
        if self._options.deterministic:
            sample = top_rows(others, size)
        else:
            sample = random_rows(others, size, job.random.named("samples").child(sweep, mode))
        return job.source.sample_fibres(mode, sample), row_kronecker(sample.design(others))

    def update(self, model: Estimate, mode: int, step: Sweep) -> Estimate:
        job, (fibres, design) = self._job, self.problem(model.factors, mode, step.number)
        # min ‖S P⁽ⁿ⁾ C₍ₙ₎ᵀ A⁽ⁿ⁾ᵀ − S T₍ₙ₎ᵀ‖, where P⁽ⁿ⁾ = ⊗ A⁽ᵐ⁾ over m ≠ n and S samples its rows.
        factor, part = constrained_least_squares(fibres, design, model.factors[mode], job.random)
        model.factors[mode], model.core = factor, from_fibres(part, full_ranks(job), mode)
        if isinstance(fibres, StoredUnfolding):
            model.error = self._error(fibres, design @ part, factor)
        return model

    def _error(self, fibres: StoredUnfolding, fitted: Array, factor: Array) -> float:
        """From the model's distance to the sample, whose fibres stand for all the others."""
        source, inner = self._job.source, float((fibres.transposed_times(factor) * fitted).sum())
        lost = max(fibres.energy() - 2 * inner + energy(fitted), 0.0)
        if self._options.deterministic:  # that sample has no weights
            lost *= math.prod(source.extents) / (len(factor) * len(fitted))
        return math.sqrt(min(lost / (source.energy or 1), 1))
