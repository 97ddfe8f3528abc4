"""Arrays whose axes have labels, and their products by BLAS."""

import math
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from ..._base.types import Array
from ..._numerics.linalg import matmul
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
