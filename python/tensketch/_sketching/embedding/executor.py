"""Evaluating a plan: labelled arrays, their products, and the Gaussian tensors."""

import hashlib
import math
from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..._base.memory import require_memory
from ..._base.types import Array
from ..._numerics.linalg import matmul
from ..._runtime.random import Random
from .layout import Layout
from .operands import Label, Operand, volume


class Labelled(NamedTuple):
    """An axis may be shorter than its label, where only some of its slices are present."""

    array: Array
    labels: tuple[Label, ...]

    def sides(self, labels: Sequence[Label]) -> list[int]:
        return [self.array.shape[self.labels.index(label)] for label in labels]

    def grouped(self, *groups: Sequence[Label]) -> Array:
        """The array with one axis for each group of labels."""
        axes = [self.labels.index(label) for group in groups for label in group]
        return self.array.transpose(axes).reshape([math.prod(self.sides(g)) for g in groups])


def product(left: Labelled, right: Labelled, summed: Collection[Label]) -> Labelled:
    """Shared labels that are not summed come first, then the left's, then the right's."""
    larger = left if left.array.size >= right.array.size else right  # it should not be copied
    shared = [label for label in left.labels if label in right.labels]
    inner = [label for label in larger.labels if label in shared and label in summed]
    stack = [label for label in shared if label not in inner]
    rows, cols = ([x for x in side.labels if x not in shared] for side in (left, right))
    result = matmul(left.grouped(stack, rows, inner), right.grouped(stack, inner, cols))
    return Labelled(
        result.reshape(left.sides(stack + rows) + right.sides(cols)), (*stack, *rows, *cols)
    )


def reshaped(given: Labelled, step: Operand) -> Labelled:
    """Make a split."""
    others = [label for label in given.labels if label not in step.takes]
    flat = given.grouped(*([label] for label in others), step.takes)
    if missing := volume(step.gives) - flat.shape[-1]:
        flat = np.pad(flat, [(0, 0)] * len(others) + [(0, missing)])
    shape = given.sides(others) + [label.size for label in step.gives]
    return Labelled(flat.reshape(shape), (*others, *step.gives))


def reduced(given: Labelled, kept: Sequence[Label]) -> Labelled:
    """Take the diagonals of repeated labels, and sum those that are not kept."""
    axes = [given.labels.index(label) for label in given.labels]
    return Labelled(np.einsum(given.array, axes, [given.labels.index(x) for x in kept]), (*kept,))


# A tensor is drawn whole, and kept, once this fraction of its rows is asked for.
_WORTH_KEEPING = 1 / 8


class Gaussians:
    """A tensor's numbers depend only on the seed, its name and its shape."""

    def __init__(self, seed: int) -> None:
        self._random = Random(seed).named("embedding")
        self._kept: dict[tuple[str, np.dtype[Any]], Array] = {}

    def draw(self, tensor: Operand, dtype: np.dtype[Any], rows: Array | None = None) -> Labelled:
        """The tensor, or some rows along its first label."""
        key, side = (tensor.name, dtype), tensor.shape[0]
        if key not in self._kept:
            if rows is not None and len(rows) < _WORTH_KEEPING * side:
                return Labelled(self._rows(tensor, dtype, rows), tensor.labels)
            self._kept[key] = self._rows(tensor, dtype, side)
        return Labelled(self._kept[key] if rows is None else self._kept[key][rows], tensor.labels)

    def _rows(self, tensor: Operand, dtype: np.dtype[Any], rows: int | Array) -> Array:
        count, width = rows if isinstance(rows, int) else len(rows), volume(tensor.labels[1:])
        require_memory(
            12 * count * width, "a Gaussian tensor", "lower size, or use structure='auto'"
        )
        stream = int.from_bytes(hashlib.blake2b(tensor.name.encode(), digest_size=7).digest())
        numbers = self._random.child(stream).normal(rows, width)
        numbers *= math.sqrt(tensor.variance)
        return numbers.astype(dtype, copy=False).reshape(count, *tensor.shape[1:])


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
