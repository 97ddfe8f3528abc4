"""Algorithm 2 of Mahankali, Woodruff and Zhang. See `methods.FPT`."""

import math
from typing import NamedTuple

import numpy as np

from ..._base.memory import require_memory
from ..._base.ranks import core_shape, given_ranks, mapped_ranks
from ..._base.types import Array, Ranks
from ..._models.tucker.algebra import TuckerFactors, attainable, rotated, truncated
from ..._numerics.hashing import TensorHash
from ..._numerics.linalg import compressed, fibres, principal_axes, qr
from ..._problem.call import Call, Fit
from ..._problem.tucker import Job, TuckerFit
from ..._runtime.random import Random
from ..._sketching.tuning import Search
from ..._solvers.tucker_squares import projected
from ..._sources.linear_sketches import Term
from ..._sources.protocol import Piece
from ...methods import FPT, SketchedHOOI
from ..search import REMEDY, checked_width, gaussians, rounds, whole_root
from .sketched import sketched_hooi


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


def fpt(job: Job, options: FPT) -> TuckerFit:
    sketched = sketched_data(job, options)
    best = best_subspaces(job, options, sketched, job.ranks)[0]
    parts = projected_on(sketched, best, job.ranks, options)
    return Fit(parts, [], True, job.source.can_reread, REMEDY)


def sketched_data(job: Job, options: FPT) -> Sketched:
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
