"""A tensor network written as an einsum, and its contraction tree."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..._base.checks import check_int, check_shape
from ..._base.types import Shape

# The planner names its own indices with these.
_RESERVED = "[]0123456789.->"


@dataclass(eq=False)  # a tuple would be hashed down to its leaves
class Tree:
    tensors: frozenset[int]
    children: tuple["Tree", ...] = ()

    def nodes(self) -> list["Tree"]:
        """Children come before their parent."""
        found, stack = [], [self]
        while stack:
            found.append(stack.pop())
            stack += found[-1].children
        return found[::-1]


class Network(NamedTuple):
    inputs: tuple[str, ...]
    output: str
    sizes: Mapping[str, int]

    @property
    def equation(self) -> str:
        return f"{','.join(self.inputs)}->{self.output}"

    def shape_of(self, indices: str) -> Shape:
        return tuple(map(self.sizes.__getitem__, indices))

    def holders(self) -> dict[str, set[int]]:
        """For each index, the numbers of the tensors that have it."""
        found: dict[str, set[int]] = {index: set() for index in self.sizes}
        for number, term in enumerate(self.inputs):
            for index in term:
                found[index].add(number)
        return found


def index_name(number: int) -> str:
    """Distinct letters, for networks that the library writes itself."""
    return chr(ord("a") + number) if number < 26 else chr(0x4E00 + number)


def parse_network(equation: Any, shapes: Any) -> Network:
    if not isinstance(equation, str):
        raise TypeError(f"the equation must be a string such as 'ir,jr->ij', not {equation!r}")
    left, arrow, output = "".join(equation.split()).partition("->")
    inputs = tuple(left.split(","))
    letters = "".join(inputs)
    for index in letters + output:
        if index in _RESERVED + ",":
            raise ValueError(
                f"{index!r} cannot name an index in {equation!r}; use a letter for each"
            )
    if not arrow:
        output = "".join(sorted(index for index in letters if letters.count(index) == 1))
    if not np.iterable(shapes) or len(shapes := list(shapes)) != len(inputs):
        raise ValueError(f"{equation!r} has {len(inputs)} tensors, so it needs as many shapes")
    sizes: dict[str, int] = {}
    first_seen: dict[str, int] = {}
    for number, (term, given) in enumerate(zip(inputs, shapes, strict=True)):
        shape = check_shape(given)
        if len(shape) != len(term):
            raise ValueError(f"tensor {number} has the indices {term!r}, but the shape {shape}")
        for index, size in zip(term, shape, strict=True):
            first_seen.setdefault(index, number)
            if sizes.setdefault(index, size) != size:
                raise ValueError(
                    f"index {index!r} has size {sizes[index]} in tensor {first_seen[index]}, "
                    f"but {size} in tensor {number}"
                )
    for index in output:
        if index not in sizes:
            raise ValueError(f"output index {index!r} is in none of the tensors {left!r}")
        if output.count(index) > 1:
            raise ValueError(f"output index {index!r}, of size {sizes[index]}, is repeated")
    return Network(inputs, output, sizes)


def check_sketched(sketch: Any, network: Network) -> str:
    if not np.iterable(sketch) or not all(isinstance(index, str) for index in sketch):
        raise TypeError(f"sketch must be the indices to sketch, such as 'ijk', not {sketch!r}")
    indices = "".join("".join(sketch).replace(",", " ").split())
    if not indices:
        raise ValueError("sketch is empty; name at least one index of the output")
    for index in indices:
        if index not in network.output:
            size = f", of size {network.sizes[index]}," if index in network.sizes else ""
            raise ValueError(
                f"index {index!r}{size} cannot be sketched: it is not in the output "
                f"{network.output!r}"
            )
        if indices.count(index) > 1:
            raise ValueError(f"sketch names index {index!r} more than once")
    return indices


def merged_for_search(network: Network, sketched: str, size: int) -> Network:
    """The network in which one shared index stands for the sketch, as it will once merged."""
    table = str.maketrans(dict.fromkeys(sketched, sketched[0]))

    def merged(term: str) -> str:
        return "".join(dict.fromkeys(term.translate(table)))

    sizes = {**network.sizes, sketched[0]: size}
    return Network(tuple(map(merged, network.inputs)), merged(network.output), sizes)


def contraction_tree(network: Network, path: Any = None) -> Tree:
    """`path` is in opt_einsum's format, or names one of its searches."""
    if path is None or isinstance(path, str):
        path = _search(network, path or "auto")
    if not np.iterable(path):
        raise TypeError(f"path must be a list of pairs such as [(0, 1), (0, 1)], not {path!r}")
    trees = [Tree(frozenset([number])) for number in range(len(network.inputs))]
    for number, step in enumerate(step for step in path if not isinstance(step, str)):
        given = step if isinstance(step, tuple) else np.atleast_1d(step)
        places = [check_int(place, "a position in path", least=0) for place in given]
        if not places or len(set(places)) < len(places) or max(places) >= len(trees):
            raise ValueError(
                f"step {number} of path is {tuple(places)}, "
                f"but needs distinct positions among the {len(trees)} tensors that are left"
            )
        joined, *others = (trees[place] for place in places)
        for other in others:
            joined = Tree(joined.tensors | other.tensors, (joined, other))
        for place in sorted(places, reverse=True):
            del trees[place]
        trees.append(joined)
    if len(trees) > 1:
        raise ValueError(f"path leaves {len(trees)} tensors, and must leave one")
    return trees[0]


def _search(network: Network, strategy: str) -> Sequence[Sequence[int]]:
    import opt_einsum

    try:
        search = opt_einsum.paths.get_path_fn(strategy)
    except KeyError:
        raise ValueError(f"path={strategy!r} is not one of opt_einsum's searches") from None
    if len(network.inputs) <= 2:
        return [tuple(range(len(network.inputs)))]
    terms = list(map(frozenset, network.inputs))
    return search(terms, frozenset(network.output), dict(network.sizes), None)
