"""Rounding a sum of trains, by the method that costs less."""

import functools
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..._base.types import Array, Shape
from ..._numerics.exponents import Scaled
from ..._numerics.linalg import cross, energy, fibres, largest_magnitude, matmul, unit_scale
from ..._numerics.tree import Tree
from ..._runtime.random import Random
from ..tuning import Trees
from .algebra import Cores, Normalised, normalised, orthonormal_along, truncated
from .train_algebra import Train, as_form, as_train, reversed_train, summed, times_along

METHODS = "auto", "deterministic", "randomized"


class Rounded(NamedTuple):
    train: Normalised
    lost: float | None  # the fraction of the energy that it lacks, or a bound, if that is known


def sum_ranks(terms: Sequence[Train]) -> Shape:
    return tuple(sum(core.shape[2] for core in cores) for cores in zip(*terms, strict=True))[:-1]


def turned_sum(terms: Sequence[Train]) -> Cores:
    """With its modes reversed: cutting from the left ends with the norm in the last core."""
    return as_form(summed([list(map(np.ascontiguousarray, reversed_train(t))) for t in terms]))


def round_sum(
    terms: Sequence[Train], ranks: Shape | None, fraction: float, method: str, random: Random
) -> Rounded:
    """Round to ranks, or to lose at most a fraction of the energy. With both, ranks are caps."""
    if fraction == 0 and ranks is not None:
        if method == "randomized" or (method == "auto" and _sketching_is_cheaper(terms, ranks)):
            wide, exponent = _randomized(terms, _widths(terms, ranks), random)
            return Rounded(Normalised(truncated(wide, ranks)[0], exponent), None)
    # Checking a sketch of a single train costs as much as the deterministic method does.
    elif method == "randomized" or (method == "auto" and len(terms) > 1):
        trials = _trials(terms, ranks, method == "randomized")
        if (found := _verified(terms, trials, ranks, fraction, random)) is not None:
            return found
    whole, exponent = normalised(turned_sum(terms))
    form, lost = truncated(whole, ranks and ranks[::-1], fraction, returns=False)
    return Rounded(Normalised(as_form(reversed_train(as_train(form))), exponent), lost)


def _widths(terms: Sequence[Train], ranks: Shape) -> Shape:
    """Twice the rank kept the error within 1.1 times the deterministic one, on decaying spectra."""
    wanted = [
        min(max(2 * rank, rank + 10), most)
        for rank, most in zip(ranks, sum_ranks(terms), strict=True)
    ]
    return Tree.path(len(terms[0])).attainable(wanted, tuple(map(len, terms[0])))


def _sketching_is_cheaper(terms: Sequence[Train], ranks: Shape, margin: int = 1) -> bool:
    if min(ranks) * 2 >= max(sum_ranks(terms)):
        return False
    whole, widths = ((1, *bonds, 1) for bonds in (sum_ranks(terms), _widths(terms, ranks)))

    def orthogonalizing(bonds: Shape) -> int:
        pairs = zip(terms[0], bonds, bonds[1:], strict=False)
        return sum(
            Trees.orthogonalizing_cost * len(core) * a * b * max(a, b) for core, a, b in pairs
        )

    sketching = sum(2 * core.size * max(widths) for term in terms for core in term)
    return margin * (sketching + orthogonalizing(widths)) < orthogonalizing(whole)


def _trials(terms: Sequence[Train], caps: Shape | None, is_forced: bool) -> list[Shape]:
    """The widths to try. Those that fail cost less in all than the deterministic method."""
    found: list[Shape] = []
    for doublings in itertools.count():
        ranks = tuple(min(Trees.first_rank << doublings, cap) for cap in caps or sum_ranks(terms))
        if not (is_forced or _sketching_is_cheaper(terms, ranks, margin=8)):
            break
        if (widths := _widths(terms, ranks)) in found:
            break
        found.append(widths)
    return found


