"""Algorithms 6 and 7 of Mahankali, Woodruff and Zhang. See `methods.FPT`."""

from collections.abc import Sequence

import numpy as np

from ..._base.types import Array
from ..._models.tree.algebra import orthogonalized
from ..._models.tree.train_algebra import Train, as_form, as_train
from ..._models.tree.truncation import truncated
from ..._problem.tree import Job, TreeFit
from ..._sketching.accumulators.tree_maps import Design
from ...methods import FPT
from ..search import SCORED_PER_RANK, best_guess, checked_width, squared_norms
from ..tucker.fpt import REMEDY
from .sketch import sketched_fit

_WIDTH_PER_RANK = 12


def _reversed(train: Train) -> list[Array]:
    return [core.mT for core in train[::-1]]


def fpt(job: Job, options: FPT) -> TreeFit:
    if options.bicriteria:
        raise ValueError("only CP has a bicriteria search; for a train, use methods.Sketch")
    width = checked_width(options, max(job.ranks)) or _WIDTH_PER_RANK * max(job.ranks)
    fit = sketched_fit(job, Design(job.ranks, (width,) * len(job.ranks), is_paired=True))
    scored = as_train(truncated(fit.model, tuple(SCORED_PER_RANK * rank for rank in job.ranks))[0])
    # With the later cores orthonormal, a Gaussian on a bond stands for one on all their modes.
    train = _reversed(as_train(orthogonalized(as_form(_reversed(scored)))))

    def cores(guesses: Sequence[Array]) -> list[Array]:
        left, found = np.ones((1, 1, 1)), []
        for core, guess in zip(train, guesses, strict=False):
            unfolding = (left[:, None] @ core).reshape(len(left), -1, core.shape[2])
            # Uⁱ = orth(A_i G_i), for the unfolding A_i that the cores so far leave, and a guess G_i
            basis = np.linalg.qr(unfolding @ guess)[0]
            left = basis.mT @ unfolding
            found.append(basis.reshape(len(basis), len(core), -1, basis.shape[2]))
        return [*found, left[:, None] @ train[-1]]

    shapes = [(core.shape[2], rank) for core, rank in zip(train, job.ranks, strict=False)]
    best = best_guess(job, options, shapes, lambda guesses: -squared_norms(cores(guesses)[-1]))
    form = as_form([stack[0] for stack in cores([guess[None] for guess in best])])
    return fit._replace(model=form, remedy=REMEDY)
