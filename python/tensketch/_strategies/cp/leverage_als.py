"""ALS on sampled rows of the Khatri-Rao product. See `methods.LeverageALS`."""

import math

import numpy as np

from ..._base.memory import require_memory
from ..._base.types import Array
from ..._numerics.linalg import cross, times
from ..._numerics.row_kronecker import random_rows
from ..._problem.cp import CpFit, Job
from ..._problem.state import CpState
from ...methods import LeverageALS
from .sketched import finished, sketch_size, sketched_sweeps
from .start import starting_terms


def _basis(factor: Array) -> Array:
    """An orthonormal basis of the columns, which may be dependent."""
    values, vectors = np.linalg.eigh(cross(factor, factor))
    kept = values > 1e-12 * values[-1]
    return times(factor, vectors[:, kept] / np.sqrt(values[kept]))


def leverage_als(job: Job, options: LeverageALS) -> CpFit:
    size = sketch_size(job, options.oversampling, job.rank**2)
    require_memory(
        8 * size * job.rank * (len(job.source.shape) + 1), "the sample", "lower oversampling"
    )
    bases: dict[int, Array] = {}

    def problem(number: int, mode: int, model: CpState) -> tuple[Array, Array]:
        bases.pop(mode, None)  # it is about to change
        others = {other: factor for other, factor in enumerate(model.factors) if other != mode}
        bases.update({other: _basis(others[other]) for other in others.keys() - bases})
        random = job.random.named("rows").child(number, mode)
        sample = random_rows([bases[other] for other in others], size, random)
        design = math.prod(sample.design(list(others.values())), start=np.ones(1))
        return design, job.source.sample_fibres(mode, sample).times(design)

    fit = sketched_sweeps(job, starting_terms(job, options.start, options.oversampling)[0], problem)
    return finished(
        job, fit, options.exact_sweeps, f"raise oversampling (now {options.oversampling:g})"
    )
