"""HOOI with each step solved on a sample of the fibres. See `methods.LeverageHOOI`."""

import math

import numpy as np

from ..._numerics.linalg import energy, from_fibres
from ..._sketching.leverage import random_rows, top_rows
from ..._sketching.row_kronecker import row_kronecker
from ...methods import LeverageHOOI
from .job import Fit, Job
from .sketched import (
    factor_sketch_size,
    finish,
    full_ranks,
    iterate,
    sketch_size,
    start_matrices,
    without,
)
from .subspace import constrained_least_squares

# Ma and Solomonik's number. New samples keep the core changing, so `tol` seldom ends the run.
_MAX_SWEEPS = 5


def leverage_hooi(job: Job, options: LeverageHOOI) -> Fit:
    factor_sketch_size(job, options.oversampling)  # refuses a bad size before any work
    core = np.empty(full_ranks(job))
    factors, _ = start_matrices(job, options)

    def sweep(number: int) -> float:
        for mode in job.modes:
            others = without(factors, mode)
            size = sketch_size(math.prod(f.shape[1] for f in others), options.oversampling)
            if options.deterministic:
                sample = top_rows(others, size)
            else:
                sample = random_rows(others, size, job.random.named("samples").child(number, mode))
            design = row_kronecker(sample.design(others))
            fibres = job.source.sample_fibres(mode, sample)
            factors[mode], part = constrained_least_squares(
                fibres, design, factors[mode], job.random
            )
            core[...] = from_fibres(part, core.shape, mode)
        return energy(core)

    return finish(job, options, core, factors, iterate(job, _MAX_SWEEPS, sweep))
