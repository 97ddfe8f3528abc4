"""The moves of split-and-merge EM: adding terms to a mixture, and merging those that are alike.

Steps of a Poisson fit never move a term from one group of counts to another, so they often end
with two terms on one group and one term on two. With terms to spare each group gets its own, and
the spare ones can then be told by how little is lost when they are merged.
"""

import math
from collections.abc import Sequence

import numpy as np

from .._base.types import Array
from .._models.cp.algebra import Kruskal
from .._numerics.linalg import times, weighed
from .._numerics.rows import RowsOf, undivided

# This fraction of each merged column is laid out as the counts are, so its zeros can grow again.
_BLUR = 0.01


def summing_to_one(terms: Kruskal, rows: RowsOf = undivided) -> Kruskal:
    """Non-negative terms, with each one's total count as its weight."""
    sums = np.array([rows(mode).column_sums(f) for mode, f in enumerate(terms.factors)])
    scales = 1 / np.where(sums > 0, sums, 1)
    factors = [weighed(f, scale) for f, scale in zip(terms.factors, scales, strict=True)]
    return Kruskal(terms.weights * sums.prod(axis=0), factors)


def widened(terms: Kruskal, noise: Sequence[Array], rows: RowsOf = undivided) -> Kruskal:
    """With a term of the mean weight for each positive column of `noise`."""
    weights, factors = summing_to_one(terms, rows)
    margins = (times(factor, weights[:, None] / weights.sum()) for factor in factors)
    # Some of the new terms begin where the counts are, and the others give quiet slices their turn.
    powers = np.resize([0.0, 1.0, -0.5], noise[0].shape[1])
    columns = [(a**powers * b).astype(a.dtype) for a, b in zip(margins, noise, strict=True)]
    fresh = summing_to_one(Kruskal(np.ones(noise[0].shape[1]), columns), rows).factors
    every = np.pad(weights, (0, noise[0].shape[1]), "mean")
    joined = [np.hstack(pair) for pair in zip(factors, fresh, strict=True)]
    return Kruskal(every * (weights.sum() / every.sum()), joined)


def merged(terms: Kruskal, rank: int, rows: RowsOf = undivided) -> Kruskal:
    """Merge the pair that loses least, until `rank` terms are left."""
    weights, factors = summing_to_one(terms, rows)
    roots = map(np.sqrt, factors)
    overlaps = np.array([rows(mode).cross(root, root) for mode, root in enumerate(roots)])
    members = np.diag(weights)  # column k has the weights of the terms that were merged into k
    while members.shape[1] > rank:
        sizes = members.sum(axis=0)
        losses = _merging_losses(sizes, overlaps)
        kept, gone = np.unravel_index(losses.argmin(), losses.shape)
        # The root of a mean of columns is close to a mean of their roots, at unit length.
        pair = [kept, gone]
        shares = sizes[pair] / sizes[pair].sum()
        mean = overlaps[:, :, pair] @ shares
        overlaps[:, kept] = overlaps[:, :, kept] = mean / np.sqrt(mean[:, pair] @ shares)[:, None]
        overlaps[:, kept, kept] = 1
        overlaps = np.delete(np.delete(overlaps, gone, 1), gone, 2)
        members[:, kept] += members[:, gone]
        members = np.delete(members, gone, axis=1)
    sizes = members.sum(axis=0)
    mixing = (1 - _BLUR) * members / sizes + _BLUR * weights[:, None] / weights.sum()
    return Kruskal(sizes, [times(factor, mixing) for factor in factors])


def spare_terms(rank: int, has_room: bool = False) -> int:
    """At rank 10 on flights by aircraft, 6 ended poorly from 2 seeds of 10, and 14 from none."""
    least = max(math.ceil(0.6 * rank), 4)
    return max(min(math.ceil(1.4 * rank), 22), least) if has_room else least


def _merging_losses(weights: Array, overlaps: Array) -> Array:
    """About how much log-likelihood is lost when one term stands in for each pair.

    That is the pair's weight w times Σ_n I(z; i_n) − I(z; i), where z says which of the two gave an
    event, and i is its cell. Each information is near H(z) (1 − B), for the Bhattacharyya overlap B
    of the two terms: B_n = Σ √(a b) in one mode, and Π B_n over whole cells.
    """
    pair = weights[:, None] + weights
    one_sided = weights[:, None] * np.log(pair / weights[:, None])
    within = np.minimum(overlaps, 1)
    losses: Array = (one_sided + one_sided.T) * ((1 - within).sum(0) - (1 - within.prod(0)))
    np.fill_diagonal(losses, np.inf)
    return losses
