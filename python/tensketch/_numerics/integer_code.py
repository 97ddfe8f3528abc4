"""Arrays of integers in few bytes, without loss. The entropy coder is constriction's ANS.

The core turns an array into symbols and their probabilities, as cpp/formats/integer_code.hpp
describes. Every constant in this file is part of the format.
"""

import math
from typing import Any

import numpy as np

from .. import _core
from .._base.memory import require_memory
from .._base.types import Array, Shape

_WORD_BITS = 16  # the size of a number in a header
_LONG_SIDE = 24  # the first axis of this length is the one along which the runs follow each other
_MOST_DIFFERENCES = 3
_PLAIN, _SPARSE, _DIFFERENCED = range(3)
# A large array in which so few are not zero is quicker as a list of those.
_SPARSE_CELLS, _SPARSE_FRACTION = 1 << 17, 1 / 128


def encoded(integers: Array, may_be_smooth: bool = False) -> bytes:
    """The magnitudes must be under 2^59. Smooth columns along axis 0 become their differences."""
    writer = _Writer()
    if may_be_smooth:
        orders, integers = _differenced(integers)
        writer.numbers([_DIFFERENCED])
        writer.array(orders)
    count = int(np.count_nonzero(integers))
    if integers.size >= _SPARSE_CELLS and count < _SPARSE_FRACTION * integers.size:
        places = np.flatnonzero(integers)
        writer.numbers([_SPARSE, *divmod(count, 1 << _WORD_BITS)])
        writer.array(np.diff(places, prepend=-1) - 1)
        writer.array(integers.ravel()[places])
    else:
        writer.numbers([_PLAIN])
        writer.array(integers)
    return writer.finished()


def decoded(code: bytes, shape: Shape) -> Array:
    require_memory(24 * math.prod(shape), "decoding the file", "open it on a larger machine")
    reader, orders = _Reader(code), None
    if (form := reader.numbers(1)[0]) == _DIFFERENCED:
        orders, form = reader.array((math.prod(shape[1:]),)), reader.numbers(1)[0]
    if form == _SPARSE:
        high, low = reader.numbers(2)
        count = min((high << _WORD_BITS) + low, math.prod(shape))
        places = np.cumsum(reader.array((count,)) + 1) - 1
        integers = np.zeros(shape, np.int64)
        integers.ravel()[places] = reader.array((count,))
    else:
        integers = reader.array(shape)
    reader.check_end()
    return integers if orders is None else undifferenced(integers, orders)


def _differenced(integers: Array) -> tuple[Array, Array]:
    """For each column, how often it was differenced; and the result."""

    def bits(matrix: Array) -> Array:
        return np.log2(np.abs(matrix).astype(np.float32) + 0.5).sum(axis=0, dtype=np.float64)

    matrix = integers.reshape(len(integers), -1).astype(np.int64)
    orders, best = np.zeros(matrix.shape[1], np.int64), matrix.copy()
    least = bits(matrix) - 4  # a gain must pay for being noted
    for order in range(1, _MOST_DIFFERENCES + 1):
        matrix = np.diff(matrix, axis=0, prepend=0)
        if not (gains := (found := bits(matrix)) < least).any():
            break
        orders[gains], best[:, gains], least[gains] = order, matrix[:, gains], found[gains]
    return orders, best.reshape(integers.shape)


def undifferenced(integers: Array, orders: Array) -> Array:
    matrix = integers.reshape(len(integers), -1)
    for order in range(_MOST_DIFFERENCES):
        matrix[:, orders > order] = matrix[:, orders > order].cumsum(axis=0)
    return matrix.reshape(integers.shape)


class _Writer:
    def __init__(self) -> None:
        import constriction

        self._models, self._coder = constriction.stream.model, constriction.stream.stack.AnsCoder()
        self._queue: list[tuple[Any, ...]] = []  # ANS is a stack, so it takes these in reverse

    def numbers(self, numbers: list[int]) -> None:
        self._queue.append((np.array(numbers, np.int32), self._models.Uniform(1 << _WORD_BITS)))

    def array(self, integers: Array) -> None:
        models, queue = self._models, self._queue
        _core.write_integers(
            np.ascontiguousarray(_run_axis_first(integers), np.int64),
            lambda words, sizes: queue.append((words, models.Uniform(), sizes)),
            lambda tokens, *model: queue.append((tokens, _categorical(models, *model))),
        )

    def finished(self) -> bytes:
        for arguments in reversed(self._queue):
            self._coder.encode_reverse(*arguments)
        return self._coder.get_compressed().astype("<u4").tobytes()


class _Reader:
    def __init__(self, code: bytes) -> None:
        import constriction

        self._models, words = constriction.stream.model, np.frombuffer(code, "<u4")
        self._coder = constriction.stream.stack.AnsCoder(words.astype(np.uint32))

    def numbers(self, count: int) -> list[int]:
        return self._coder.decode(self._models.Uniform(1 << _WORD_BITS), count).tolist()

    def array(self, shape: Shape) -> Array:
        models, decode, result = self._models, self._coder.decode, np.empty(shape, np.int64)
        view = _run_axis_first(result)
        integers = _core.read_integers(
            view.shape,
            lambda _, sizes: decode(models.Uniform(), sizes),
            lambda tokens, *model: decode(_categorical(models, *model), len(tokens)),
        )
        if view.flags.c_contiguous:
            return integers.reshape(shape)
        view[...] = integers
        return result

    def check_end(self) -> None:
        if not self._coder.is_empty():
            raise ValueError("its code does not end where its numbers do")


def _categorical(models: Any, weights: Array, are_small: bool) -> Any:
    """A lazy model gives the same code. It searches from 0, which suits small symbols."""
    return models.Categorical(weights, lazy=are_small, perfect=False)


def _run_axis_first(array: Array) -> Array:
    """A view without axes of length 1, whose first axis is long enough for runs if any is."""
    array = np.atleast_1d(array.squeeze())
    long = [axis for axis, side in enumerate(array.shape) if side >= _LONG_SIDE]
    return np.moveaxis(array, long[0] if long else array.shape.index(max(array.shape)), 0)
