"""Tucker-TTMTS: HOOI with each product sketched. See `methods.TuckerTTMTS`."""

from ..._sketching.row_kronecker import fourier_design, fourier_target, sketched_kronecker
from ..._sources.questions import WholeSketch
from ...methods import TuckerTTMTS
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
from .subspace import leading_vectors

_MAX_SWEEPS = 50


def tucker_ttmts(job: Job, options: TuckerTTMTS) -> Fit:
    source, ranks = job.source, full_ranks(job)
    hash, larger = factor_hash(job, options.oversampling), core_hash(job, options.oversampling)
    questions = [WholeSketch(larger), *unfolding_sketches(job, hash)]
    factors, (whole, *sketches) = start_matrices(job, options, questions)
    unfoldings = dict(zip(job.modes, sketches, strict=True))
    rows = spectra(job, hash, factors)

    def sweep(_: int) -> float:
        for mode, unfolding in unfoldings.items():
            design = sketched_kronecker(without(rows, mode), hash.size)
            factors[mode], core = leading_vectors(unfolding, design, factors[mode], job.random)
            rows[mode] = hash.spectra(mode, source.slices(mode), factors[mode])
        return float((core**2).sum())

    run = iterate(job, _MAX_SWEEPS, sweep)
    design = fourier_design(spectra(job, larger, factors), larger.size)
    core = design.adjoint_times(fourier_target(whole))
    return finish(job, options, core.reshape(ranks), factors, run)
