"""Sweeps for flat spectra, such as those of a neural network's weights.

Where many singular values on both sides of the cut are nearly equal, each sweep gains little, but
the gains go on for long and cross plateaus. So the usual rule stops too early.
"""

import numpy as np

from ..._base.ranks import given_ranks
from ..._base.types import Array
from ..._models.tucker.algebra import TuckerFactors, rotated
from ..._numerics.linalg import cross, energy, fibres
from ..._numerics.spectra import falling_eigh
from ..._problem.tucker import Job
from ..._solvers.convergence import Score
from ..._solvers.loop import Schedule
from .sweeps import SWEEPS

# Measured on convolution kernels and noise, which pass all three, and on images, video and planted
# tensors, which each fail one. They compare the energy of the weakest column that is kept with ...
_OF_MIDDLE = 1 / 3  # that of the middle column,
_OF_DROPPED = 2.0  # the mean of those that are dropped, from above,
_OF_RESIDUAL = 0.05  # and the residual's, divided by the rank.
# Shares of the remaining energy, at two ranks. A plateau is one column that is slow to turn, which
# matters more where there are fewer. ResNet-18's kernels end within 0.04% of the converged error.
_RANKS, _TOLS = (32, 128), (2e-5, 3e-4)
_SWEEPS = SWEEPS.but(max_sweeps=300, relaxes=True, first_ratio=0.9, ratios=(0.8, 0.9))
# Below this share of the energy, the start's float32 has blurred the residual.
_LEAST_RESIDUAL = 1e-5


def cut_if_flat(wide: TuckerFactors, job: Job) -> TuckerFactors | None:
    """A float32 projection at the job's ranks, if they cut through a flat spectrum in some mode."""
    residual, is_flat = job.source.energy - energy(wide.core), False
    axes: list[Array | None] = [None] * len(job.ranks)
    for mode, rank in job.rank_of.items():
        columns = fibres(wide.core, mode)
        energies, vectors = falling_eigh(cross(columns, columns))
        axes[mode], left_out = vectors[:, :rank], job.source.extents[mode] - rank
        if rank > 2 and left_out > 0:
            lost = residual + energies[rank:].sum()
            least = max(_OF_MIDDLE * energies[rank // 2], _OF_RESIDUAL * lost / rank)
            is_flat |= least < energies[rank - 1] < _OF_DROPPED * lost / left_out
    if not is_flat or residual < _LEAST_RESIDUAL * job.source.energy:
        return None
    core, factors = rotated(wide, axes)
    return TuckerFactors(core.astype(np.float32), factors)


def flat_schedule(start: TuckerFactors, total: float) -> Schedule:
    explained, rank = energy(start.core), max(given_ranks(start.ranks).values())
    threshold = float(np.interp(rank, _RANKS, _TOLS)) * (total - explained)
    tol = min(threshold / Score.of_energy(explained, total).scale, SWEEPS.tol)
    return _SWEEPS.but(tol=tol)
