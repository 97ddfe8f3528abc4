"""Evaluating a plan: labelled arrays, their products, and the Gaussian tensors."""

import functools
import hashlib
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..._base.memory import require_memory
from ..._base.types import Array, Shape
from ..._numerics.linalg import matmul_for
from ..._runtime.random import Random
from .layout import Layout
from .operands import Label, Operand, volume

Labels = tuple[Label, ...]


class Labelled(NamedTuple):
    """An axis may be shorter than its label, where only some of its slices are present."""

    array: Array
    labels: Labels

    def sides(self, labels: Sequence[Label]) -> list[int]:
        return [self.array.shape[self.labels.index(label)] for label in labels]

    def grouped(self, *groups: Sequence[Label]) -> Array:
        """The array with one axis for each group of labels."""
        axes, shape = _grouping(self.labels, self.array.shape, *map(tuple, groups))
        return self.array.transpose(axes).reshape(shape)


@functools.lru_cache(1024)
def _grouping(labels: Labels, shape: Shape, *groups: Labels) -> tuple[Shape, Shape]:
    places = [[labels.index(label) for label in group] for group in groups]
    axes = tuple(axis for group in places for axis in group)
    return axes, tuple(math.prod([shape[axis] for axis in group]) for group in places)


@functools.lru_cache(1024)
def _product_of(
    left: Labels, left_shape: Shape, right: Labels, right_shape: Shape, summed: Labels
) -> tuple[Callable[[Array, Array], Array], Labels]:
    """The function that multiplies two arrays, and the labels of its result."""
    larger = left if math.prod(left_shape) >= math.prod(right_shape) else right  # it is not copied
    shared = [label for label in left if label in right]
    inner = [label for label in larger if label in shared and label in summed]
    stack = [label for label in shared if label not in inner]
    rows, cols = ([label for label in side if label not in shared] for side in (left, right))
    left_axes, left_sides = _grouping(left, left_shape, *map(tuple, (stack, rows, inner)))
    right_axes, right_sides = _grouping(right, right_shape, *map(tuple, (stack, inner, cols)))
    shape = tuple(left_shape[left.index(label)] for label in stack + rows)
    shape += tuple(right_shape[right.index(label)] for label in cols)
    if not stack:
        left_sides, right_sides = left_sides[1:], right_sides[1:]
    times = matmul_for(left_sides, right_sides)

    def multiply(a: Array, b: Array) -> Array:
        a, b = a.transpose(left_axes), b.transpose(right_axes)
        return times(a.reshape(left_sides), b.reshape(right_sides)).reshape(shape)

    return multiply, (*stack, *rows, *cols)


def product(left: Labelled, right: Labelled, summed: Iterable[Label]) -> Labelled:
    """Shared labels that are not summed come first, then the left's, then the right's."""
    (a, mine), (b, theirs) = left, right
    multiply, labels = _product_of(mine, a.shape, theirs, b.shape, tuple(summed))
    return Labelled(multiply(a, b), labels)


@functools.lru_cache(1024)
def _split_of(given: Labels, sides: Shape, step: Operand) -> tuple[Callable[..., Array], Labels]:
    """The function that makes a split, and the labels of its result."""
    others = [label for label in given if label not in step.takes]
    axes, flat = _grouping(given, sides, *((label,) for label in others), tuple(step.takes))
    shape = (*flat[:-1], *(label.size for label in step.gives))
    padding = (*flat[:-1], volume(step.gives) - flat[-1])

    def split(array: Array) -> Array:
        array = array.transpose(axes)
        if padding[-1]:
            array = np.concatenate([array.reshape(flat), np.zeros(padding, array.dtype)], axis=-1)
        return array.reshape(shape)

    return split, (*others, *step.gives)


def reshaped(given: Labelled, step: Operand) -> Labelled:
    split, labels = _split_of(given.labels, given.array.shape, step)
    return Labelled(split(given.array), labels)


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
        self._kept: dict[tuple[frozenset[int | str], np.dtype[Any]], Array] = {}

    def whole(self, tensor: Operand, dtype: np.dtype[Any]) -> Array:
        if (found := self._kept.get((tensor.parts, dtype))) is None:
            found = self._rows(tensor, dtype, tensor.labels[0].size)
            self._kept[tensor.parts, dtype] = found
        return found

    def draw(self, tensor: Operand, dtype: np.dtype[Any], rows: Array | None = None) -> Labelled:
        """The tensor, or some rows along its first label."""
        if rows is None:
            return Labelled(self.whole(tensor, dtype), tensor.labels)
        if (
            len(rows) < _WORTH_KEEPING * tensor.labels[0].size
            and (tensor.parts, dtype) not in self._kept
        ):
            return Labelled(self._rows(tensor, dtype, rows), tensor.labels)
        return Labelled(self.whole(tensor, dtype).take(rows, axis=0), tensor.labels)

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
Partials = dict[frozenset[int | str], Array]


@functools.lru_cache(1024)
def _function_of(step: Operand) -> Callable[..., Array]:
    """From the arrays of a step's inputs to its own. Each has its operand's labels."""
    first, *others = step.inputs
    if step.kind == "contract":
        summed = tuple(label for label in first.labels if label not in step.labels)
        return _product_of(first.labels, first.shape, others[0].labels, others[0].shape, summed)[0]
    if step.kind == "reduce":
        return lambda array: reduced(Labelled(array, first.labels), step.labels).array
    return _split_of(first.labels, first.shape, step)[0]


def evaluate(
    layout: Layout,
    tensors: Mapping[int, Array],
    gaussians: Gaussians,
    partials: Partials | None = None,
) -> Array:
    """The sketch. Results found in `partials` are not made again, and new ones are added to it."""
    dtype, stack = next(iter(tensors.values())).dtype, list[Array]()
    known = dict(partials or {})
    for operand in layout.root.walk(known) if known else layout.order:
        if operand.kind == "data":
            stack.append(tensors[int(*operand.parts)])
        elif operand.kind == "gaussian":
            stack.append(gaussians.whole(operand, dtype))
        elif operand.parts in known:
            stack.append(known[operand.parts])
        else:
            count = len(operand.inputs)
            stack[-count:] = [_function_of(operand)(*stack[-count:])]
            if partials is not None and len(operand.labels) <= 1 + len(layout.kept):
                partials[operand.parts] = stack[-1]
    return Labelled(stack[0], layout.root.labels).grouped(*layout.groups)
