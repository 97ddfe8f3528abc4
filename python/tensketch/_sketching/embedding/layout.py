"""A planner's result, in the form that printing, execution and pickles need."""

import functools
import math
from collections.abc import Iterable
from typing import Any, NamedTuple

from ..._base.pickling import State, public
from ..._base.types import Shape
from .network import Network
from .operands import Label, Operand, linearized, volume
from .planners import Problem, Sketched


@public
class PlanStep(NamedTuple):
    """A row of `Plan.steps`: a contraction, and its result's shape, cost and bytes."""

    description: str
    shape: Shape
    flops: int
    memory: int


class Layout:
    def __init__(
        self,
        network: Network,
        root: Operand,
        output: list[Label],
        raw: list[Label],
        bundle: list[Label],
    ) -> None:
        self.network, self.root = network, root
        self.output, self.raw, self.bundle = output, raw, bundle
        self.kept = [label for label in output if label not in raw]
        self.groups = tuple(bundle), *[(label,) for label in self.kept]  # the axes of a result
        self.size = volume(self.bundle)
        self.maps = linearized(self.root, self.raw)
        self.gaussians = [step for step in self.maps if step.kind == "gaussian"]

    @classmethod
    def of(cls, problem: Problem, planned: Sketched) -> "Layout":
        output = [problem.labels[index] for index in problem.network.output]
        raw = [problem.labels[index] for index in problem.sketched]
        bundle = sorted(
            planned.bundle, key=lambda label: problem.sketched.index(label.name.lstrip("[")[0])
        )
        return cls(problem.network, planned.operand, output, raw, bundle)

    @functools.cached_property
    def order(self) -> list[Operand]:
        return self.root.walk()

    @functools.cached_property
    def peak_memory(self) -> int:
        """The most bytes that are held at once."""
        peak = held = 8 * sum(tensor.cells for tensor in self.gaussians)
        for operand in self.order:
            if operand.inputs:
                peak = max(peak, held := held + 8 * operand.cells)
                held -= 8 * sum(given.cells for given in operand.inputs if given.inputs)
        return peak

    def steps(self) -> tuple[PlanStep, ...]:
        texts, steps = {operand: _text(operand) for operand in self.order}, []
        for operand in self.order:
            if operand.inputs:
                text = (
                    f"{' * '.join([texts[given] for given in operand.inputs])} -> {texts[operand]}"
                )
                shape = operand.shape
                steps.append(PlanStep(text, shape, operand.flops, 8 * math.prod(shape)))
        return tuple(steps)


def _text(operand: Operand) -> str:
    names = " ".join([label.name for label in operand.labels])
    return f"G({names})" if operand.kind == "gaussian" else f"({names})"


def layout_as_state(layout: Layout) -> State:
    """Its steps are kept, so no later planner alters its map."""
    operands = list(dict.fromkeys(layout.order))
    numbers = {operand: number for number, operand in enumerate(operands)}
    network = layout.network
    return {
        "network": (network.inputs, network.output, dict(network.sizes)),
        "output": _plain(layout.output),
        "raw": _plain(layout.raw),
        "bundle": _plain(layout.bundle),
        "operands": [
            vars(operand)
            | {name: _plain(getattr(operand, name)) for name in ("labels", "takes", "gives")}
            | {
                "ends_met": {tuple(label): ends for label, ends in operand.ends_met.items()},
                "inputs": [numbers[given] for given in operand.inputs],
            }
            for operand in operands
        ],
    }


def state_as_layout(state: State | Layout) -> Layout:
    if isinstance(state, Layout):  # version 0.1 pickled the object itself
        return Layout(state.network, state.root, state.output, state.raw, state.bundle)
    operands: list[Operand] = []
    for plain in state["operands"]:
        rich = {name: tuple(_labels(plain[name])) for name in ("labels", "takes", "gives")} | {
            "ends_met": {Label(*label): ends for label, ends in plain["ends_met"].items()},
            "inputs": tuple(operands[number] for number in plain["inputs"]),
        }
        operands.append(Operand(**(plain | rich)))
    output, raw, bundle = (_labels(state[name]) for name in ("output", "raw", "bundle"))
    return Layout(Network(*state["network"]), operands[-1], output, raw, bundle)


def _plain(labels: Iterable[Label]) -> list[tuple[Any, ...]]:
    return [tuple(label) for label in labels]


def _labels(plain: Iterable[tuple[Any, ...]]) -> list[Label]:
    return [Label(*label) for label in plain]
