"""From a general network to a tree: Algorithm 4 of Mahankali, Woodruff and Zhang."""

import functools
import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..._base.checks import check_int, model_dtype
from ..._base.memory import require_memory
from ..._base.types import Array, Shape
from ..._models.tree.algebra import Cores, orthonormal_along
from ..._models.tree.base import TreeNetwork, at_true_scale, network_of, real_cores
from ..._numerics.tree import Node, Tree
from ..._runtime.threads import using_threads
from .executor import Labelled, product, reduced
from .network import Network, contraction_tree, parse_network
from .network import Tree as Contraction
from .operands import Label, volume
from .planners import Problem


class _Split(NamedTuple):
    """After a contraction, some labels go to a new node, and a bond takes their place."""

    labels: tuple[Label, ...]
    bond: Label
    rest: int  # the size of all the other labels


class _Conversion:
    """The tree that a contraction order gives. It needs only sizes."""

    def __init__(self, network: Network, path: Any) -> None:
        if len(network.output) < 2:
            raise ValueError(f"{network.equation!r} needs two or more output indices")
        # The modes are split off as they appear, so only the inner edges matter to the order.
        inner = Network(network.inputs, "", {**network.sizes, **dict.fromkeys(network.output, 1)})
        self.problem = Problem(network, network.output, contraction_tree(inner, path))
        self.nodes: list[Node] = []
        self.splits: dict[Contraction, list[_Split]] = {}
        self._plan(self.problem.tree)
        splits = [split for step in self.problem.tree.nodes() for split in self.splits[step]]
        self.tree, self.order = self._ordered()
        self.bonds = [splits[v].bond.size for v in self.order[:-1]]
        sizes = [(volume(split.labels), split.rest) for split in splits]
        self.nbytes = sum(8 * a * min(a, b) for a, b in sizes) + 32 * max(map(math.prod, sizes))

    def _plan(self, step: Contraction) -> list[Label]:
        """Returns the bond that this part of the network hangs by, if it has any modes."""
        problem, splits = self.problem, list[_Split]()
        bonds = [bond for child in step.children for bond in self._plan(child)]
        fresh = [problem.labels[index] for index in problem.newly_free(step)]
        cut = volume([x for x in problem.plain[step].labels if x.name not in problem.free[step]])

        def split(labels: list[Label], rest: int, node: Node) -> Label:
            bond = Label(str(len(self.nodes)), min(volume(labels), rest))
            self.nodes.append(node)
            splits.append(_Split(tuple(labels), bond, rest))
            return bond

        while fresh:
            label = fresh.pop(0)
            mode = problem.network.output.index(label.name)
            bonds.append(split([label], cut * volume(bonds + fresh), Node(mode, ())))
        if len(bonds) > 1 and step is not problem.tree and problem.free[step] != problem.sketched:
            bonds = [split(bonds, cut, Node(None, tuple(int(bond.name) for bond in bonds)))]
        if step is problem.tree:
            split(bonds, 1, Node(None, tuple(int(bond.name) for bond in bonds)))
        self.splits[step] = splits
        return bonds

    def _ordered(self) -> tuple[Tree, list[int]]:
        """The tree with each subtree's nodes together, and each node's number in `nodes`."""
        order: list[int] = []

        def visit(v: int) -> None:
            for child in self.nodes[v].children:
                visit(child)
            order.append(v)

        visit(len(self.nodes) - 1)
        nodes = [
            self.nodes[v]._replace(children=tuple(map(order.index, self.nodes[v].children)))
            for v in order
        ]
        return Tree(nodes), order


@functools.lru_cache(32)
def _usual_conversion(equation: str, shapes: tuple[Shape, ...]) -> _Conversion:
    return _Conversion(parse_network(equation, shapes), None)


def tree_for_graph(equation: str, shape: Shape, rank: Any) -> tuple[Tree, Shape]:
    """The tree and the ranks that can hold any network of this graph with bonds of size `rank`."""
    left, _, output = "".join(equation.split()).partition("->")
    if len(output) != len(shape):
        raise ValueError(
            f"{equation!r} must name an output index for each of the {len(shape)} modes"
        )
    sides, bond = dict(zip(output, shape, strict=True)), check_int(rank, "a graph's rank", least=1)
    shapes = tuple(tuple(sides.get(index, bond) for index in term) for term in left.split(","))
    conversion = _usual_conversion(equation, shapes)
    return conversion.tree, conversion.tree.attainable(conversion.bonds, shape)


def network_to_tree(equation: str, *tensors: ArrayLike, path: Any = None) -> TreeNetwork:
    """The tree network that equals a general one, such as a ring or a small grid.

    The tree follows a contraction order. Each bond is at most the product of the edges that the
    order cuts there, so a ring of rank k needs k², and a w × w grid about k^(w+1).

    Cost: a contraction and a decomposition of a small matrix for each node. The tensor is never
    formed.

    Mahankali, Woodruff and Zhang, "Near-Linear Time and Fixed-Parameter Tractable Algorithms for
    Tensor Decompositions", Algorithm 4.

    Args:
        equation: The network, as for `np.einsum`. Its output indices become the modes.
        tensors: Its tensors.
        path: The contraction order, as for `ts.plan_embedding`. By default, opt_einsum's.

    Returns:
        A `TreeNetwork` that equals the network, with its modes in the order of the equation's
        output.

    Example:
        >>> ring = [np.ones((2, 5, 2))] * 4
        >>> max(ts.network_to_tree("aib,bjc,ckd,dla->ijkl", *ring).rank)
        4
    """
    arrays = real_cores(tensors)
    shapes = tuple(array.shape for array in arrays)
    if path is None and isinstance(equation, str):
        conversion = _usual_conversion(equation, shapes)
    else:
        conversion = _Conversion(parse_network(equation, shapes), path)
    problem, cores = conversion.problem, list[Array]()
    remedy = "lower its bonds, or give another path"
    require_memory(conversion.nbytes, "the tree of this network", remedy)

    def remainder(step: Contraction) -> Labelled:
        kept = problem.plain[step].labels
        if step.children:
            left, right = map(remainder, step.children)
            state = product(left, right, [x for x in left.labels if x not in kept])
        else:
            (number,) = step.tensors
            labels = tuple(problem.labels[index] for index in problem.network.inputs[number])
            state = reduced(Labelled(arrays[number].astype(np.float64), labels), kept)
        for labels, bond, _ in conversion.splits[step]:
            others = [label for label in state.labels if label not in labels]
            core = matrix = state.grouped(labels, others)
            if len(cores) < len(conversion.nodes) - 1:
                # U_v = U_v' ∘ R, where the bond is no larger than either side of the split
                core, triangle = orthonormal_along(matrix, 1)
                state = Labelled(triangle.reshape(-1, *state.sides(others)), (bond, *others))
            cores.append(core.reshape(*[1] * (len(labels) > 1), *(x.size for x in labels), -1))
        return state

    with using_threads():
        remainder(problem.tree)
    tree, order = conversion.tree, conversion.order
    dtype = np.result_type(*{model_dtype(array.dtype) for array in arrays})
    return network_of(
        TreeNetwork, at_true_scale(Cores(tree, [cores[v] for v in order]), 1.0, dtype)
    )
