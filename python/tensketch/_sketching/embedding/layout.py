"""A planner's result, in the form that printing and execution need."""

from typing import NamedTuple

from ..._base.pickling import public
from ..._base.types import Shape
from .network import Network
from .operands import Label, Operand, linearized, volume
from .problem import Problem, Sketched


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