def _verified(
    terms: Sequence[Train], trials: list[Shape], caps: Shape | None, fraction: float, random: Random
) -> Rounded | None:
    """The first sketch whose truncation is shown to meet the error, or the caps to forbid it."""
    if not trials:
        return None
    terms, top = _right_orthonormal(terms)
    # No sum of the terms is larger, so this is the scale of the rounding errors.
    largest = math.fsum(math.sqrt(energy(term[0])) for term in terms)
    roundoff = Trees.roundoff_per_mode * len(terms[0]) * largest**2
    total = functools.cache(lambda: max(_energy(terms), roundoff))

    def measured(cut: Normalised) -> float:
        train = as_train(cut.plain())
        return (total() - 2 * _inner(terms, [train]) + energy(train[-1]) + roundoff) / total()

    for widths in trials:
        residuals = np.zeros(len(terms))
        wide, exponent = _projected(terms, widths, random, residuals)
        if (norm := Scaled.norm_of(wide.arrays[-1], exponent).value("the norm")) == 0:
            return None
        # The sketch is a projection, which misses at most the sum of what it misses of each term.
        missed = float(np.sqrt(residuals).sum()) / norm
        if missed < 0.1 * math.sqrt(fraction):
            form, lost = truncated(wide, caps, (math.sqrt(fraction) - missed) ** 2)
            lost = (math.sqrt(lost) + missed) ** 2
        elif roundoff < 0.1 * fraction * norm**2:
            if (missed := 1 - (norm**2 - roundoff) / total()) > 0.5 * fraction:
                continue
            # The two losses are nearly orthogonal, but not exactly, so their sum is measured.
            form, _ = truncated(wide, caps, 0.95 * (fraction - missed))
            lost = measured(Normalised(form, exponent))
        else:
            continue
        if lost <= fraction:
            return Rounded(Normalised(form, exponent + top), lost)
    if caps is None or widths != _widths(terms, caps):
        return None
    # Where the caps leave far too much, the deterministic method would miss the error too.
    form, _ = truncated(wide, caps)
    lost = measured(Normalised(form, exponent))
    is_settled = lost <= fraction or lost - 2 * roundoff / total() > 2 * fraction
    return Rounded(Normalised(form, exponent + top), lost) if is_settled else None


def _right_orthonormal(terms: Sequence[Train]) -> tuple[list[Train], int]:
    """The terms over 2^exponent, each with its norm in its first core, and that exponent."""
    forms = [normalised(as_form(reversed_train(term))) for term in terms]
    norms = [norm for form in forms if (norm := form.norm()).mantissa]
    top = max((math.frexp(norm.mantissa)[1] + norm.exponent for norm in norms), default=0)
    scaled = (as_train(Normalised(form, exponent - top).plain()) for form, exponent in forms)
    return [list(map(np.ascontiguousarray, reversed_train(train))) for train in scaled], top


