"""The fixed-parameter searches of Mahankali, Woodruff and Zhang. See `methods.FPT`."""

import itertools
import math
import time
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from .._base.memory import require_memory
from .._base.ranks import core_shape, given_ranks, mapped_ranks
from .._base.types import Array, Ranks
from .._models.cp.algebra import Kruskal
from .._models.tree import algebra as trees
from .._models.tree.train_algebra import Train, as_form, as_train, reversed_train
from .._models.tucker.algebra import TuckerFactors, attainable, rotated, truncated
from .._numerics.hashing import TensorHash
from .._numerics.linalg import compressed, fibres, principal_axes, qr, times
from .._problem.call import Call, Fit
from .._problem.cp import CpFit
from .._problem.cp import Job as CpJob
from .._problem.tree import Job as TreeJob
from .._problem.tree import TreeFit
from .._problem.tucker import Job, TuckerFit
from .._runtime.random import Random
from .._sketching.accumulators.tree_maps import Design
from .._sketching.tuning import Search
from .._solvers.tucker_squares import projected
from .._sources.linear_sketches import Term
from .._sources.protocol import Piece
from ..methods import FPT, SketchedHOOI
from .cp.sweeps import RELAXED, of_core
from .tree.sketch import sketched_fit
from .tucker.sketched import sketched_hooi

REMEDY = "raise trials or width of methods.FPT, or pass the model as init= to another method"


def checked_width(options: FPT, rank: int) -> int | None:
    if options.width is not None and options.width < rank:
        raise ValueError(
            f"width={options.width} is too small; the smallest size that works is {rank}"
        )
    return options.width


def rounds(call: Call, options: FPT, tuple_size: int, most: int) -> Iterator[tuple[int, Random]]:
    """How many matrices to guess in each round, up to `most`, and their random numbers.

    A round of T guesses spends T^tuple_size of the trials.
    """
    left = options.trials or (Search.trials if options.seconds is None else math.inf)
    deadline = time.perf_counter() + (options.seconds or math.inf)
    for number in itertools.count():
        count = whole_root(min(left, most**tuple_size), tuple_size)
        yield count, call.random.named("guesses").child(number)
        left -= count**tuple_size
        call.monitor.sweep_done("trials", math.nan, None)
        if left == 0 or time.perf_counter() > deadline:
            return


def whole_root(number: float, degree: int) -> int:
    """The largest count, but at least 1, whose power is within the number."""
    root = round(number ** (1 / degree))
    return max(root - (root**degree > number), 1)


def gaussians(random: Random, count: int, rows: int, columns: int) -> Array:
    return random.normal(count, rows * columns).reshape(count, rows, columns)


def _sign_sketch(mode: int, buckets: int, width: int, random: Random) -> Term:
    """Â_m = M_m(A) S_mᵀ T_mᵀ, for a CountSketch S_m and a matrix of signs T_m."""

    def apply(piece: Piece) -> Array:
        signs = np.copysign(1.0, random.named("signs").normal(buckets, width))
        return piece.sketch_times(TensorHash(random, buckets), mode, signs)

    return Term({0: mode}, apply)


class Sketched(NamedTuple):
    """Every guess lies in the span of these factors, so it can be scored on this core."""

    parts: TuckerFactors
    spectra: dict[int, Array]  # Â_m = factor * spectrum * (orthonormal rows)


class Candidate(NamedTuple):
    explained: float  # the energy of the data's projection
    rotations: list[Array | None]  # of the factors of `Sketched`


def tucker_fpt(job: Job, options: FPT) -> TuckerFit:
    """Algorithm 2."""
    sketched = _sketched_data(job, options)
    best = best_subspaces(job, options, sketched, job.ranks)[0]
    parts = projected_on(sketched, best, job.ranks, options)
    return Fit(parts, [], True, job.source.can_reread, REMEDY)


def _sketched_data(job: Job, options: FPT) -> Sketched:
    """One pass for each Â_m, and one for the data's projection on their leading directions."""
    source, rank = job.source, max(job.rank_of.values())
    width = checked_width(options, rank) or max(Search.width_per_rank * rank, Search.least_width)
    if not source.can_reread:
        return _from_one_pass(job)
    most = min(whole_root(Search.core_numbers, len(job.rank_of)), width)
    scored = mapped_ranks(job.ranks, lambda own: max(min(Search.scored_per_rank * own, most), own))
    scored = attainable(scored, source.extents)
    numbers = math.prod(core_shape(scored, source.extents))
    require_memory(24 * numbers, "the core on which guesses are scored", "lower rank")
    buckets = max(Search.buckets_per_squared_rank * min(rank, 4) ** 2, 32 * width)
    streams = {mode: job.random.named("unfoldings").child(mode) for mode in job.rank_of}
    sketches = source.answer([_sign_sketch(m, buckets, width, own) for m, own in streams.items()])
    factors: list[Array | None] = [None] * len(scored)
    spectra = {}
    for (mode, count), sketch in zip(given_ranks(scored).items(), sketches, strict=True):
        basis, values, _ = np.linalg.svd(sketch, full_matrices=False)
        factors[mode], spectra[mode] = np.ascontiguousarray(basis[:, :count]), values[:count]
    return Sketched(projected(source, factors), spectra)


