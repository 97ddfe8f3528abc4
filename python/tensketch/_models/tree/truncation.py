"""Cutting the bonds of a tree network, to ranks or to an error."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ..._base.types import Array, Shape
from ..._numerics.linalg import (
    energy,
    largest_magnitude,
    mode_product,
    unit_scale,
)
from ..tuning import Trees
from .algebra import Cores, orthonormal_along


class _Cut(NamedTuple):
    form: Cores
    lost: float
    spectra: dict[int, Array]  # each bond's fractions of the energy, when its turn came


def truncated(
    cores: Cores, ranks: Shape | None = None, fraction: float = 0.0, *, returns: bool = True
) -> tuple[Cores, float]:
    """Cut each bond of an orthogonalized network by an SVD, to a rank or by a fraction of energy.

    With both, the ranks are caps. Returns it orthogonalized, and the fraction that was lost. That
    is at most the sum of what each bond would lose by itself. Unless it `returns` to the root, it
    is orthogonalized towards the last leaf, which saves a train a QR of every core.
    """
    cut = _cut(cores, ranks, fraction, returns)
    if ranks is not None and 0 < fraction < cut.lost:
        # The first bonds may have spent what a capped one needed.
        cut = _cut(cores, ranks, 0.0, returns)
    # The last bonds may have no use for their part of the fraction. The others then get it.
    for _ in range(Trees.most_recuts if cut.lost < fraction else 0):
        lower = _lowered(cut, fraction - cut.lost)
        if _numbers(cores, lower) > (1 - Trees.least_saving) * _numbers(cores, cut.form.ranks):
            break
        if (again := _cut(cores, lower, 0.0, returns)).lost > fraction:
            break
        cut = again
    return cut.form, cut.lost


def _cut(cores: Cores, ranks: Shape | None, fraction: float, returns: bool) -> _Cut:
    scale = unit_scale(largest_magnitude(cores.arrays[-1]))
    tree, arrays = cores.tree, cores.cast(np.float64).scaled(scale).arrays
    total, lost, spectra = energy(arrays[-1]) or 1.0, 0.0, dict[int, Array]()
    for u, v in tree.tour():
        axis = tree.axis(u, v)
        arrays[u], triangle = orthonormal_along(arrays[u], axis)
        if v < u:
            # G_u = U Σ Vᵀ + E, with ‖E‖² ≤ δ² = (ε² − what is lost so far) / the bonds left
            allowed = (fraction - lost) / (tree.root - len(spectra))
            most = len(triangle) if ranks is None else min(ranks[v], len(triangle))
            if ranks is None or fraction > 0 or most < len(triangle):
                axes, spectra[v] = _left_axes(triangle / math.sqrt(total), most, allowed)
                tails = np.append(np.cumsum(spectra[v][::-1])[::-1], 0)
                if ranks is None or fraction > 0:
                    most = min(max(int(np.count_nonzero(tails > allowed)), 1), most)
                lost += float(tails[most])
            else:
                spectra[v] = np.zeros(0)
            if most < len(triangle):
                kept = axes[:, :most].T
                arrays[u], triangle = mode_product(arrays[u], kept, axis), kept @ triangle
        arrays[v] = mode_product(arrays[v], triangle, tree.axis(v, u))
        if not returns and len(spectra) == tree.root:
            break
    arrays[v] = arrays[v] * (1 / scale)
    return _Cut(Cores(tree, arrays), lost, spectra)


def _left_axes(matrix: Array, most: int, allowed: float) -> tuple[Array, Array]:
    """The left singular vectors of a matrix of norm up to 1, and the energy along each.

    The Gram matrix's eigenvectors are quicker, and will do unless the cut falls among tiny values.
    """
    values, axes = np.linalg.eigh(matrix @ matrix.T)
    if max(allowed, values[max(len(values) - most - 1, 0)]) > Trees.least_gram_energy:
        axes = axes[:, ::-1]
        return axes, np.square(axes.T @ matrix).sum(axis=1)
    axes, values, _ = np.linalg.svd(matrix, full_matrices=False)
    return axes, values**2


def _numbers(cores: Cores, ranks: Sequence[int]) -> int:
    return sum(map(math.prod, cores.tree.core_shapes(tuple(ranks), cores.shape)))


def _lowered(cut: _Cut, spare: float) -> Shape:
    """Spend `spare` on the directions that lose the least energy for each number that they take."""
    (tree, arrays), ranks = cut.form, list(cut.form.ranks)
    offers = []
    for v, rank in enumerate(ranks):
        numbers = (arrays[v].size + arrays[tree.parents[v]].size) / rank
        losses = cut.spectra[v][1:rank]
        offers += [(loss / numbers, loss, v) for loss in losses[losses <= spare].tolist()]
    for _, loss, v in sorted(offers):
        if loss <= spare:
            spare, ranks[v] = spare - loss, ranks[v] - 1
    return tuple(ranks)


def trimmed(
    cores: Cores, error_of: Callable[[Cores], float], target: float, error: float | None = None
) -> Cores:
    """The smallest of some truncations that meets a target, or else the best.

    Truncating a sketched model removes noise as well as signal, so its error may fall at first.
    """
    least = error_of(cores) if error is None else error
    best, errors, explained = cores, {cores.ranks: least}, max(1 - least**2, 0.1)
    fraction = (target**2 - least**2 if least < target else target**2) / explained
    met, missed = 0.0, math.inf  # the fractions that are known to meet the target, and to miss it
    for _ in range(Trees.most_trials):
        candidate = truncated(cores, None, fraction)[0]
        is_new = candidate.ranks not in errors
        if is_new:
            errors[candidate.ranks] = error_of(candidate)
        error = errors[candidate.ranks]
        if error <= target or (not met and error < least):
            best, least = candidate, error
        if error > target:
            missed, fraction = fraction, (met + fraction) / 2 if met else 0.7 * fraction
        else:
            met, unused = fraction, (target**2 - error**2) / explained
            fraction = min(met + unused, (met + missed) / 2)
        if met and (fraction < 1.1 * met or (not is_new and error <= target)):
            break
    return best
