"""The expression that a plan evaluates. Only sizes are known here."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from ..._base.types import Shape


class Label(NamedTuple):
    """An edge of the network. It is summed once all its ends have met."""

    name: str
    size: int
    ends: int = 2


def volume(labels: Sequence[Label]) -> int:
    return math.prod(label.size for label in labels)


@dataclass(frozen=True, eq=False)
class Operand:
    kind: Literal["data", "gaussian", "reduce", "split", "contract"]
    labels: tuple[Label, ...]
    ends_met: Mapping[Label, int]
    parts: frozenset[int | str]  # the numbers of its data tensors, and the names of the rest
    inputs: tuple["Operand", ...] = field(default=(), repr=False)
    flops: int = 0
    total_flops: int = 0
    # A Gaussian or a split is a step of the embedding, which turns some labels into others.
    takes: tuple[Label, ...] = ()
    gives: tuple[Label, ...] = ()
    variance: float = 1.0

    @property
    def shape(self) -> Shape:
        return tuple(label.size for label in self.labels)

    @property
    def cells(self) -> int:
        return volume(self.labels)

    @property
    def name(self) -> str:
        """Of a Gaussian or a split: what it takes and gives. It picks the random stream."""
        return "".join(label.name for label in self.takes) + ">" + self.gives[0].name

    def walk(self) -> Iterator["Operand"]:
        """Inputs come before what is made of them."""
        stack = [(self, False)]
        while stack:
            operand, is_ready = stack.pop()
            if is_ready:
                yield operand
            else:
                stack += [(operand, True), *((given, False) for given in operand.inputs[::-1])]


def data(number: int, labels: Sequence[Label]) -> Operand:
    """Diagonals are taken, and indices that no other tensor has are summed, before all else."""
    given = Operand("data", tuple(labels), dict.fromkeys(labels, 1), frozenset([number]))
    distinct = tuple(dict.fromkeys(labels))
    kept = tuple(label for label in distinct if label.ends > 1)
    if kept == given.labels:
        return given
    flops = volume(distinct) - volume(kept)
    return Operand("reduce", kept, dict.fromkeys(kept, 1), given.parts, (given,), flops, flops)


def gaussian(takes: Sequence[Label], gives: Label, variance: float | None = None) -> Operand:
    labels = (*takes, gives)
    name = "".join(label.name for label in takes) + ">" + gives.name
    return Operand(
        "gaussian",
        labels,
        dict.fromkeys(labels, 1),
        frozenset([name]),
        takes=tuple(takes),
        gives=(gives,),
        variance=1 / gives.size if variance is None else variance,
    )


def split(operand: Operand, takes: Sequence[Label], gives: Sequence[Label]) -> Operand:
    """Reshape some labels into others, with zeros at the end if those have more room."""
    ends = {label: met for label, met in operand.ends_met.items() if label not in takes}
    return Operand(
        "split",
        (*(label for label in operand.labels if label not in takes), *gives),
        ends | dict.fromkeys(gives, 1),
        operand.parts | {gives[0].name},
        (operand,),
        total_flops=operand.total_flops,
        takes=tuple(takes),
        gives=tuple(gives),
    )


def contract(left: Operand, right: Operand) -> Operand:
    """The labels come out in the order of a stacked matrix product."""
    every = dict.fromkeys(left.labels + right.labels)
    met = {label: left.ends_met.get(label, 0) + right.ends_met.get(label, 0) for label in every}
    kept = [label for label in every if met[label] < label.ends]
    kept.sort(key=lambda label: not (label in left.ends_met and label in right.ends_met))
    flops = 2 * volume(list(every))
    return Operand(
        "contract",
        tuple(kept),
        {label: met[label] for label in kept},
        left.parts | right.parts,
        (left, right),
        flops,
        left.total_flops + right.total_flops + flops,
    )


def abcd(left: set[Label], right: set[Label], result: Operand) -> list[int]:
    """The sizes of equation C.2: only left, summed, only right, and shared."""
    both, kept = left & right, set(result.labels)
    return [volume(list(x)) for x in (left - both, both - kept, right - both, both & kept)]


def cheapest(*options: Operand) -> Operand:
    return min(options, key=lambda option: option.total_flops)


def linearized(root: Operand, raw: Sequence[Label]) -> list[Operand]:
    """The embedding's own steps, in an order in which they can act on a plain tensor."""
    waiting = [operand for operand in root.walk() if operand.gives]
    waiting.sort(key=lambda step: step.kind == "split" or not set(step.takes) <= set(raw))
    known, ordered = set(raw), []
    while waiting:
        step = next(step for step in waiting if known.issuperset(step.takes))
        waiting.remove(step)
        known.update(step.gives)
        ordered.append(step)
    return ordered
