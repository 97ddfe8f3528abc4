"""Algorithms 1, 3, 6 and 7 of Mahankali, Woodruff and Zhang. See `methods.Sketch` and `FPT`."""

import functools
import math
from collections.abc import Sequence

import numpy as np

from ..._base.types import Array, Shape
from ..._models.tree.algebra import orthogonalized, truncated
from ..._models.tree.train_algebra import Train, as_form, as_train, reversed_train
from ..._problem.call import Fit
from ..._problem.tree import Job, TreeFit, require_room
from ..._sketching.accumulators.tree_maps import (
    Design,
    checked_widths,
    from_stored,
    planned_maps,
    require_room_for,
)
from ..._sketching.accumulators.tree_sketches import ChainSketch, NodeSketch, stored_sketches
from ..._sketching.tuning import Search, TreeSizes
from ...methods import FPT, Sketch
from ..search import REMEDY, checked_width, gaussians, rounds


def sketch(job: Job, options: Sketch) -> TreeFit:
    widths = checked_widths(options.width, job.ranks, job.tree)
    design = Design(job.ranks, widths, options.size, options.outer_size, bool(options.paired))
    if options.bicriteria or job.rel_error is not None:
        return sketched_fit(job, design)
    if widths is None and (crowded := _crowded(job)):
        usual, wider = TreeSizes.width_per_rank, TreeSizes.crowded_width_per_rank
        wanted = tuple((wider if u in crowded else usual) * r for u, r in enumerate(job.ranks))
        design = design._replace(widths=wanted)
    fit = sketched_fit(job, design, job.ranks)
    return fit._replace(model=truncated(fit.model, job.ranks)[0])


def _crowded(job: Job) -> list[int]:
    """The nodes whose columns a non-zero multiplies in pairs, unless the sketch is stored."""
    nodes = job.tree.nodes if job.source.can_reread else ()
    return [u for mode, below in nodes if len(below) + (mode is not None) > 2 for u in below]


def sketched_fit(job: Job, design: Design, ranks: Shape | None = None) -> TreeFit:
    """The model of the full width, or a narrower one if that is large and will be cut to `ranks`.

    Sketches are stored only if they are small beside the data, or that can be read only once.
    """
    source, nodes, estimate = job.source, range(len(job.tree.nodes)), None
    maps = planned_maps(
        job.tree, source.shape, design, not source.can_reread, job.random, source.extents
    )
    kept = maps.kept_ranks(ranks, source.extents, _crowded(job))
    require_room(job.tree, kept, source.extents)
    slices = [source.slices(m) for m in range(len(source.shape))]
    numbers = maps.numbers(source.extents)
    if not source.can_reread or numbers <= min(
        source.cost.numbers // 8, TreeSizes.stored_bytes // 8
    ):
        require_room_for(maps, source.extents, "lower rank, or width or size of methods.Sketch")
        extra = [] if source.can_reread else [ChainSketch(maps.error_chain)]
        sketches = source.answer([*stored_sketches(maps), *extra])
        solved = from_stored(sketches)
        if extra:
            estimate = functools.partial(
                maps.estimated_error, slices=slices, error_sketch=sketches[-1]
            )
    else:

        def solved(v: int, duals: list[Array], /) -> Array:
            (core,) = source.answer([NodeSketch(maps, v, duals)])
            job.monitor.sweep_done("mode", math.nan, len(nodes) - v - 1)
            return core

    remedy = f"raise width (now {max(maps.widths)}) and size (now {maps.size}) of methods.Sketch"
    remedy += ", or use method='auto'" * source.can_reread
    return Fit(maps.recover(slices, solved, kept), [], True, False, remedy, estimate=estimate)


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
