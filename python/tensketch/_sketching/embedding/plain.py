"""Putting a plain dense or sparse tensor through an embedding."""

import functools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..._base.memory import require_memory
from ..._base.types import Array
from ..._numerics.dense_chain import dense_chain
from .executor import Gaussians, Labelled, product, reshaped
from .layout import Layout
from .operands import Label, Operand, volume

# The axis of a batch of entries, or of the places in the result that they add to.
_BATCH = Label("[]", 0)
# The most numbers that the partial products of one batch of entries take.
_BATCH_NUMBERS = 1 << 22


def _long_labels(layout: Layout) -> dict[Label, Operand]:
    """The indices that pick a row of a Gaussian tensor, each with it. The others are short."""
    return {g.takes[0]: g for g in layout.gaussians if g.takes[0] in layout.raw}


def _one_hot(indices: Array, label: Label, dtype: np.dtype[Any]) -> Array:
    return (indices[:, None] == np.arange(label.size)).astype(dtype)


def _step(
    given: Labelled, step: Operand, gaussians: Gaussians, rows: Array | None = None
) -> Labelled:
    if step.kind == "split":
        return reshaped(given, step)
    cells = given.array.size // math.prod(given.sides(step.takes)) * step.gives[0].size
    require_memory(
        16 * (cells if step.gives[0] not in given.labels else 0), "a partial sketch", "lower size"
    )
    return product(given, gaussians.draw(step, given.array.dtype, rows), step.takes)


def embed_dense(
    layout: Layout,
    gaussians: Gaussians,
    block: Labelled,
    slices: Mapping[Label, Array],
    dtype: np.dtype[Any],
    scale: float = 1.0,
) -> Array:
    """`slices` places the block along the sketched indices that it has only a part of."""
    long, labels, steps = _long_labels(layout), list(block.labels), list(layout.maps)
    others = [label for label in labels if label not in layout.raw]
    # Plain matrices go through the tiled kernel, which reads the block where it lies.
    matrices: dict[int, Array] = {}
    for label in layout.raw:
        axis, leaf = labels.index(label), long.get(label)
        if leaf is None and block.array.shape[axis] < label.size:
            matrices[axis] = _one_hot(slices[label], label, dtype)
        elif leaf is not None and len(leaf.takes) == 1 and leaf.gives[0] not in labels:
            matrices[axis] = gaussians.draw(leaf, dtype, slices.get(label)).array
            labels[axis] = leaf.gives[0]
            steps.remove(leaf)
    sides = [matrices[a].shape[1] if a in matrices else n for a, n in enumerate(block.array.shape)]
    require_memory(16 * math.prod(sides), "a partial sketch", "lower size")
    array = (
        dense_chain(block.array, matrices, scale) if matrices else block.array.astype(dtype) * scale
    )
    state = Labelled(array, tuple(labels))
    for step in steps:
        state = _step(state, step, gaussians, slices.get(step.takes[0]))
    return state.grouped(layout.bundle, *([label] for label in others))


def embed_entries(
    layout: Layout,
    gaussians: Gaussians,
    coords: Mapping[Label, Array],
    places: Array,
    values: Array,
    count: int,
) -> Array:
    """The (count, size) sketches of the entries that go to each place.

    An entry is a Kronecker product of unit vectors, and is sketched as one. Where places have many
    entries, these are summed before the last merge, which is then made once for each place.
    """
    result = np.zeros((count, layout.size), values.dtype)
    order = np.argsort(places, kind="stable")
    steps, last = list(layout.maps), list[Operand]()
    if len(values) >= math.sqrt(layout.size) * count:
        steps, last = _before_last_merge(layout)
    widths = [volume(g.labels[1:]) for g in steps if g.kind == "gaussian"]
    batch = max(_BATCH_NUMBERS // max([layout.size, *widths]), 16)
    for start in range(0, len(order), batch):
        chosen = order[start : start + batch]
        mine = {label: column[chosen] for label, column in coords.items()}
        factors = _sketched_factors(layout, gaussians, steps, mine, values[chosen])
        targets, firsts = np.unique(places[chosen], return_index=True)
        state = _summed_pairs(factors, firsts) if last else _summed(factors, firsts)
        for step in last:
            state = _step(state, step, gaussians)
        result[targets] += state.grouped([_BATCH], layout.bundle)
    return result


def _before_last_merge(layout: Layout) -> tuple[list[Operand], list[Operand]]:
    steps = layout.maps
    tail = 3 if len(steps) >= 3 and steps[-3].kind == "split" else 1
    if not steps or any(step in _long_labels(layout).values() for step in steps[-tail:]):
        return steps, []
    return steps[:-tail], steps[-tail:]


def _sketched_factors(
    layout: Layout,
    gaussians: Gaussians,
    steps: Sequence[Operand],
    coords: Mapping[Label, Array],
    values: Array,
) -> list[Labelled]:
    """For each entry, some vectors whose Kronecker product is its partial sketch."""
    long, dtype = _long_labels(layout), values.dtype
    factors = [
        Labelled(_one_hot(coords[label], label, dtype), (_BATCH, label))
        for label in layout.raw
        if label not in long
    ]
    for step in steps:
        touched = [*step.takes, *step.gives]
        met = [factor for factor in factors if not set(touched).isdisjoint(factor.labels)]
        met.sort(key=lambda f: min(touched.index(x) for x in f.labels if x in touched))
        factors = [factor for factor in factors if all(factor is not other for other in met)]
        if step.kind == "split":
            factors.append(reshaped(_joined(met), step))
            continue
        state = gaussians.draw(step, dtype, coords.get(step.takes[0]))
        if step.takes[0] in long:
            state = Labelled(state.array, (_BATCH, *step.labels[1:]))
        for factor in met:
            state = product(factor, state, step.takes)
        factors.append(state)
    return [product(Labelled(values, (_BATCH,)), factors[0], ()), *factors[1:]]


def _joined(factors: Sequence[Labelled]) -> Labelled:
    return functools.reduce(lambda left, right: product(left, right, ()), factors)


def _summed(factors: Sequence[Labelled], firsts: Array) -> Labelled:
    whole = _joined(factors)
    return whole._replace(array=np.add.reduceat(whole.array, firsts, whole.labels.index(_BATCH)))


def _summed_pairs(factors: Sequence[Labelled], firsts: Array) -> Labelled:
    """Like `_summed`, by one matrix product for each place."""
    ordered = sorted(factors, key=lambda factor: factor.array.size)
    if len(ordered) < 2:
        return _summed(factors, firsts)
    halves = _joined(ordered[:-1]), ordered[-1]
    labels = [[label for label in half.labels if label != _BATCH] for half in halves]
    left, right = (
        np.split(half.grouped([_BATCH], own), firsts[1:])
        for half, own in zip(halves, labels, strict=True)
    )
    sums = np.array([a.T @ b for a, b in zip(left, right, strict=True)])
    sides = [label.size for own in labels for label in own]
    return Labelled(sums.reshape(len(firsts), *sides), (_BATCH, *labels[0], *labels[1]))
