"""Algorithms 6 and 7 of Mahankali, Woodruff and Zhang. See `methods.FPT`."""

from collections.abc import Sequence

import numpy as np

from ..._base.types import Array
from ..._models.tree.algebra import orthogonalized, truncated
from ..._models.tree.train_algebra import Train, as_form, as_train, reversed_train
from ..._problem.tree import Job, TreeFit
from ..._sketching.accumulators.tree_maps import Design
from ..._sketching.tuning import Search
from ...methods import FPT
from ..search import REMEDY, checked_width, gaussians, rounds
from .sketch import sketched_fit


def fpt(job: Job, options: FPT) -> TreeFit:
    if options.bicriteria:
        raise ValueError("only CP has a bicriteria search; for a train, use methods.Sketch")
    width = checked_width(options, max(job.ranks)) or Search.train_width_per_rank * max(job.ranks)
    design = Design(job.ranks, (width,) * len(job.ranks), is_paired=True)
    ranks = tuple(Search.scored_per_rank * rank for rank in job.ranks)
    fit = sketched_fit(job, design, ranks)
    scored = as_train(truncated(fit.model, ranks)[0])
    # With the later cores orthonormal, a Gaussian on a bond stands for one on all their modes.
    backwards = as_train(orthogonalized(as_form(reversed_train(scored))))
    train = reversed_train(backwards)

    guesses = _best_guesses(job, options, train)
    for _ in range(Search.train_sweeps * options.refine):
        # The overlaps with one side's cores are the guesses of an ALS sweep from the other.
        for side in train, backwards:
            guesses = [overlap.mT for overlap in _candidates(side, guesses)[1][::-1]]
    form = as_form([stack[0] for stack in _candidates(train, guesses)[0]])
    return fit._replace(model=form, remedy=REMEDY)


def _best_guesses(job: Job, options: FPT, train: Train) -> list[Array]:
    """A stack of one guess for each bond."""
    most = max(Search.round_numbers // sum(core.size for core in train), 1)
    best, best_energy = [], -1.0
    for count, random in rounds(job, options, 1, most):
        guesses = [
            gaussians(random.child(bond), count, train[bond].shape[2], rank)
            for bond, rank in enumerate(job.ranks)
        ]
        energies = np.square(_candidates(train, guesses)[0][-1]).reshape(count, -1).sum(axis=1)
        if energies[number := np.argmax(energies)] > best_energy:
            best, best_energy = [guess[number][None] for guess in guesses], energies[number]
    return best


def _candidates(train: Train, guesses: Sequence[Array]) -> tuple[list[Array], list[Array]]:
    """For stacks of guesses, the stacks of their cores, and of the overlaps with the train."""
    left, cores, overlaps = np.ones((1, 1, 1)), [], []
    for core, guess in zip(train, guesses, strict=False):
        unfolding = (left[:, None] @ core).reshape(len(left), -1, core.shape[2])
        # Uⁱ = orth(A_i G_i), for the unfolding A_i that the cores so far leave, and a guess G_i
        basis = np.linalg.qr(unfolding @ guess)[0]
        left = basis.mT @ unfolding
        cores.append(basis.reshape(len(basis), len(core), -1, basis.shape[2]))
        overlaps.append(left)
    return [*cores, left[:, None] @ train[-1]], overlaps
