"""Higher-order orthogonal iteration. See `methods.HOOI`."""

import numpy as np

from ..._base.types import Array
from ..._models.tucker.algebra import TuckerFactors, rotated
from ..._numerics.linalg import compressed, energy, fibres, principal_axes
from ..._problem.tucker import Job, TuckerFit
from ..._solvers.loop import Sweep
from ..._solvers.tucker_squares import Orthonormal, PowerSteps, power_step, projected
from ...methods import HOOI
from .start import starting_factors
from .sweeps import SWEEPS, refine

_SWEEPS = SWEEPS.but(tol=1e-4)
# Extra columns in the subspace iteration, whose rate is the gap across them.
_OVERSAMPLING = 5
_MAX_ROUNDS = 12


def hooi(job: Job, options: HOOI) -> TuckerFit:
    start = projected(job.source, starting_factors(job, options.start, oversampling=4)[0])
    return refine(job, start, _SWEEPS, _LeadingVectors(job))


class _LeadingVectors(PowerSteps):
    def __init__(self, job: Job) -> None:
        super().__init__(job.source, job.modes)
        self._job = job

    def update(self, model: Orthonormal, mode: int, step: Sweep) -> Orthonormal:
        # A⁽ⁿ⁾ is the Rₙ leading left singular vectors of Y₍ₙ₎, where Y = T ×ₘ A⁽ᵐ⁾ᵀ over m ≠ n.
        model.parts = _leading_vectors(self._job, model.parts, mode, model.spares, step.threshold)
        return model


def _leading_vectors(
    job: Job, parts: TuckerFactors, mode: int, spares: dict[int, Array], threshold: float
) -> TuckerFactors:
    """Subspace iteration from the present factor and the spare columns of the last sweep."""
    factors = list(parts.factors)
    factor = dict(compressed(factors))[mode]
    rows, extent, rank = job.source.rows(mode), job.source.extents[mode], factor.shape[1]
    width = min(rank + _OVERSAMPLING, extent, parts.core.size // rank)
    if mode not in spares:
        random = job.random.named("spares").child(mode)
        spares[mode] = random.normal(rows.numbers(len(factor)), width - rank)
    factors[mode] = rows.qr(np.hstack([factor, spares[mode].astype(factor.dtype)]))[0]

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

    def along(columns: Array) -> TuckerFactors:
        return rotated(wide, [columns if other == mode else None for other in range(len(factors))])

    if width > rank:
        spares[mode] = dict(compressed(along(axes[:, rank:]).factors))[mode]
    return along(axes[:, :rank])
