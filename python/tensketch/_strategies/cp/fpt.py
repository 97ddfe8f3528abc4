"""Algorithms 8 and 9 of Mahankali, Woodruff and Zhang. See `methods.FPT`."""

import functools
from collections.abc import Sequence

import numpy as np

from ..._base.memory import require_memory
from ..._base.types import Array
from ..._models.cp.algebra import Kruskal
from ..._models.tucker.algebra import TuckerFactors, rotated
from ..._numerics.linalg import compressed, times
from ..._problem.call import Fit
from ..._problem.cp import CpFit, Job
from ...methods import FPT
from ..search import best_guess, squared_norms
from ..tucker.fpt import REMEDY, best_subspaces, sketched_model, unfolding_root


def fpt(job: Job, options: FPT) -> CpFit:
    job.refuse_regularizers("fpt", "its factors are Gaussian guesses")
    parts = sketched_model(job.as_tucker(job.rank), options)
    terms = (_bicriteria if options.bicriteria else _of_exact_rank)(job, options, parts)
    return Fit(terms, [], True, remedy=REMEDY)


def _of_exact_rank(job: Job, options: FPT, parts: TuckerFactors) -> Kruskal:
    """Every factor but the last is guessed, and the last is solved for."""
    core = parts.core
    roots = [unfolding_root(core, mode) for mode in range(core.ndim - 1)]
    flat = core.reshape(-1, core.shape[-1])

    def factors(guesses: Sequence[Array]) -> tuple[list[Array], Array]:
        guessed = [root @ guess for root, guess in zip(roots, guesses, strict=True)]
        design = functools.reduce(
            lambda a, b: (a[:, :, None] * b[:, None]).reshape(len(a), -1, job.rank), guessed
        )
        last = np.linalg.pinv(design.mT @ design, 1e-13, hermitian=True) @ (design.mT @ flat)
        return [*guessed, last.mT], squared_norms(flat - design @ last)

    best = best_guess(job, options, [(len(r), job.rank) for r in roots], lambda g: factors(g)[1])
    small = factors([guess[None] for guess in best])[0]
    lifted = [times(basis, small[mode][0]) for mode, basis in compressed(parts.factors)]
    return Kruskal(np.ones(job.rank), lifted)


def _bicriteria(job: Job, options: FPT, parts: TuckerFactors) -> Kruskal:
    """A term for each combination of the guessed columns: up to rank^(order − 1) in all."""
    ranks = *(min(job.rank, side) for side in parts.core.shape[:-1]), None
    core, factors = rotated(parts, best_subspaces(job, options, parts.core, ranks))
    *guessed, last = (factor for _, factor in compressed(factors))
    flat = core.reshape(-1, core.shape[-1])
    require_memory(24 * len(flat) * sum(job.source.shape), "the bicriteria model", "lower rank")
    columns = np.unravel_index(np.arange(len(flat)), core.shape[:-1])
    taken = [factor.take(mine, axis=1) for factor, mine in zip(guessed, columns, strict=True)]
    return Kruskal(np.ones(len(flat)), [*taken, times(last, flat.T)])