def _energy(terms: Sequence[Train]) -> float:
    """The squared norm of a sum of moderate terms, in time that is quadratic in its rank."""
    step = max(Trees.group_rank * len(terms) // max(sum_ranks(terms)), 1)
    groups = [terms[start : start + step] for start in range(0, len(terms), step)]
    pairs = itertools.combinations_with_replacement(groups, 2)
    return math.fsum((1 if a is b else 2) * _inner(a, b) for a, b in pairs)


def _inner(first: Sequence[Train], second: Sequence[Train]) -> float:
    """The inner product of two sums of moderate terms."""

    def spans(cores: Sequence[Array]) -> Iterator[tuple[Array, slice]]:
        ends = itertools.accumulate(core.shape[1] for core in cores)
        return ((c, slice(end - c.shape[1], end)) for c, end in zip(cores, ends, strict=True))

    overlap = np.ones((len(first), len(second)))
    for mine, theirs in zip(zip(*first, strict=True), zip(*second, strict=True), strict=True):
        # W_n = Σ_i A_n(i)ᵀ W_{n−1} B_n(i), where A and B have a diagonal block for each term.
        halves = [
            matmul(overlap[rows].T, a.swapaxes(0, 1).reshape(a.shape[1], -1))
            for a, rows in spans(mine)
        ]
        half = np.concatenate([h.reshape(len(h), len(mine[0]), -1) for h in halves], axis=2)
        overlap = np.hstack(
            [
                matmul(
                    half[rows].reshape(-1, half.shape[2]).T,
                    b.swapaxes(0, 1).reshape(-1, b.shape[2]),
                )
                for b, rows in spans(theirs)
            ]
        )
    return float(overlap.sum())


def _randomized(terms: Sequence[Train], widths: Shape, random: Random) -> Normalised:
    try:
        with np.errstate(over="ignore", invalid="ignore"):
            return _projected(terms, widths, random)
    except FloatingPointError:  # the terms hold their sizes too unevenly for one scale
        even, top = _right_orthonormal(terms)
        form, exponent = _projected(even, widths, random, np.zeros(len(terms)))
        return Normalised(form, exponent + top)


def _projected(
    terms: Sequence[Train], widths: Shape, random: Random, residuals: Array | None = None
) -> Normalised:
    """The sum's projection on ranges that a Gaussian train finds.

    This is Randomize-then-Orthogonalize (Daas and others), whose cost Ma and Solomonik show to be
    optimal. Each term is sketched by itself, so the sum's cores are never formed.

    For right-orthonormal terms, `residuals` gains the energy that each one loses. Without it, the
    terms may be any, and a FloatingPointError says that their numbers have left the safe range.
    """

    def check(peaks: Array) -> None:
        is_safe = peaks.min() > 2.0**-Trees.safe_exponent and peaks.max() < 2.0**Trees.safe_exponent
        if residuals is None and not is_safe:
            raise FloatingPointError

    order, bonds = len(terms[0]), (1, *widths, 1)
    rights = {order - 1: [np.ones((1, 1)) for _ in terms]}
    for mode in range(order - 1, 0, -1):
        side = len(terms[0][mode])
        normals = random.child(mode).normal(side * bonds[mode], bonds[mode + 1])
        gaussian = fibres(normals.reshape(side, bonds[mode], -1), 1)
        # W_{n−1} = Σ_i Y_n(i) W_n R_n(i)ᵀ, for the term Y and the Gaussian train R.
        # The sketches are narrow, which suits the core's products better than BLAS's.
        rights[mode - 1] = [
            cross(fibres(times_along(term[mode], 2, right), 1), gaussian)
            for term, right in zip(terms, rights[mode], strict=True)
        ]
        check(np.abs(np.concatenate(rights[mode - 1])).max(axis=1))
        _rescale(rights[mode - 1])

    lefts, cores, exponent = [np.ones((1, 1)) for _ in terms], [], 0
    for mode in range(order):
        side = len(terms[0][mode])
        parts = [
            times_along(term[mode], 1, left).reshape(side * left.shape[1], -1)
            for term, left in zip(terms, lefts, strict=True)
        ]
        # X_n = orth(Σ Z_n W_n), where Z_n = M_{n−1} Y_n and M_n = X_nᵀ Z_n for each term.
        pairs = zip(parts, rights.pop(mode), strict=True)
        core = np.sum([times_along(part, 1, right) for part, right in pairs], axis=0)
        check(np.abs(core).max(keepdims=True))
        if mode < order - 1:
            core = orthonormal_along(core, 1)[0]
            lefts = [cross(part, core) for part in parts]
            if residuals is not None:
                lost = [energy(z - matmul(core, m.T)) for z, m in zip(parts, lefts, strict=True)]
                residuals += np.ldexp(lost, 2 * exponent)
            exponent += _rescale(lefts)
        cores.append(core.reshape(side, -1, core.shape[1]))
    return Normalised(as_form(cores), exponent)


def _rescale(matrices: list[Array]) -> int:
    """Bring them near 1 together, and return the exponent that was taken out."""
    scale = unit_scale(max(map(largest_magnitude, matrices)))
    for matrix in matrices:
        matrix *= scale
    return -round(math.log2(scale))
