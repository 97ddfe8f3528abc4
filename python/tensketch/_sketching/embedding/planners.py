"""Algorithm 1 of Ma and Solomonik's embedding paper, and the structures compared with it."""

import itertools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

from .network import Network, Tree
from .operands import Label, Operand, abcd, cheapest, contract, data, gaussian, split, volume

# The ratios to the ideal split that are tried.
_NEARBY = [2 ** (step / 8) for step in range(-4, 5)]


class Sketched(NamedTuple):
    """Part of the network, with its sketched indices gathered into a bundle of labels."""

    operand: Operand
    bundle: tuple[Label, ...] = ()
    indices: str = ""


class Problem:
    """What every planner starts from: the data's contractions, and where each index is sketched."""

    def __init__(self, network: Network, sketched: str, tree: Tree) -> None:
        self.network, self.sketched, self.tree = network, sketched, tree
        holders = network.holders()
        self.labels = {
            index: Label(index, size, len(holders[index]) + (index in network.output))
            for index, size in network.sizes.items()
        }
        self.plain: dict[Tree, Operand] = {}
        # An index can be sketched once every tensor that has it is in one operand.
        self.free: dict[Tree, str] = {}
        self._firsts: dict[str, Tree] = {}  # the node at which each becomes free
        self._parents = {child: node for node in tree.nodes() for child in node.children}
        places = {index: place for place, index in enumerate(sketched)}
        for node in tree.nodes():
            if node.children:
                self.plain[node] = contract(*(self.plain[child] for child in node.children))
            else:
                (number,) = node.tensors
                self.plain[node] = data(number, [self.labels[i] for i in network.inputs[number]])
            before = "".join(self.free[child] for child in node.children)
            here = (label.name for label in self.plain[node].labels if label.name in places)
            fresh = [i for i in here if i not in before and holders[i] <= node.tensors]
            self.free[node] = "".join(sorted([*before, *fresh], key=places.__getitem__))
            self._firsts |= dict.fromkeys(fresh, node)

    def newly_free(self, node: Tree) -> list[str]:
        """The longest come first, since sketching them shrinks the operand most."""
        fresh = [index for index in self.free[node] if self._firsts[index] is node]
        return sorted(fresh, key=lambda index: -self.labels[index].size)

    def cheapest_point(self, index: str, size: int) -> Tree:
        """The node after which to sketch an index: a search over the set D(e) of Algorithm 1."""
        chain = [self._firsts[index]]
        while chain[-1] in self._parents and self.free[self._parents[chain[-1]]] == index:
            chain.append(self._parents[chain[-1]])
        if len(chain) == 1:
            return chain[0]
        costs = self.costs_along(chain, self.labels[index].size, size)
        return chain[costs.index(min(costs))]

    def costs_along(self, chain: list[Tree], side: int, size: int) -> list[int]:
        """Of a chain of contractions, if an index is cut to `size` after each of them in turn."""
        flops = [self.plain[node].flops for node in chain]
        return [
            before + 2 * self.plain[node].cells * size + (sum(flops) - before) // side * size
            for node, before in zip(chain, itertools.accumulate(flops), strict=True)
        ]

    def bond(self, indices: str, size: int, suffix: str = "") -> Label:
        """Its name depends only on the indices under it, so plans can share their parts."""
        return Label(f"[{''.join(sorted(indices))}]{suffix}", size)


class _Planner:
    """Follows the data's tree. A subclass says how an index is sketched, and how two are merged."""

    def __init__(self, problem: Problem, size: int) -> None:
        self.problem, self.size = problem, size
        self._due: dict[Tree, list[str]] = {}  # the longest first
        for index in sorted(problem.sketched, key=lambda index: -problem.labels[index].size):
            point = problem.cheapest_point(index, self.leaf_size(index))
            self._due.setdefault(point, []).append(index)

    def leaf_size(self, index: str) -> int:
        return min(self.size, self.problem.labels[index].size)

    def leaf(self, index: str) -> Operand | None:
        label, size = self.problem.labels[index], self.leaf_size(index)
        return gaussian([label], self.problem.bond(index, size)) if size < label.size else None

    def merge(self, left: Sketched, right: Sketched) -> Sketched:
        """A contraction of the class S, where both sides have a sketch."""
        return self.shrink(_joined(left, right))

    def shrink(self, state: Sketched) -> Sketched:
        return state

    def build(self, node: Tree) -> Sketched:
        if node.children:
            left, right = map(self.build, node.children)
            state = (self.merge if left.bundle and right.bundle else _joined)(left, right)
        else:
            state = Sketched(self.problem.plain[node])
        if (due := self._due.get(node)) is None:
            return state
        operand, labels = state.operand, []
        for index in due:
            matrix = self.leaf(index)
            operand = operand if matrix is None else contract(operand, matrix)
            labels.append(self.problem.labels[index] if matrix is None else matrix.gives[0])
        state = state._replace(operand=operand)
        for index, label in zip(due, labels, strict=True):
            bundle = tuple(dict.fromkeys([*state.bundle, label]))
            state = self.shrink(Sketched(state.operand, bundle, state.indices + index))
        return state


def _joined(left: Sketched, right: Sketched) -> Sketched:
    bundle = tuple(dict.fromkeys(left.bundle + right.bundle))
    return Sketched(contract(left.operand, right.operand), bundle, left.indices + right.indices)


