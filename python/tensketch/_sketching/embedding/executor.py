"""Evaluating a plan on the network's tensors."""

from collections.abc import Mapping

from ..._base.types import Array
from .gaussians import Gaussians
from .labelled import Labelled, product, reduced, reshaped
from .layout import Layout
from .operands import Operand

# Finished partial sketches, by the parts that they are made of.
Partials = dict[frozenset[int | str], Labelled]


def evaluate(
    layout: Layout,
    tensors: Mapping[int, Array],
    gaussians: Gaussians,
    partials: Partials | None = None,
) -> Array:
    """The sketch. Results found in `partials` are not made again, and new ones are added to it."""
    dtype = next(iter(tensors.values())).dtype
    values: dict[Operand, Labelled] = {}
    stack = [layout.root]
    while stack:
        operand = stack[-1]
        if partials is not None and operand.inputs and operand.parts in partials:
            values[stack.pop()] = partials[operand.parts]
            continue
        if missing := [given for given in operand.inputs if given not in values]:
            stack += missing[::-1]
            continue
        inputs = [values.pop(given) for given in operand.inputs]
        if operand.kind == "data":
            result = Labelled(tensors[int(*operand.parts)], operand.labels)
        elif operand.kind == "gaussian":
            result = gaussians.draw(operand, dtype)
        elif operand.kind == "reduce":
            result = reduced(inputs[0], operand.labels)
        elif operand.kind == "split":
            result = reshaped(inputs[0], operand)
        else:
            result = product(inputs[0], inputs[1], set(inputs[0].labels) - set(operand.labels))
        if partials is not None and operand.inputs and len(operand.labels) <= 1 + len(layout.kept):
            partials[operand.parts] = result
        values[stack.pop()] = result
    return values[layout.root].grouped(layout.bundle, *([label] for label in layout.kept))
