"""What every planner starts from: the data's own contractions, and where each index is sketched."""

import itertools
from typing import NamedTuple

from .network import Network, Tree
from .operands import Label, Operand, contract, data


class Sketched(NamedTuple):
    """Part of the network, with its sketched indices gathered into a bundle of labels."""

    operand: Operand
    bundle: tuple[Label, ...] = ()
    indices: str = ""


class Problem:
    def __init__(self, network: Network, sketched: str, tree: Tree) -> None:
        self.network, self.sketched, self.tree = network, sketched, tree
        self.labels = {
            index: Label(index, size, len(network.holders(index)) + (index in network.output))
            for index, size in network.sizes.items()
        }
        self.plain: dict[Tree, Operand] = {}
        # An index can be sketched once every tensor that has it is in one operand.
        self.free: dict[Tree, str] = {}
        holders = {index: network.holders(index) for index in sketched}
        for node in tree.nodes():
            if node.children:
                self.plain[node] = contract(*(self.plain[child] for child in node.children))
            else:
                (number,) = node.tensors
                self.plain[node] = data(number, [self.labels[i] for i in network.inputs[number]])
            self.free[node] = "".join(i for i in sketched if holders[i] <= node.tensors)

    def newly_free(self, node: Tree) -> list[str]:
        """The longest come first, since sketching them shrinks the operand most."""
        before = "".join(self.free[child] for child in node.children)
        fresh = [index for index in self.free[node] if index not in before]
        return sorted(fresh, key=lambda index: -self.labels[index].size)

    def cheapest_point(self, index: str, size: int) -> Tree:
        """The node after which to sketch an index: a search over the set D(e) of Algorithm 1."""
        first, *above = (node for node in self.free if index in self.free[node])
        chain = [first, *itertools.takewhile(lambda node: self.free[node] == index, above)]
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
