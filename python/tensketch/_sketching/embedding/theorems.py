"""What Ma and Solomonik prove of an embedding: its accuracy, and the least that it can cost."""

import math
from typing import NamedTuple

from .layout import Layout
from .network import Tree
from .operands import abcd
from .planners import Problem

GUARANTEED = "network", "tree", "train"
# The probability of failure for which a plan of a given size states its eps.
_DELTA = 0.05


def size_for(structure: str, order: int, eps: float, delta: float) -> int:
    """A size at which ‖Sx‖² is within 1 ± eps of ‖x‖², but with probability delta.

    The theorem gives no constant. Each Gaussian tensor adds at most 2 / size to the variance of
    log ‖Sx‖², which is close to normal, and the constant is that of a normal tail.
    """
    if structure == "khatri-rao":  # far from normal, so by Chebyshev's inequality
        return math.ceil((3**order - 1) / (delta * eps**2))
    # m = 4 N_E ln(2/δ) / ln²(1 + ε)
    size = math.ceil(_spread(structure, order, delta) / math.log1p(eps) ** 2)
    return size**order if structure == "kronecker" else size


def _spread(structure: str, order: int, delta: float) -> float:
    tensors = {"network": 3 * order - 2, "tree": 2 * order - 1}.get(structure, order)
    return 4 * tensors * math.log(2 / delta)


class Verdict(NamedTuple):
    """‖Sx‖² is within 1 ± eps of ‖x‖², but with probability delta. None where nothing is known."""

    eps: float | None
    delta: float | None
    reason: str


def verdict(structure: str, layout: Layout, eps: float | None, delta: float | None) -> Verdict:
    """What Theorem 3.1 says of a plan, which was made for eps and delta if they are given."""
    gaussians, size, order = layout.gaussians, layout.size, len(layout.raw)
    if not gaussians:
        return Verdict(
            0.0, 0.0, "the indices are no larger than the sketch, so they are kept exactly"
        )
    if structure == "khatri-rao" and len(gaussians) > 1:
        reason = "its Gaussian tensors share one index, so they are not a chain of sketches"
        return Verdict(None, None, reason)
    if (fewest := min(tensor.gives[0].size for tensor in gaussians)) < size:
        reason = f"a Gaussian tensor has only {fewest:,} rows, for a sketch of {size:,}"
        return Verdict(None, None, reason)
    rows = f"each of its {len(gaussians)} Gaussian tensors has {size:,} rows"
    if eps is not None:
        return Verdict(eps, delta, rows)
    spread = _spread(structure, order, _DELTA)
    if size < (least := math.floor(spread / math.log(2) ** 2) + 1):
        reason = (
            f"any eps below 1 at delta={_DELTA:g} needs a size of {least:,}, and this is {size:,}"
        )
        return Verdict(None, None, reason)
    return Verdict(math.expm1(math.sqrt(spread / size)), _DELTA, rows)


def lower_bound(problem: Problem, m: int) -> int:
    """Σ_j t(e_j) + Σ_{i ∈ S} y_i + Σ_{i ∈ I} z_i of Theorems D.1 and D.9, with constants of 1.

    It counts two operations for a multiply-add, and depends on no plan. The paper takes every
    sketched index to be longer than the sketch. Here a shorter one adds no term.
    """
    total, chains = 0, dict[str, list[Tree]]()
    all_have_one = all(free for leaf, free in problem.free.items() if not leaf.children)
    for node, free in problem.free.items():
        if len(free) == 1:
            chains.setdefault(free, []).append(node)
        else:
            total += _contraction(problem, node, m, all_have_one)
    return total + sum(_one_index(problem, c, problem.labels[i].size, m) for i, c in chains.items())


def _one_index(problem: Problem, chain: list[Tree], side: int, m: int) -> int:
    """t(e): the contractions of D(e), with the index cut to m after the best one of them."""
    if side <= m:
        return sum(problem.plain[node].flops for node in chain)
    return min(problem.costs_along(chain, side, m))


def _contraction(problem: Problem, node: Tree, m: int, all_have_one: bool) -> int:
    """y_i or z_i, and the first sketch of any indices that become free here."""
    lengths = [_length(problem, problem.free[child]) for child in node.children]
    whole, sketched = math.prod(lengths), math.prod(min(length, m) for length in lengths)
    # a b c d m² if both sides have a sketch, and a b c d m if one has
    flops = problem.plain[node].flops // whole * sketched
    if any(problem.labels[index].size > m for index in problem.newly_free(node)):
        flops += 2 * problem.plain[node].cells // whole * min(sketched, m) * m
    if len(lengths) == 2 and min(lengths) >= m > 1:
        flops += 2 * m * m * (_merge_factor(problem, node, m) if all_have_one else math.isqrt(m))
    return flops


def _merge_factor(problem: Problem, node: Tree, m: int) -> int:
    """d √(a b c m min(a, c)), where every tensor has a sketched index (C.3)."""
    free = {problem.labels[index] for child in node.children for index in problem.free[child]}
    a, b, c, d = abcd(problem.plain[node.children[0]], problem.plain[node.children[1]], free)
    # Where the best split lies outside [1, m], one Gaussian tensor costs less than the term.
    return d * min(math.isqrt(a * b * c * m * min(a, c)), m * min(a * b, b * c, a * c))


def _length(problem: Problem, indices: str) -> int:
    return math.prod(map(problem.network.sizes.__getitem__, indices))
