"""The sketched and sampled Tucker methods: their starts and their ends. See `methods`."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..._base.types import Array
from ..._models.tucker.algebra import TuckerFactors
from ..._numerics.hashing import TensorHash
from ..._numerics.linalg import cast, from_fibres
from ..._numerics.row_kronecker import fourier_design, fourier_target
from ..._problem.call import Fit
from ..._problem.tucker import Job, TuckerFit
from ..._runtime.steps import count_work
from ..._solvers.convergence import Steady
from ..._solvers.loop import Schedule, Sweep, Sweeps, run_sweeps
from ..._solvers.sketched_tucker import (
    FINAL_TOL,
    ROUGH_TOL,
    CoreEstimate,
    E,
    Estimate,
    FixedSketches,
    FreshSketches,
    SampledSteps,
    SketchedProducts,
    SketchedSteps,
    core_hash,
    factor_hash,
    factor_sketch_size,
    full_ranks,
    spectra,
)
from ..._solvers.tucker_squares import projected, refine
from ..._sources.linear_sketches import Unfolding, unfolding_sketch, whole_sketch
from ..._sources.protocol import LinearSketch
from ...methods import LeverageHOOI, SketchedHOOI, TuckerTS, TuckerTTMTS
from ...methods._shared import Sketched
from ..tuning import SWEEPS
from .start import starting_factors

# Malik and Becker's limit and threshold.
_SWEEPS = Schedule(max_sweeps=50, tol=1e-3, stopping=Steady())


def tucker_ts(job: Job, options: TuckerTS) -> TuckerFit:
    hash, larger = factor_hash(job, options.oversampling), core_hash(job, options.oversampling)
    fixed = [] if options.fresh_sketches else _unfolding_sketches(job, hash)
    factors, (whole, *sketches) = _start_matrices(job, options, [whole_sketch(larger), *fixed])
    start = CoreEstimate(
        np.zeros(full_ranks(job)),
        factors,
        spectra=spectra(job, hash, factors),
        core_spectra=spectra(job, larger, factors),
        target=fourier_target(whole),
    )
    objective = (
        FreshSketches(job, options)
        if options.fresh_sketches
        else FixedSketches(job, options, sketches)
    )
    objective.solve_core(start, ROUGH_TOL)
    swept = run_sweeps(objective, start, _SWEEPS, job)
    if isinstance(objective, FixedSketches) and objective.doubled and swept.history:
        # Those factors were held only as sketches, so one last sweep finds them in full.
        objective.doubled.clear()
        objective.sweep(swept.model, Sweep())
        count_work(sweeps=1)
    objective.solve_core(swept.model, FINAL_TOL)
    return _finish(job, options, swept.model.core, swept)


def tucker_ttmts(job: Job, options: TuckerTTMTS) -> TuckerFit:
    hash, larger = factor_hash(job, options.oversampling), core_hash(job, options.oversampling)
    asked = [whole_sketch(larger), *_unfolding_sketches(job, hash)]
    factors, (whole, *sketches) = _start_matrices(job, options, asked)
    start = Estimate(np.zeros(0), factors, spectra=spectra(job, hash, factors))
    swept = run_sweeps(SketchedProducts(job, hash, sketches), start, _SWEEPS, job)
    # vec(G) = (T⁽ᴺ⁺¹⁾ ⊗ A⁽ⁿ⁾)ᵀ T⁽ᴺ⁺¹⁾ vec(Y)
    design = fourier_design(spectra(job, larger, swept.model.factors), larger.size)
    core = design.adjoint_times(fourier_target(whole))
    return _finish(job, options, core.reshape(full_ranks(job)), swept)


def sketched_hooi(job: Job, options: SketchedHOOI) -> TuckerFit:
    hash = factor_hash(job, options.oversampling)
    factors, sketches = _start_matrices(job, options, _unfolding_sketches(job, hash))
    objective = SketchedSteps(job, hash, sketches)
    start = Estimate(np.zeros(0), factors, spectra=spectra(job, hash, factors))
    swept = run_sweeps(objective, start, _SWEEPS.but(max_sweeps=10), job)
    if not (core := swept.model.core).size:
        core = _core_of_start(job, *objective.problem(swept.model, job.modes[0]), factors)
    return _finish(job, options, core, swept)


def leverage_hooi(job: Job, options: LeverageHOOI) -> TuckerFit:
    factor_sketch_size(job, options.oversampling)  # refuses a bad size before any work
    factors, _ = _start_matrices(job, options)
    objective = SampledSteps(job, options)
    # Ma and Solomonik make 5. New samples keep the core changing, so `tol` seldom ends the run.
    swept = run_sweeps(objective, Estimate(np.zeros(0), factors), _SWEEPS.but(max_sweeps=5), job)
    if not (core := swept.model.core).size:
        core = _core_of_start(job, *objective.problem(factors, job.modes[0], 0), factors)
    return _finish(job, options, core, swept)


def _start_matrices(
    job: Job, options: Sketched, asked: Sequence[LinearSketch] = ()
) -> tuple[list[Array], list[Any]]:
    """The starting factors and the sketches that were asked for, all from one pass."""
    factors, answers = starting_factors(job, options.start, options.oversampling, asked)
    pairs = zip(cast(factors, np.float64), job.source.extents, strict=True)
    return [np.eye(extent) if factor is None else factor for factor, extent in pairs], answers


def _unfolding_sketches(job: Job, hash: TensorHash) -> list[LinearSketch]:
    return [unfolding_sketch(hash, mode) for mode in job.modes]


def _core_of_start(job: Job, unfolding: Unfolding, design: Array, factors: list[Array]) -> Array:
    """The core for these factors, from the sketched problem of the first compressed mode."""
    mode = job.modes[0]
    part = np.linalg.lstsq(design, unfolding.transposed_times(factors[mode]))[0]
    return from_fibres(part, full_ranks(job), mode)


def _finish(job: Job, options: Sketched, core: Array, swept: Sweeps[E]) -> TuckerFit:
    matrices, history, converged = swept.model.factors, swept.history, swept.converged
    factors = [None if rank is None else f for rank, f in zip(job.ranks, matrices, strict=True)]
    if options.exact_sweeps == 0:
        remedy = f"raise oversampling (now {options.oversampling:g}), or set exact_sweeps"
        return Fit(TuckerFactors(core, factors), history, converged, False, remedy)
    start = projected(job.source, factors)
    exact = refine(job.with_sweeps(options.exact_sweeps), start, SWEEPS.but(tol=0.0))
    return Fit(exact.model, history + exact.history, converged or exact.converged)
