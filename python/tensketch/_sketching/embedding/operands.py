"""The expression that a plan evaluates. Only sizes are known here."""

import math
from collections.abc import Container, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from ..._base.types import Shape


class Label(NamedTuple):
    """An edge of the network. It is summed once all its ends have met."""

    name: str
    size: int
    ends: int = 2


def volume(labels: Sequence[Label]) -> int:
    return math.prod([label.size for label in labels])


@dataclass(eq=False)
class Operand:
    kind: Literal["data", "gaussian", "reduce", "split", "contract"]
    labels: tuple[Label, ...]
    ends_met: Mapping[Label, int]  # in the order of the labels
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
        return tuple([label.size for label in self.labels])

    @property
    def cells(self) -> int:
        return volume(self.labels)

    @property
    def name(self) -> str:
        """Of a Gaussian or a split: what it takes and gives. It picks the random stream."""
        return "".join(label.name for label in self.takes) + ">" + self.gives[0].name

    def walk(self, known: Container[frozenset[int | str]] = ()) -> list["Operand"]:
        """Inputs come before what is made of them, unless the parts of that are `known`."""
        found, stack = [], [self]
        while stack:
            found.append(operand := stack.pop())
            stack += () if operand.parts in known else operand.inputs
        return found[::-1]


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
    met, stack, flops = dict(left.ends_met), set(), 2 * volume(left.labels)
    for label, ends in right.ends_met.items():
        if (before := met.get(label)) is None:
            met[label], flops = ends, flops * label.size
        elif before + ends < label.ends:
            met[label] = before + ends
            stack.add(label)
        else:
            del met[label]
    if stack:
        met = {label: met[label] for label in sorted(met, key=lambda label: label not in stack)}
    return Operand(
        "contract",
        tuple(met),
        met,
        left.parts | right.parts,
        (left, right),
        flops,
        left.total_flops + right.total_flops + flops,
    )


def abcd(left: Operand, right: Operand, without: Container[Label]) -> list[int]:
    """The sizes of equation C.2, of a contraction: only left, summed, only right, and shared."""
    sizes = [1] * 4
    for label in {*left.labels, *right.labels}:
        if label not in without:
            mine, theirs = left.ends_met.get(label, 0), right.ends_met.get(label, 0)
            place = 2 if not mine else 0 if not theirs else 1 if mine + theirs >= label.ends else 3
            sizes[place] *= label.size
    return sizes


def cheapest(*options: Operand) -> Operand:
    return min(options, key=lambda option: option.total_flops)


def linearized(root: Operand, raw: Sequence[Label]) -> list[Operand]:
    """The embedding's own steps, in an order in which they can act on a plain tensor."""
    waiting = [operand for operand in root.walk() if operand.gives]
    known, ordered = set(raw), []
    waiting.sort(key=lambda step: step.kind == "split" or not known.issuperset(step.takes))
    while waiting:
        step = next(step for step in waiting if known.issuperset(step.takes))
        waiting.remove(step)
        known.update(step.gives)
        ordered.append(step)
    return ordered
