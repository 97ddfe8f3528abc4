"""Tucker-TS: alternating least squares on TensorSketches, after Malik and Becker."""

from dataclasses import dataclass

import numpy as np

from ..._base.memory import require_memory
from ..._base.types import Array
from ..._numerics import fft
from ..._numerics.hashing import TensorHash
from ..._numerics.linalg import energy, fibres, from_fibres, qr
from ..._numerics.row_kronecker import fourier_design, fourier_target, sketched_kronecker
from ..._problem.tucker import Job
from ..._sources.linear_sketches import Unfolding, UnfoldingSketch, WholeSketch
from ...methods import TuckerTS
from ..loop import Sweep
from .tucker import Estimate, SketchedObjective, core_hash, factor_hash, spectra, without

# The accuracy of the solves for the core: during the sweeps, and at their end.
ROUGH_TOL, FINAL_TOL = 1e-6, 1e-13


@dataclass(kw_only=True)
class CoreEstimate(Estimate):
    """Also the core's sketched problem."""

    core_spectra: list[Array]
    target: Array


class _Steps(SketchedObjective[CoreEstimate]):
    def __init__(self, job: Job, options: TuckerTS) -> None:
        super().__init__(job)
        self._oversampling = options.oversampling
        self._hash = factor_hash(job, options.oversampling)
        self._core_hash = core_hash(job, options.oversampling)

    def solve_core(self, model: CoreEstimate, tol: float) -> CoreEstimate:
        # G = argmin ‖(T⁽ᴺ⁺¹⁾ ⊗ A⁽ⁿ⁾) vec(G) − T⁽ᴺ⁺¹⁾ vec(Y)‖
        design = fourier_design(model.core_spectra, self._core_hash.size)
        model.core = design.solve(model.target, model.core, tol).reshape(model.core.shape)
        lost = energy(np.abs(design.times(model.core) - model.target))
        model.squares = lost / (energy(np.abs(model.target)) or 1)
        return model

    def _solution_map(self, model: CoreEstimate, mode: int) -> tuple[Array, Array]:
        """A basis of the core's fibres, and the map from the sketched unfolding to its factor."""
        # A⁽ⁿ⁾ = argmin ‖T⁽ⁿ⁾ (⊗ A⁽ⁱ⁾ over i ≠ n) G₍ₙ₎ᵀ Aᵀ − T⁽ⁿ⁾ Y₍ₙ₎ᵀ‖
        design = sketched_kronecker(without(model.spectra, mode), self._hash.size)
        span = qr(fibres(model.core, mode))[0]
        return span, np.linalg.pinv(design @ span, 1e-10).T

    def _solve_factor(self, model: CoreEstimate, mode: int, unfolding: Unfolding) -> CoreEstimate:
        span, solution = self._solution_map(model, mode)
        model.factors[mode], triangle = qr(unfolding.times(solution))
        model.core = from_fibres(span @ triangle.T, model.core.shape, mode)
        return model


class FreshSketches(_Steps):
    """Algorithm S1."""

    def update(self, model: CoreEstimate, mode: int, step: Sweep) -> CoreEstimate:
        job = self._job
        hash = factor_hash(job, self._oversampling, step.number * len(model.factors) + mode)
        model.spectra = spectra(job, hash, model.factors)
        return self._solve_factor(model, mode, *job.source.answer([UnfoldingSketch(hash, mode)]))

    def sweep(self, model: CoreEstimate, step: Sweep) -> CoreEstimate:
        job, model = self._job, super().sweep(model, step)
        hash = core_hash(job, self._oversampling, step.number + 1)
        model.target = fourier_target(*job.source.answer([WholeSketch(hash)]))
        model.core_spectra = spectra(job, hash, model.factors)
        return self.solve_core(model, ROUGH_TOL)


class FixedSketches(_Steps):
    """Algorithm S2, and for the modes that are `doubled` S3."""

    def __init__(self, job: Job, options: TuckerTS, sketches: list[Unfolding]) -> None:
        super().__init__(job, options)
        self._unfoldings = dict(zip(job.modes, sketches, strict=True))
        asked = options.double_sketch
        self.doubled = {
            mode: (self._double(mode, self._hash), self._double(mode, self._core_hash))
            for mode in job.modes
            if (self._pays_to_double(mode) if asked is None else asked)
        }

    def update(self, model: CoreEstimate, mode: int, step: Sweep) -> CoreEstimate:
        if mode in self.doubled:
            return self._solve_sketched_factor(model, mode)
        factor = self._solve_factor(model, mode, self._unfoldings[mode]).factors[mode]
        slices = self._job.source.slices(mode)
        model.spectra[mode] = self._hash.spectra(mode, slices, factor)
        model.core_spectra[mode] = self._core_hash.spectra(mode, slices, factor)
        return model

    def sweep(self, model: CoreEstimate, step: Sweep) -> CoreEstimate:
        return self.solve_core(super().sweep(model, step), ROUGH_TOL)

    def _pays_to_double(self, mode: int) -> bool:
        """The paper's rule, unless the double sketch would dwarf a sparse tensor."""
        source, rows = self._job.source, self._hash.size + self._core_hash.size
        cells = rows * self._hash.size
        return source.extents[mode] >= rows and cells <= source.cost.numbers

    def _double(self, mode: int, hash: TensorHash) -> Array:
        size = 24 * hash.size * self._hash.size
        require_memory(size, "a double sketch", "lower rank or oversampling")
        cells = hash.cells(mode, self._job.source.slices(mode))
        return self._unfoldings[mode].sketch_rows(cells, hash.size)

    def _solve_sketched_factor(self, model: CoreEstimate, mode: int) -> CoreEstimate:
        span, solution = self._solution_map(model, mode)
        small, large = (sketch @ solution for sketch in self.doubled[mode])
        # The larger sketch stands in for the factor in the QR (equation S22).
        basis, triangle = qr(large)
        model.core = from_fibres(span @ triangle.T, model.core.shape, mode)
        model.spectra[mode] = fft.rfft((small @ np.linalg.pinv(triangle, 1e-14)).T)
        model.core_spectra[mode] = fft.rfft(basis.T)
        return model
