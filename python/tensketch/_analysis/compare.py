"""`ts.compare`: the factor match score of two CP models."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._base.checks import check_flag, check_modes
from .._base.pickling import public
from .._base.types import Array
from .._data.labels.labelling import label_places, labelling_in, matching_axes
from .._data.labels.matching import some_of
from .._models.cp.diagnostics import live_terms
from .._models.cp.model import CP
from .._numerics.linalg import column_lengths, cross
from .._runtime.threads import using_threads

# Two terms with at least this score are taken for the same component.
GOOD_MATCH = 0.8


@public
class Match(NamedTuple):
    """How alike two CP models are. `ts.compare` returns it.

    Attributes:
        score: The mean of the matched pairs' scores, from 0 to 1.
        permutation: For each component of the first model, the number of its partner in the second.
            It is -1 for those that are left over when the first model has the higher rank,
            and for terms of weight zero.
        scores: For each component of the first model, its pair's score, or NaN if it has none.

    Example:
        >>> a = ts.CP([2.0, 1.0], [np.eye(3, 2), np.eye(2)])
        >>> match = ts.compare(a, ts.CP([1.0], [np.eye(3)[:, 1:2], np.eye(2)[:, 1:2]]))
        >>> match.score, match.permutation
        (1.0, array([-1,  0]))
    """

    score: float
    permutation: Array
    scores: Array


@public
def compare(
    a: CP, b: CP, *, weights: bool | None = None, modes: Sequence[int | str] | None = None
) -> Match:
    """Pair the components of two CP models, and give their factor match score.

    A pair scores (1 − |v − w| / max(v, w)) · ∏ₙ |cos θₙ|, where v and w are the two weights and θₙ
    is the angle between the two columns of mode n (Acar, Dunlavy, Kolda and Mørup, "Scalable Tensor
    Factorizations for Incomplete Data"). The pairing is the one with the highest sum. Modes are
    matched by name and slices by label, where both models have them. Terms of weight zero are no
    part of a model, and are left out.

    Cost: O(rank²) for each row of the factors, and O(rank³) for the pairing. It needs no data.

    Args:
        a: A CP model.
        b: Another, of the same shape. The ranks may differ.
        weights: Whether the weights count. By default they do, unless `modes` leaves some out.
        modes: Compare only these modes, given by number or name. The others may differ in length.

    Returns:
        A `Match`, with `score`, `permutation` and `scores`.

    Example:
        >>> a = ts.CP([2.0, 1.0], [np.eye(3, 2), np.eye(2)])
        >>> b = ts.CP([1.0, 2.0], [np.eye(3, 2), np.eye(2)])
        >>> match = ts.compare(a, b)
        >>> match.score, match.permutation
        (0.5, array([1, 0]))
    """
    for name, model in (("a", a), ("b", b)):
        if not isinstance(model, CP):
            raise TypeError(f"{name} must be a CP model, not {type(model).__name__}")
    if a.ndim != b.ndim:
        raise ValueError(f"the models have different shapes, {a.shape} and {b.shape}")
    chosen = check_modes(modes, a.ndim, a.mode_names)
    weights = len(chosen) == a.ndim if weights is None else weights
    check_flag(weights, "weights")
    theirs = matching_axes(a.mode_names, b.mode_names) or range(a.ndim)
    with using_threads():
        pairs = [(a.factors[mode], _in_order_of(a, mode, b, theirs[mode])) for mode in chosen]
        return match_of(a, b, pairs, weights)


def match_of(a: CP, b: CP, pairs: Sequence[tuple[Array, Array]], weights: bool) -> Match:
    """From `pairs` of their factors. Only live terms are matched."""
    ours, theirs = (np.flatnonzero(live_terms(model.weights)) for model in (a, b))
    scores = pair_scores(pairs, (a.weights, b.weights) if weights else None)
    permutation, own = np.full(a.rank, -1), np.full(a.rank, np.nan)
    if not (len(ours) and len(theirs)):
        return Match(float(len(ours) == len(theirs)), permutation, own)
    live = best_match(scores[np.ix_(ours, theirs)])
    permutation[ours] = np.where(live.permutation < 0, -1, theirs[live.permutation])
    own[ours] = live.scores
    return Match(live.score, permutation, own)


def unit_columns(factor: Array) -> Array:
    lengths = np.linalg.norm(factor := np.asarray(factor, np.float64), axis=0)
    return factor / np.where(lengths > 0, lengths, 1)


def pair_scores(
    factors: Sequence[tuple[Array, Array]], weights: tuple[Array, Array] | None = None
) -> Array:
    """A row for each term of one model and a column for each of the other's."""
    products = np.prod([cross(*(np.asarray(f, np.float64) for f in pair)) for pair in factors], 0)
    # A constraint such as a simplex leaves columns that are not of unit length.
    lengths = [np.prod(list(map(column_lengths, own)), 0) for own in zip(*factors, strict=True)]
    scores: Array = np.minimum(np.abs(products) / (np.outer(*lengths) + 1e-300), 1.0)
    if weights is None:
        return scores
    ours, theirs = (w * own for w, own in zip(weights, lengths, strict=True))
    larger, smaller = np.maximum.outer(ours, theirs), np.minimum.outer(ours, theirs)
    return scores * np.divide(smaller, larger, out=np.ones_like(scores), where=larger > 0)


def best_match(scores: Array) -> Match:
    rows, columns = np.arange(len(scores)), scores.argmax(axis=1)
    if len(set(columns.tolist())) < len(columns):  # importing the solver takes longer than a fit
        from scipy.optimize import linear_sum_assignment

        rows, columns = linear_sum_assignment(scores, maximize=True)
    permutation, own = np.full(len(scores), -1), np.full(len(scores), np.nan)
    permutation[rows], own[rows] = columns, scores[rows, columns]
    return Match(float(own[rows].mean()), permutation, own)


def _in_order_of(a: CP, mode: int, b: CP, theirs: int) -> Array:
    """The factor of `b`, with its rows as in `a`."""
    name: Any = repr(a.mode_names[mode]) if a.mode_names else mode
    remedy = "to compare the other modes alone, name them with modes="
    if a.shape[mode] != b.shape[theirs]:
        raise ValueError(
            f"mode {name} has length {a.shape[mode]} in one model and {b.shape[theirs]} in the "
            f"other; {remedy}"
        )
    wanted, known = a.labels and a.labels[mode], b.labels and b.labels[theirs]
    if not isinstance(wanted, np.ndarray) or not isinstance(known, np.ndarray):
        return b.factors[theirs]
    pairs = (labelling_in(b).transposed([theirs]), labelling_in(a).transposed([mode]))
    if ((places := np.asarray(label_places(*pairs, 0))) < 0).any():
        raise ValueError(
            f"in mode {name}, only one model has {some_of(wanted[places < 0])}; {remedy}"
        )
    return b.factors[theirs][places]
