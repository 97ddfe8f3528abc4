"""Tucker-TTMTS: HOOI with each product sketched. See `methods.TuckerTTMTS`."""

from ..._numerics.hashing import TensorHash
from ..._numerics.row_kronecker import fourier_design, fourier_target, sketched_kronecker
from ..._problem.tucker import Job, TuckerFit
from ..._solvers.loop import Sweep, run_sweeps
from ..._sources.linear_sketches import WholeSketch
from ..._sources.unfolding import Unfolding
from ...methods import TuckerTTMTS
from .sketched import (
    SKETCHED,
    Estimate,
    SketchedObjective,
    core_hash,
    factor_hash,
    finish,
    full_ranks,
    spectra,
    start_matrices,
    unfolding_sketches,
    without,
)
from .subspace import leading_vectors


def tucker_ttmts(job: Job, options: TuckerTTMTS) -> TuckerFit:
    hash, larger = factor_hash(job, options.oversampling), core_hash(job, options.oversampling)
    questions = [WholeSketch(larger), *unfolding_sketches(job, hash)]
    factors, (whole, *sketches) = start_matrices(job, options, questions)
    start = Estimate(factors, spectra(job, hash, factors))
    swept = run_sweeps(_SketchedProducts(job, hash, sketches), start, SKETCHED, job)
    # vec(G) = (T⁽ᴺ⁺¹⁾ ⊗ A⁽ⁿ⁾)ᵀ T⁽ᴺ⁺¹⁾ vec(Y)
    design = fourier_design(spectra(job, larger, swept.model.factors), larger.size)
    core = design.adjoint_times(fourier_target(whole))
    return finish(job, options, core.reshape(full_ranks(job)), swept)


class _SketchedProducts(SketchedObjective[Estimate]):
    def __init__(self, job: Job, hash: TensorHash, sketches: list[Unfolding]) -> None:
        super().__init__(job)
        self._hash, self._unfoldings = hash, dict(zip(job.modes, sketches, strict=True))

    def update(self, model: Estimate, mode: int, step: Sweep) -> Estimate:
        job, unfolding = self._job, self._unfoldings[mode]
        # A⁽ⁿ⁾ is the leading left singular vectors of (T⁽ⁿ⁾ Y₍ₙ₎ᵀ)ᵀ T⁽ⁿ⁾ (⊗ A⁽ⁱ⁾ over i ≠ n).
        design = sketched_kronecker(without(model.spectra, mode), self._hash.size)
        factor, model.core = leading_vectors(unfolding, design, model.factors[mode], job.random)
        model.factors[mode] = factor
        model.spectra[mode] = self._hash.spectra(mode, job.source.slices(mode), factor)
        return model