class _Kronecker(_Planner):
    def leaf_size(self, index: str) -> int:
        order = len(self.problem.sketched)
        side = max(int(math.exp(math.log(self.size) / order)), 1)
        while side**order < self.size:
            side += 1
        return min(side, self.problem.labels[index].size)


class _KhatriRao(_Planner):
    def leaf_size(self, index: str) -> int:
        return self.size

    def leaf(self, index: str) -> Operand:
        sketched = self.problem.sketched
        shared = self.problem.bond(sketched, self.size)._replace(ends=len(sketched) + 1)
        return gaussian([self.problem.labels[index]], shared, self.size ** (-1 / len(sketched)))


class _Tree(_Planner):
    def shrink(self, state: Sketched) -> Sketched:
        if volume(state.bundle) <= self.size:
            return state
        node = gaussian(state.bundle, self.problem.bond(state.indices, self.size))
        return Sketched(contract(state.operand, node), node.gives, state.indices)


class _Network(_Tree):
    def merge(self, left: Sketched, right: Sketched) -> Sketched:
        """One Gaussian tensor, or the node of Appendix C.1 if that costs less."""
        m, cells = self.size, volume(left.bundle + right.bundle)
        if cells <= m:
            return _joined(left, right)
        a, b, c, _ = abcd(left.operand, right.operand, left.bundle + right.bundle)
        options = [*self._costs(left, right, a, b, c), *self._costs(right, left, c, b, a)]
        cost, first, second, alpha = min(options, key=lambda option: option[0])
        if a * c * cells * (b + m) <= cost:
            return super().merge(left, right)
        indices = left.indices + right.indices
        out = self.problem.bond(indices, m)
        if alpha is None:
            operand = contract(first.operand, gaussian(first.bundle + second.bundle, out))
            return Sketched(contract(operand, second.operand), (out,), indices)
        p = self.problem.bond(indices, alpha, "1")
        q = self.problem.bond(indices, -(-volume(second.bundle) // alpha), "2")
        inner = self.problem.bond(indices, m, "3")
        operand = contract(first.operand, gaussian([*first.bundle, p], inner))
        operand = contract(operand, split(second.operand, second.bundle, [p, q]))
        return Sketched(contract(operand, gaussian([inner, q], out)), (out,), indices)

    def _costs(
        self, first: Sketched, second: Sketched, a: int, b: int, c: int
    ) -> Iterator[tuple[int, Sketched, Sketched, int | None]]:
        """The multiply-adds over d, with the second's bundle whole or split near the best."""
        m, own, length = self.size, volume(first.bundle), volume(second.bundle)
        yield a * b * length * m * (own + c), first, second, None
        # W = ((U G₁) V) G₂, with V's sketch index split into alpha = √(c m / b) and m / alpha
        ideal = math.sqrt(c * length * m / (b * own))
        for alpha in sorted({round(ideal * ratio) for ratio in _NEARBY}):
            if 1 < alpha < length:
                q = -(-length // alpha)
                yield a * m * (b * alpha * (own + c * q) + c * q * m), first, second, alpha


def _train(problem: Problem, size: int) -> Sketched:
    """The cores follow the order in which the data's tree frees the indices."""

    def in_order(node: Tree) -> Iterator[str]:
        """The larger branch comes first, so that the chain grows as the contractions do."""
        for child in sorted(node.children, key=lambda child: -len(problem.free[child])):
            yield from in_order(child)
        yield from problem.newly_free(node)

    cores: dict[str, Operand] = {}
    bundle, covered = tuple[Label, ...](), ""
    for index in in_order(problem.tree):
        bundle, covered = (problem.labels[index], *bundle), covered + index
        if volume(bundle) > size:
            cores[index] = gaussian(bundle, problem.bond(covered, size))
            bundle = cores[index].gives
    points = {i: problem.cheapest_point(i, size) for i, g in cores.items() if len(g.takes) == 1}

    def build(node: Tree) -> tuple[Operand, list[Operand]]:
        """Also returns the cores that wait for a neighbour to close their other bond."""
        operand, waiting = problem.plain[node], list[Operand]()
        if node.children:
            (left, first), (right, second) = map(build, node.children)
            waiting = first + second
            if all(problem.free[child] for child in node.children):
                operand, waiting = _cheapest_join(left, right, waiting), []
            else:
                operand = contract(left, right)
        for index in [i for i, point in points.items() if point is node]:
            operand = contract(operand, cores[index])
        waiting += [cores[i] for i in problem.newly_free(node) if i in cores and i not in points]
        while len(waiting) > (node is not problem.tree):
            operand = contract(operand, waiting.pop(0))
        return operand, waiting

    return Sketched(build(problem.tree)[0], bundle, covered)


def _cheapest_join(left: Operand, right: Operand, cores: list[Operand]) -> Operand:
    if not cores:
        return contract(left, right)
    core, *rest = cores
    return cheapest(
        _cheapest_join(contract(left, core), right, rest),
        _cheapest_join(left, contract(right, core), rest),
        contract(_cheapest_join(left, right, rest), core),
    )


PLANNERS: dict[str, Callable[[Problem, int], Sketched]] = {
    "network": lambda problem, size: _Network(problem, size).build(problem.tree),
    "tree": lambda problem, size: _Tree(problem, size).build(problem.tree),
    "train": _train,
    "khatri-rao": lambda problem, size: _KhatriRao(problem, size).build(problem.tree),
    "kronecker": lambda problem, size: _Kronecker(problem, size).build(problem.tree),
}
