"""Tucker-TS: alternating least squares on TensorSketches. See `methods.TuckerTS`."""

import numpy as np

from ..._base.memory import fits
from ..._base.types import Array
from ..._numerics import fft
from ..._numerics.linalg import energy, fibres, from_fibres, qr
from ..._sketching.hashing import TensorHash
from ..._sketching.row_kronecker import fourier_design, fourier_target, sketched_kronecker
from ..._sources.questions import UnfoldingSketch, WholeSketch
from ..._sources.unfolding import Unfolding
from ...methods import TuckerTS
from .job import Fit, Job
from .sketched import (
    core_hash,
    factor_hash,
    finish,
    full_ranks,
    iterate,
    spectra,
    start_matrices,
    unfolding_sketches,
    without,
)

_MAX_SWEEPS = 50
# The core is only a step on the way until the last solve.
_ROUGH_TOL = 1e-6


def tucker_ts(job: Job, options: TuckerTS) -> Fit:
    solver = _Solver(job, options)
    sweep = solver.sweep_on_fresh_sketches if options.fresh_sketches else solver.sweep
    run = iterate(job, _MAX_SWEEPS, sweep)
    if solver.doubled:
        # Those factors were held only as sketches, so one last sweep finds them in full.
        solver.doubled = {}
        solver.sweep(0)
    solver.solve_core(tol=1e-13)
    return finish(job, options, solver.core, solver.factors, run)


class _Solver:
    """Keeps the core, and the spectra of each factor under the two hashes."""

    def __init__(self, job: Job, options: TuckerTS) -> None:
        self._job, self._oversampling = job, options.oversampling
        self._hash = factor_hash(job, self._oversampling)
        larger = core_hash(job, self._oversampling)
        fixed = [] if options.fresh_sketches else unfolding_sketches(job, self._hash)
        self.factors, (whole, *sketches) = start_matrices(
            job, options, [WholeSketch(larger), *fixed]
        )
        self._spectra = spectra(job, self._hash, self.factors)
        self._use_core_sketch(larger, whole)
        self._unfoldings: dict[int, Unfolding] = dict(zip(job.modes, sketches, strict=False))
        self.doubled: dict[int, tuple[Array, Array]] = {}
        for mode in self._unfoldings:
            if (
                self._pays_to_double(mode)
                if options.double_sketch is None
                else options.double_sketch
            ):
                self.doubled[mode] = (
                    self._double(mode, self._hash),
                    self._double(mode, self._core_hash),
                )
        self.core = np.zeros(full_ranks(job))
        self.solve_core(_ROUGH_TOL)

    def sweep(self, _: int) -> float:
        """Algorithms S2 and S3."""
        for mode in self._job.modes:
            if mode in self.doubled:
                self._solve_sketched_factor(mode)
            else:
                self._solve_factor(mode, self._unfoldings[mode])
        return self.solve_core(_ROUGH_TOL)

    def sweep_on_fresh_sketches(self, number: int) -> float:
        """Algorithm S1."""
        job = self._job
        for mode in job.modes:
            self._hash = factor_hash(job, self._oversampling, number * len(self.factors) + mode)
            self._spectra = spectra(job, self._hash, self.factors)
            self._solve_factor(mode, *job.source.answer([UnfoldingSketch(self._hash, mode)]))
        larger = core_hash(job, self._oversampling, number + 1)
        self._use_core_sketch(larger, *job.source.answer([WholeSketch(larger)]))
        return self.solve_core(_ROUGH_TOL)

    def solve_core(self, tol: float) -> float:
        design = fourier_design(self._core_spectra, self._core_hash.size)
        self.core = design.solve(self._target, self.core, tol).reshape(self.core.shape)
        return energy(self.core)

    def _use_core_sketch(self, hash: TensorHash, whole: Array) -> None:
        self._core_hash, self._target = hash, fourier_target(whole)
        self._core_spectra = spectra(self._job, hash, self.factors)

    def _pays_to_double(self, mode: int) -> bool:
        """The paper's rule, unless the double sketch would dwarf a sparse tensor."""
        source, rows = self._job.source, self._hash.size + self._core_hash.size
        cells = rows * self._hash.size
        return source.extents[mode] >= rows and cells <= source.stored and fits(24 * cells)

    def _double(self, mode: int, hash: TensorHash) -> Array:
        cells = hash.cells(mode, self._job.source.slices(mode))
        return self._unfoldings[mode].sketch_rows(cells, hash.size)

    def _solution_map(self, mode: int) -> tuple[Array, Array]:
        """A basis of the core's fibres, and the map from the sketched unfolding to its factor."""
        design = sketched_kronecker(without(self._spectra, mode), self._hash.size)
        span = qr(fibres(self.core, mode))[0]
        return span, np.linalg.pinv(design @ span, 1e-10).T

    def _solve_factor(self, mode: int, unfolding: Unfolding) -> None:
        span, solution = self._solution_map(mode)
        factor, triangle = qr(unfolding.times(solution))
        self.core = from_fibres(span @ triangle.T, self.core.shape, mode)
        slices = self._job.source.slices(mode)
        self.factors[mode] = factor
        self._spectra[mode] = self._hash.spectra(mode, slices, factor)
        self._core_spectra[mode] = self._core_hash.spectra(mode, slices, factor)

    def _solve_sketched_factor(self, mode: int) -> None:
        span, solution = self._solution_map(mode)
        small, large = (sketch @ solution for sketch in self.doubled[mode])
        # The larger sketch stands in for the factor in the QR (equation S22).
        basis, triangle = qr(large)
        self.core = from_fibres(span @ triangle.T, self.core.shape, mode)
        self._spectra[mode] = fft.rfft((small @ np.linalg.pinv(triangle, 1e-14)).T)
        self._core_spectra[mode] = fft.rfft(basis.T)
