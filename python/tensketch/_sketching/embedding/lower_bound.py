"""Theorems D.1 and D.9 of Ma and Solomonik's embedding paper, with their constants as 1.

The bound follows from the network's sizes and its contraction tree, and from no plan. The paper
takes every sketched index to be longer than the sketch. Here a shorter one adds no term.
"""

import itertools
import math

from .network import Tree
from .operands import volume
from .problem import Problem


def lower_bound(problem: Problem, m: int) -> int:
    """Σ_j t(e_j) + Σ_{i ∈ S} y_i + Σ_{i ∈ I} z_i, at two operations for a multiply-add."""
    total, counted = 0, set[Tree]()
    for node, free in problem.free.items():
        if node in counted:
            continue
        if len(free) == 1:
            chain = [other for other, theirs in problem.free.items() if theirs == free]
            total += _one_index(problem, chain, problem.labels[free].size, m)
            counted.update(chain)
        else:
            total += _contraction(problem, node, m)
    return total


def _one_index(problem: Problem, chain: list[Tree], side: int, m: int) -> int:
    """t(e): the contractions of D(e), with the index cut to m after the best one of them."""
    flops = [problem.plain[node].flops for node in chain]
    if side <= m:
        return sum(flops)
    return min(
        before + 2 * problem.plain[node].cells * m + (sum(flops) - before) // side * m
        for node, before in zip(chain, itertools.accumulate(flops), strict=True)
    )


def _contraction(problem: Problem, node: Tree, m: int) -> int:
    """y_i or z_i, and the first sketch of any indices that become free here."""
    lengths = [_length(problem, problem.free[child]) for child in node.children]
    whole, sketched = math.prod(lengths), math.prod(min(length, m) for length in lengths)
    # a b c d m² if both sides have a sketch, and a b c d m if one has
    flops = problem.plain[node].flops // whole * sketched
    if any(problem.labels[index].size > m for index in problem.newly_free(node)):
        flops += 2 * problem.plain[node].cells // whole * min(sketched, m) * m
    if len(lengths) == 2 and min(lengths) >= m > 1:
        flops += 2 * m * m * _merge_factor(problem, node, m)
    return flops


def _merge_factor(problem: Problem, node: Tree, m: int) -> int:
    """d √(a b c m min(a, c)) if every tensor has a sketched index (C.3), and otherwise √m."""
    if not all(free for leaf, free in problem.free.items() if not leaf.children):
        return math.isqrt(m)
    left, right = (
        {label for label in problem.plain[child].labels if label.name not in problem.free[child]}
        for child in node.children
    )
    both, kept = left & right, set(problem.plain[node].labels)
    a, b, c, d = (volume(list(x)) for x in (left - both, both - kept, right - both, both & kept))
    # Where the best split lies outside [1, m], one Gaussian tensor costs less than the term.
    return d * min(math.isqrt(a * b * c * m * min(a, c)), m * min(a * b, b * c, a * c))


def _length(problem: Problem, indices: str) -> int:
    return math.prod(problem.labels[index].size for index in indices)
