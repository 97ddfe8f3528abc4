"""Higher-order orthogonal iteration. See `methods.HOOI`."""

import numpy as np

from ..._base.types import Array
from ..._models.tucker_algebra import Parts, rotated
from ..._numerics.linalg import compressed, energy, fibres, principal_axes, qr
from ...methods import HOOI
from ..convergence import Convergence
from .job import Fit, Job
from .start import starting_factors
from .sweeps import power_step, projected, refine

_TOL = 1e-4
# Extra columns in the subspace iteration, whose rate is the gap across them.
_OVERSAMPLING = 5
_MAX_ROUNDS = 12


def hooi(job: Job, options: HOOI) -> Fit:
    source = job.source
    start = projected(source, starting_factors(job, options.start, oversampling=4)[0])
    progress = Convergence(source.energy, energy(start.core), _TOL if job.tol is None else job.tol)

    def sweep(parts: Parts, progress: Convergence, spares: dict[int, Array]) -> Parts:
        for mode, _ in compressed(parts.factors):
            parts = _leading_vectors(job, parts, mode, spares, progress.threshold)
        return parts

    return refine(job, start, progress, sweep)


def _leading_vectors(
    job: Job, parts: Parts, mode: int, spares: dict[int, Array], threshold: float
) -> Parts:
    """Subspace iteration from the present factor and the spare columns of the last sweep."""
    factors = list(parts.factors)
    factor = dict(compressed(factors))[mode]
    extent, rank = factor.shape
    width = min(rank + _OVERSAMPLING, extent, parts.core.size // rank)
    if mode not in spares:
        spares[mode] = job.random.named("spares").child(mode).normal(extent, width - rank)
    factors[mode] = qr(np.hstack([factor, spares[mode].astype(factor.dtype)]))[0]

    explained = energy(parts.core)
    for _ in range(_MAX_ROUNDS):
        wide = power_step(job.source, projected(job.source, factors), mode)
        factors = wide.factors
        axes, energies = principal_axes(fibres(wide.core, mode))
        gain = energies[:rank].sum() - explained
        explained += gain
        if gain <= max(threshold, 16 * float(np.finfo(factor.dtype).eps) * explained):
            break
        threshold = max(threshold, gain / 100)

    def along(columns: Array) -> Parts:
        return rotated(wide, [columns if other == mode else None for other in range(len(factors))])

    if width > rank:
        spares[mode] = dict(compressed(along(axes[:, rank:]).factors))[mode]
    return along(axes[:, :rank])
