"""HOOI with each step solved on a TensorSketch. See `methods.SketchedHOOI`."""

import numpy as np

from ..._linalg import energy, from_fibres
from ..._row_kronecker import sketched_kronecker
from ...methods import SketchedHOOI
from .job import Fit, Job
from .sketched import (
    factor_hash,
    finish,
    full_ranks,
    iterate,
    modes_of,
    spectra,
    start_matrices,
    without,
)
from .subspace import constrained_least_squares

_MAX_SWEEPS = 10


def sketched_hooi(job: Job, options: SketchedHOOI) -> Fit:
    source, core = job.source, np.empty(full_ranks(job))
    hash = factor_hash(job, options.oversampling)
    factors = start_matrices(job, options)
    unfoldings = {mode: source.sketch_unfolding(hash, mode) for mode in modes_of(job)}
    rows = spectra(job, hash, factors)

    def sweep(_: int) -> float:
        for mode, unfolding in unfoldings.items():
            design = sketched_kronecker(without(rows, mode), hash.size)
            factors[mode], part = constrained_least_squares(
                unfolding, design, factors[mode], job.random
            )
            core[...] = from_fibres(part, core.shape, mode)
            rows[mode] = hash.spectra(mode, source.slices(mode), factors[mode])
        return energy(core)

    return finish(job, options, core, factors, iterate(job, _MAX_SWEEPS, sweep))
