"""The default for an array that fits in the cache, where Python would take most of the time."""

import math

import numpy as np

from ... import _core
from ..._models.tucker.algebra import TuckerFactors
from ..._problem.call import Fit
from ..._problem.tucker import Job, TuckerFit
from ..._solvers.convergence import implied_error
from ..._sources.memory.dense import DenseSource

# The multiply-adds of one product, up to which one thread in float64 is the quicker.
_MOST_WORK = 1 << 19
_LONGEST_MODE = 64  # the start finds all the eigenvectors of each mode
# The limit, and the least gain of one sweep. Flat spectra have long plateaus.
_SWEEPS, _TOL = 500, 1e-5
# Gram matrices cannot order what is left when it is under this share of the energy.
_LEAST_LOSS = 1e-8


def small_fit(job: Job) -> TuckerFit | None:
    """An HOSVD, and then all the sweeps in one call of the core, which count as one.

    None if the array is not small, if it is nearly of this rank, or if the sweeps have a limit.
    """
    source, rank_of = job.source, job.rank_of
    is_default = all(value is None for value in (job.init, job.max_sweeps, job.tol, job.rel_error))
    if not (is_default and isinstance(source, DenseSource) and _is_small(job)):
        return None
    cells = np.multiply(source.array, source.scale, dtype=np.float64)
    kept = [mode for mode in range(cells.ndim) if mode not in rank_of]
    copies, start, lost = [], [], 0.0
    for mode, rank in rank_of.items():
        others = [other for other in rank_of if other != mode]
        copies.append(np.ascontiguousarray(cells.transpose(*others, mode, *kept)))
        unfolding = cells.swapaxes(0, mode).reshape(cells.shape[mode], -1)
        energies, vectors = np.linalg.eigh(unfolding @ unfolding.T)
        start.append(vectors[:, : -rank - 1 : -1])
        lost = max(lost, energies[:-rank].sum())
    if lost <= _LEAST_LOSS * source.energy:
        return None
    flat, found, converged = _core.settle_small_tucker(copies, start, _SWEEPS, _TOL)
    axes = [mode, *kept, *others]
    core = flat.reshape([(dict(enumerate(cells.shape)) | rank_of)[axis] for axis in axes])
    factors = dict(zip(rank_of, found, strict=True))
    order = sorted(range(cells.ndim), key=axes.__getitem__)
    parts = TuckerFactors(core.transpose(order), [factors.get(mode) for mode in range(cells.ndim)])
    error = implied_error(float(np.vdot(flat, flat)), source.energy)
    job.monitor.sweep_done("sweep", error, 0)
    return Fit(parts, [error], converged)


def _is_small(job: Job) -> bool:
    shape, rank_of = job.source.shape, job.rank_of
    work = math.prod(shape) * max(8, *rank_of.values())
    return work <= _MOST_WORK and max(shape[mode] for mode in rank_of) <= _LONGEST_MODE
