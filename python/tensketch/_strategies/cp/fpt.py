"""Algorithms 8 and 9 of Mahankali, Woodruff and Zhang. See `methods.FPT`."""

import numpy as np

from ..._base.memory import require_memory
from ..._base.types import Ranks
from ..._models.cp.algebra import Kruskal
from ..._numerics.linalg import compressed, times
from ..._problem.call import Fit
from ..._problem.cp import CpFit, Job
from ..._sketching.tuning import Search
from ...methods import FPT
from ..search import REMEDY
from ..tucker.fpt import Sketched, best_subspaces, projected_on, sketched_data
from .sweeps import RELAXED, of_core

# The core is tiny, so ALS can run until the fit is exact, where the paper solves polynomials.
_SWEEPS = RELAXED.but(tol=1e-8)


def fpt(job: Job, options: FPT) -> CpFit:
    job.refuse_regularizers("fpt", "its factors are Gaussian guesses")
    sketched = sketched_data(job.as_tucker(job.rank), options)
    terms = (_bicriteria if options.bicriteria else _of_exact_rank)(job, options, sketched)
    return Fit(terms, [], True, remedy=REMEDY)


def _of_exact_rank(job: Job, options: FPT, sketched: Sketched) -> Kruskal:
    """Algorithm 9: project on the guesses A_i S_i to a core of k^q, and solve CP there."""
    ranks = tuple(min(job.rank, side) for side in sketched.parts.core.shape)
    # Refinement brings all the good candidates to the same subspaces.
    count = 1 if options.refine else Search.cp_candidates
    fits = [
        of_core(job, projected_on(sketched, candidate, ranks, options), _SWEEPS)
        for candidate in best_subspaces(job, options, sketched, ranks, count)
    ]
    return min(fits, key=lambda fit: fit.history[-1:] or [1.0]).model


def _bicriteria(job: Job, options: FPT, sketched: Sketched) -> Kruskal:
    """Algorithm 8: a term for each combination of the guessed columns, up to k^(q − 1) in all."""
    ranks: Ranks = *(min(job.rank, side) for side in sketched.parts.core.shape[:-1]), None
    best = best_subspaces(job, options, sketched, ranks)[0]
    if options.refine:  # the last mode keeps all its directions
        ranks = *ranks[:-1], sketched.parts.core.shape[-1]
        best.rotations[-1] = np.eye(sketched.parts.core.shape[-1])
    core, factors = projected_on(sketched, best, ranks, options)
    *guessed, last = (factor for _, factor in compressed(factors))
    flat = core.reshape(-1, core.shape[-1])
    require_memory(24 * len(flat) * sum(job.source.shape), "the bicriteria model", "lower rank")
    columns = np.unravel_index(np.arange(len(flat)), core.shape[:-1])
    taken = [factor.take(mine, axis=1) for factor, mine in zip(guessed, columns, strict=True)]
    return Kruskal(np.ones(len(flat)), [*taken, times(last, flat.T)])
