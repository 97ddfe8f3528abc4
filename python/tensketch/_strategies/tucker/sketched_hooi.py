"""HOOI with each step solved on a TensorSketch. See `methods.SketchedHOOI`."""

from ..._base.types import Array
from ..._numerics.hashing import TensorHash
from ..._numerics.linalg import from_fibres
from ..._numerics.row_kronecker import sketched_kronecker
from ..._problem.tucker import Job, TuckerFit
from ..._solvers.loop import Sweep, run_sweeps
from ..._sources.unfolding import Unfolding
from ...methods import SketchedHOOI
from .sketched import (
    SKETCHED,
    Estimate,
    SketchedObjective,
    core_of_start,
    factor_hash,
    finish,
    full_ranks,
    spectra,
    start_matrices,
    unfolding_sketches,
    without,
)
from .subspace import constrained_least_squares

_SWEEPS = SKETCHED.but(max_sweeps=10)


def sketched_hooi(job: Job, options: SketchedHOOI) -> TuckerFit:
    hash = factor_hash(job, options.oversampling)
    factors, sketches = start_matrices(job, options, unfolding_sketches(job, hash))
    objective = _SketchedSteps(job, hash, sketches)
    swept = run_sweeps(objective, Estimate(factors, spectra(job, hash, factors)), _SWEEPS, job)
    if (core := swept.model.core) is None:
        core = core_of_start(job, *objective.problem(swept.model, job.modes[0]), factors)
    return finish(job, options, core, swept)


class _SketchedSteps(SketchedObjective[Estimate]):
    def __init__(self, job: Job, hash: TensorHash, sketches: list[Unfolding]) -> None:
        super().__init__(job)
        self._hash, self._unfoldings = hash, dict(zip(job.modes, sketches, strict=True))

    def problem(self, model: Estimate, mode: int) -> tuple[Unfolding, Array]:
        design = sketched_kronecker(without(model.spectra, mode), self._hash.size)
        return self._unfoldings[mode], design

    def update(self, model: Estimate, mode: int, step: Sweep) -> Estimate:
        job, (unfolding, design) = self._job, self.problem(model, mode)
        # min ‖S P⁽ⁿ⁾ C₍ₙ₎ᵀ A⁽ⁿ⁾ᵀ − S T₍ₙ₎ᵀ‖, where P⁽ⁿ⁾ = ⊗ A⁽ᵐ⁾ over m ≠ n, for a TensorSketch S.
        factor, part = constrained_least_squares(unfolding, design, model.factors[mode], job.random)
        model.factors[mode], model.core = factor, from_fibres(part, full_ranks(job), mode)
        model.spectra[mode] = self._hash.spectra(mode, job.source.slices(mode), factor)
        return model
