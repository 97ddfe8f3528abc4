"""Choosing the order of a CSF tree's levels, from a sample of the entries."""

import itertools
import math
from collections.abc import Sequence

import numpy as np

from ... import _core
from ..._base.ranks import given_ranks
from ..._base.types import Array, Ranks
from ..._runtime.random import Random
from .tuning import CsfCosts


def sample_positions(count: int, wanted: int) -> Array:
    """About `wanted` distinct positions below `count`, each as likely as any other."""
    if count <= wanted:
        return np.arange(count)
    gaps = np.ceil(np.log(Random(0).uniform(wanted)) / math.log1p(-wanted / count))
    positions = np.cumsum(gaps).astype(np.int64) - 1
    return positions[positions < count]


def tree_cost(levels: Sequence[int], nodes: Sequence[float], ranks: Ranks) -> float:
    cost, width, given = 0.0, 1, given_ranks(ranks)
    for depth, (mode, count) in enumerate(zip(levels[::-1], nodes[::-1], strict=True)):
        rank = given.get(mode, 1)  # a mode that is left out widens nothing
        work = _padded(rank) if depth == 0 else rank * _padded(width)
        cost += count * (work + CsfCosts.node)
        width *= rank
    return cost


def _padded(width: int) -> int:
    return -(-width // CsfCosts.lanes) * CsfCosts.lanes


class _NodeCounter:
    """Estimates how many distinct index tuples the entries have on a set of modes."""

    def __init__(self, coo: _core.Coo) -> None:
        self._nnz = len(coo.values)
        # Enough entries to see repeats among the tuples, as in the birthday problem.
        positions = sample_positions(self._nnz, int(8 * math.sqrt(self._nnz)) + 1)
        self._fraction = len(positions) / self._nnz
        self._extents = [len(slices) for slices in coo.slices]
        self._keys = [
            ids[positions].astype(np.uint64) * np.uint64(_core.philox(0, 0, mode)[0] | 1)
            for mode, ids in enumerate(coo.ids)
        ]
        self._known: dict[frozenset[int], float] = {}

    def __call__(self, modes: Sequence[int]) -> float:
        if len(modes) == 1:
            return self._extents[modes[0]]
        if len(modes) == len(self._extents):
            return self._nnz
        if (key := frozenset(modes)) not in self._known:
            self._known[key] = self._estimate(modes)
        return self._known[key]

    def _estimate(self, modes: Sequence[int]) -> float:
        """Chao and Lin's estimator for sampling without replacement."""
        keys = np.sort(np.sum([self._keys[mode] for mode in modes], axis=0))
        edges = np.flatnonzero(np.concatenate(([True], keys[1:] != keys[:-1], [True])))
        runs = np.diff(edges)
        once, twice = np.count_nonzero(runs == 1), np.count_nonzero(runs == 2)
        if once == 0 or self._fraction == 1:
            return len(runs)
        return len(runs) + once**2 / (2 * twice + once * self._fraction / (1 - self._fraction))


def plan_levels(coo: _core.Coo, ranks: Ranks, is_reused: bool = True) -> list[int]:
    """The modes from the top of the tree down. Those that are not compressed come first."""
    kept = [mode for mode, rank in enumerate(ranks) if rank is None]
    free = [mode for mode, rank in enumerate(ranks) if rank is not None]
    nnz = len(coo.values)
    if nnz == 0:
        return kept + free
    count = _NodeCounter(coo)

    def cost(levels: list[int]) -> float:
        nodes = [count(levels[: depth + 1]) for depth in range(len(levels))]
        sorting = 0 if levels == sorted(levels) else nnz * CsfCosts.sort
        return (
            tree_cost(levels, nodes, ranks) * (CsfCosts.chain_passes if is_reused else 1) + sorting
        )

    if len(free) <= 4:
        return min((kept + list(order) for order in itertools.permutations(free)), key=cost)
    # From the leaves up, take the mode whose removal merges the most nodes.
    above, below = list(free), list[int]()
    while len(above) > 1:
        mode = min(reversed(above), key=lambda m: count(kept + [k for k in above if k != m]))
        above.remove(mode)
        below.insert(0, mode)
    return min(kept + free, kept + above + below, key=cost)


def plan_paths(coo: _core.Coo) -> list[int]:
    """The levels for MTTKRP. Only the leaves matter, since each fibre takes a row of each level."""
    nnz, modes = len(coo.values), list(range(len(coo.ids)))
    count = _NodeCounter(coo)

    def cost(leaf: int) -> float:
        fibres = count([mode for mode in modes if mode != leaf])
        sorting = 0 if leaf == modes[-1] else nnz * CsfCosts.sort
        return fibres * (len(modes) - 1) * CsfCosts.row * CsfCosts.mttkrp_passes + sorting

    leaf = min(reversed(modes), key=cost)
    return [mode for mode in modes if mode != leaf] + [leaf]
