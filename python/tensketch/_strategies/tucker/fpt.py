"""Algorithm 2 of Mahankali, Woodruff and Zhang. See `methods.FPT`."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from ..._base.ranks import given_ranks, mapped_ranks
from ..._base.types import Array, Ranks
from ..._models.tucker.algebra import TuckerFactors, rotated
from ..._models.tucker.ranks import attainable
from ..._numerics.linalg import fibres, principal_axes, qr
from ..._problem.call import Call, Fit
from ..._problem.tucker import Job, TuckerFit
from ..._sketching.accumulators.sizes import sizes_for_memory
from ...methods import FPT, OnePass
from ..search import SCORED_PER_RANK, best_guess, checked_width, squared_norms
from .streaming import one_pass

# The sketch's own error adds about order * rank / width to the squared error.
_WIDTH_PER_RANK = 24
_SKETCH_BYTES = 64 << 20

REMEDY = "raise trials or width of methods.FPT, or pass the model as init= to another method"


def fpt(job: Job, options: FPT) -> TuckerFit:
    parts = sketched_model(job, options)
    rotations = best_subspaces(job, options, parts.core, job.ranks)
    return Fit(rotated(parts, rotations), [], True, False, REMEDY)


def sketched_model(job: Job, options: FPT) -> TuckerFactors:
    """One pass. Every guess lies in the span of these factors, and is scored on this core."""
    shape, rank = job.source.shape, max(job.rank_of.values())
    affordable = max(sizes_for_memory(shape, _SKETCH_BYTES + 800 * sum(shape)).k)
    width = checked_width(options, rank) or max(
        min(_WIDTH_PER_RANK * rank, affordable), 2 * rank + 1
    )
    scored = mapped_ranks(job.ranks, lambda own: min(SCORED_PER_RANK * own, width))
    wide = dataclasses.replace(job, ranks=attainable(scored, job.source.extents))
    return one_pass(wide, OnePass(k=width)).model


def unfolding_root(core: Array, mode: int) -> Array:
    """A square matrix whose product with a Gaussian is distributed as the unfolding's is."""
    axes, energies = principal_axes(fibres(core, mode))
    return axes * np.sqrt(energies / (energies[0] or 1))


def best_subspaces(call: Call, options: FPT, core: Array, ranks: Ranks) -> list[Array | None]:
    roots = {mode: unfolding_root(core, mode) for mode in given_ranks(ranks)}
    # The modes that are kept whole enter the score only through a small projection.
    sides = [core.shape[mode] for mode in roots]
    flat = np.moveaxis(core, list(roots), range(len(roots))).reshape(np.prod(sides), -1)
    flat = qr(flat.T)[1].T if flat.shape[1] > len(flat) else flat

    def bases(guesses: Sequence[Array]) -> list[Array]:
        return [np.linalg.qr(root @ g)[0] for root, g in zip(roots.values(), guesses, strict=True)]

    def score(guesses: Sequence[Array]) -> Array:
        # With U^m a basis of M_m(A) times a Gaussian, the cost is ‖A‖² − ‖A ×_m (U^m)ᵀ‖².
        small = flat[None]
        for basis in bases(guesses):
            small = small.reshape(len(small), basis.shape[1], -1).mT @ basis
        return -squared_norms(small)

    shapes = [(core.shape[mode], rank) for mode, rank in given_ranks(ranks).items()]
    found = dict(zip(roots, bases(best_guess(call, options, shapes, score)), strict=True))
    return [found.get(mode) for mode in range(core.ndim)]