def _from_one_pass(job: Job) -> Sketched:
    """With no second pass, guesses are scored on a wider model from TensorSketch regressions."""
    shape = job.source.shape
    ranks = attainable(mapped_ranks(job.ranks, lambda own: own + Search.extra_columns), shape)
    options = SketchedHOOI(oversampling=Search.oversampling)
    parts = sketched_hooi(job.but(ranks=ranks).as_start(), options).model
    found = {m: principal_axes(fibres(parts.core, m)) for m, _ in compressed(parts.factors)}
    rotations = [found[mode][0] if mode in found else None for mode in range(len(shape))]
    return Sketched(rotated(parts, rotations), {m: np.sqrt(found[m][1]) for m in found})


def best_subspaces(
    call: Call, options: FPT, sketched: Sketched, ranks: Ranks, count: int = 1
) -> list[Candidate]:
    """The best few among all the tuples of guesses U^m = Â_m R, with R Gaussian, the best first."""
    core, rank_of = sketched.parts.core, given_ranks(ranks)
    # The modes that are kept whole enter the cost only through a projection that preserves it.
    sides = [core.shape[mode] for mode in rank_of]
    flat = np.moveaxis(core, list(rank_of), range(len(sides))).reshape(math.prod(sides), -1)
    flat = qr(flat.T)[1].T if flat.shape[1] > len(flat) else flat
    room = Search.round_numbers / (math.prod(rank_of.values()) * flat.shape[1])
    most = min(whole_root(room, len(sides)), 1024)
    best: list[Candidate] = []
    for guesses, random in rounds(call, options, len(sides), most):
        bases, small = {}, flat
        for (mode, rank), side in zip(rank_of.items(), sides, strict=True):
            spectrum = sketched.spectra[mode] / (sketched.spectra[mode][0] or 1)
            guessed = spectrum[:, None] * gaussians(random.child(mode), guesses, side, rank)
            bases[mode] = np.linalg.qr(guessed)[0]
            small = small.reshape(side, -1).T @ bases[mode].swapaxes(0, 1).reshape(side, -1)
        # A tuple's cost is ‖A‖² − ‖A ×_m (U^m)ᵀ‖², and its core is one block of `small`.
        energies = np.square(small).reshape(flat.shape[1], -1).sum(axis=0)
        for place, rank in enumerate(rank_of.values()):
            energies = energies.reshape(guesses ** (place + 1), rank, -1).sum(axis=1)
        energies = energies.ravel()
        for number in np.argsort(-energies, kind="stable")[:count]:
            picks = np.unravel_index(number, [guesses] * len(sides))
            chosen = {mode: bases[mode][pick] for mode, pick in zip(bases, picks, strict=True)}
            best.append(Candidate(energies[number], list(map(chosen.get, range(core.ndim)))))
        best = sorted(best, key=lambda candidate: -candidate.explained)[:count]
    return best


def projected_on(
    sketched: Sketched, candidate: Candidate, ranks: Ranks, options: FPT
) -> TuckerFactors:
    """The data's projection on a candidate, which HOOI on the small core may first refine."""
    if options.refine:
        return truncated(sketched.parts, ranks, start=candidate.rotations)
    return rotated(sketched.parts, candidate.rotations)


# The core is tiny, so ALS can run until the fit is exact, where the paper solves polynomials.
_SWEEPS = RELAXED.but(tol=1e-8)


def cp_fpt(job: CpJob, options: FPT) -> CpFit:
    """Algorithms 8 and 9."""
    job.refuse_regularizers("fpt", "its factors are Gaussian guesses")
    sketched = _sketched_data(job.as_tucker(job.rank), options)
    terms = (_bicriteria if options.bicriteria else _of_exact_rank)(job, options, sketched)
    return Fit(terms, [], True, remedy=REMEDY)


def _of_exact_rank(job: CpJob, options: FPT, sketched: Sketched) -> Kruskal:
    """Algorithm 9: project on the guesses A_i S_i to a core of k^q, and solve CP there."""
    ranks = tuple(min(job.rank, side) for side in sketched.parts.core.shape)
    # Refinement brings all the good candidates to the same subspaces.
    count = 1 if options.refine else Search.cp_candidates
    fits = [
        of_core(job, projected_on(sketched, candidate, ranks, options), _SWEEPS)
        for candidate in best_subspaces(job, options, sketched, ranks, count)
    ]
    return min(fits, key=lambda fit: fit.history[-1:] or [1.0]).model


def _bicriteria(job: CpJob, options: FPT, sketched: Sketched) -> Kruskal:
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


def train_fpt(job: TreeJob, options: FPT) -> TreeFit:
    """Algorithms 6 and 7."""
    if options.bicriteria:
        raise ValueError("only CP has a bicriteria search; for a train, use methods.Sketch")
    width = checked_width(options, max(job.ranks)) or Search.train_width_per_rank * max(job.ranks)
    design = Design(job.ranks, (width,) * len(job.ranks), is_paired=True)
    ranks = tuple(Search.scored_per_rank * rank for rank in job.ranks)
    fit = sketched_fit(job, design, ranks)
    scored = as_train(trees.truncated(fit.model, ranks)[0])
    # With the later cores orthonormal, a Gaussian on a bond stands for one on all their modes.
    backwards = as_train(trees.orthogonalized(as_form(reversed_train(scored))))
    train = reversed_train(backwards)

    guesses = _best_guesses(job, options, train)
    for _ in range(Search.train_sweeps * options.refine):
        # The overlaps with one side's cores are the guesses of an ALS sweep from the other.
        for side in train, backwards:
            guesses = [overlap.mT for overlap in _candidates(side, guesses)[1][::-1]]
    form = as_form([stack[0] for stack in _candidates(train, guesses)[0]])
    return fit._replace(model=form, remedy=REMEDY)


def _best_guesses(job: TreeJob, options: FPT, train: Train) -> list[Array]:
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
