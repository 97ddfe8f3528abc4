"""A planner's result, in the form that printing and execution need."""

from typing import NamedTuple

from .._base.types import Shape
from .operands import Operand, linearized, volume
from .problem import Problem, Sketched


class PlanStep(NamedTuple):
    description: str
    shape: Shape
    flops: int
    memory: int


class Layout:
    def __init__(self, problem: Problem, planned: Sketched) -> None:
        self.network, self.root = problem.network, planned.operand
        self.output = [problem.labels[index] for index in problem.network.output]
        self.raw = [problem.labels[index] for index in problem.sketched]
        self.kept = [label for label in self.output if label not in self.raw]
        self.bundle = sorted(
            planned.bundle, key=lambda label: problem.sketched.index(label.name.lstrip("[")[0])
        )
        self.size = volume(self.bundle)
        self.maps = linearized(self.root, self.raw)
        self.gaussians = [step for step in self.maps if step.kind == "gaussian"]

    def describe(self) -> tuple[tuple[PlanStep, ...], int]:
        """The steps, and the most bytes that are held at once."""
        steps, held = [], 8 * sum(tensor.cells for tensor in self.gaussians)
        peak = held
        for operand in self.root.walk():
            if operand.inputs:
                text = f"{' * '.join(map(_text, operand.inputs))} -> {_text(operand)}"
                steps.append(PlanStep(text, operand.shape, operand.flops, 8 * operand.cells))
                peak = max(peak, held := held + 8 * operand.cells)
                held -= 8 * sum(given.cells for given in operand.inputs if given.inputs)
        return tuple(steps), peak


def _text(operand: Operand) -> str:
    names = " ".join(label.name for label in operand.labels)
    return f"G({names})" if operand.kind == "gaussian" else f"({names})"
