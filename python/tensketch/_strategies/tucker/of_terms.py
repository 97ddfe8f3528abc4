"""Tucker factors for a sum of rank-one terms, from many starts at once."""

import math
from collections.abc import Sequence

import numpy as np

from ..._base.types import Array
from ..._runtime.random import Random

_STARTS, _SWEEPS = 48, 3
_MOST_LUCK, _BLUR = 1.0, 0.1
# Two starts whose shares of the terms have a larger cosine have found the same model.
_ALIKE = 0.8


def best_mixtures(
    weights: Array, grams: Sequence[Array], ranks: Sequence[int], random: Random
) -> list[list[Array]]:
    """For each distinct result, best first, the mixtures C⁽ⁿ⁾ whose A⁽ⁿ⁾C⁽ⁿ⁾ span its factors.

    The terms have the factors A⁽ⁿ⁾, of which only the Gram matrices are needed. So a sweep costs
    nothing that grows with the data or with the core.
    """
    count = len(weights)
    weights = (weights / weights.max()).astype(np.float32)
    roots = [_root(gram) for gram in grams]
    # Each start favours other terms at first, or all would settle on the same. One has no luck.
    spread = np.linspace(0, _MOST_LUCK, _STARTS)[:, None]
    lucky = (weights * np.exp(spread * random.normal(_STARTS, count))).astype(np.float32)
    favourites = np.eye(count)[np.argsort(-lucky, kind="stable")].mT
    mixtures = []
    for mode, rank in enumerate(ranks):
        blur = _BLUR * random.child(mode).normal(_STARTS * count, rank).reshape(
            _STARTS, count, rank
        )
        mixtures.append((favourites[..., :rank] + blur).astype(np.float32))
    shadows = list(map(_shadows, roots, mixtures))
    overlaps = [shadow @ shadow.mT for shadow in shadows]
    for favoured in [lucky, *[weights[None]] * (_SWEEPS - 1)]:
        pairs = favoured[:, :, None] * favoured[:, None, :]
        for mode, root in enumerate(roots):
            # Y₍ₙ₎Y₍ₙ₎ᵀU⁽ⁿ⁾ = A⁽ⁿ⁾ (w wᵀ ⊛ P⁽ᵐ⁾P⁽ᵐ⁾ᵀ) P⁽ⁿ⁾ over m ≠ n, where P⁽ⁿ⁾ = A⁽ⁿ⁾ᵀU⁽ⁿ⁾.
            others = math.prod(overlaps[:mode] + overlaps[mode + 1 :], start=pairs)
            mixture = others @ shadows[mode]
            mixtures[mode] = mixture / (np.abs(mixture).max(axis=1, keepdims=True) + 1e-30)
            shadows[mode] = _shadows(root, mixtures[mode])
            overlaps[mode] = shadows[mode] @ shadows[mode].mT
    energies = np.prod(overlaps, axis=0) @ weights @ weights
    kept = _distinct(np.argsort(-energies, kind="stable"), overlaps)
    return [[each[start] for each in mixtures] for start in kept]


def _distinct(ranking: Array, overlaps: Sequence[Array]) -> list[int]:
    """The starts that hold other terms than any better one does."""
    held = np.mean([np.diagonal(each, axis1=1, axis2=2) for each in overlaps], axis=0) ** 4
    held /= np.linalg.norm(held, axis=1, keepdims=True) + 1e-30
    cosines, kept = held @ held.T, list[int]()
    for start in ranking.tolist():
        if (cosines[start, kept] < _ALIKE).all():
            kept.append(start)
    return kept


def _root(gram: Array) -> Array:
    """L with L Lᵀ = AᵀA."""
    values, vectors = np.linalg.eigh(gram)
    root: Array = (vectors * np.sqrt(values.clip(0))).astype(np.float32)
    return root


def _shadows(root: Array, mixtures: Array) -> Array:
    """AᵀU, for an orthonormal basis U of A C."""
    shadows: Array = root @ np.linalg.qr(root.T @ mixtures).Q
    return shadows
