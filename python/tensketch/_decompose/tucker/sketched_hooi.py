"""HOOI with each step solved on a TensorSketch. See `methods.SketchedHOOI`."""

import numpy as np

from ..._numerics.linalg import energy, from_fibres
from ..._sketching.row_kronecker import sketched_kronecker
from ...methods import SketchedHOOI
from .job import Fit, Job
from .sketched import (
    factor_hash,
    finish,
    full_ranks,
    iterate,
    spectra,
    start_matrices,
    unfolding_sketches,
    without,
)
from .subspace import constrained_least_squares

_MAX_SWEEPS = 10


def sketched_hooi(job: Job, options: SketchedHOOI) -> Fit:
    source, core = job.source, np.empty(full_ranks(job))
    hash = factor_hash(job, options.oversampling)
    factors, sketches = start_matrices(job, options, unfolding_sketches(job, hash))
    unfoldings = dict(zip(job.modes, sketches, strict=True))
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
