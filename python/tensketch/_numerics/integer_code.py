"""Arrays of integers in few bytes, without loss. The entropy coder is constriction's ANS.

An integer is a token, which holds its sign and its leading bits, and the rest of its bits as they
are. The array is coded in runs of slices. Each token is coded under the counts of the earlier ones
that had the same expected size, its context. That size is a product of one stored factor for each
axis, corrected by how large the cell's neighbours in the earlier runs turned out to be.

The decoder must find the very same contexts and counts on any machine. So they use only the
arithmetic that IEEE 754 fixes to the bit, and no sum whose order NumPy chooses. Every constant in
this file is part of the format.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from .._base.memory import require_memory
from .._base.types import Array, Shape

# The least magnitude of each level: every one up to 15, and then two levels to an octave.
_STARTS = np.array([*range(16), *(lead << e for e in range(3, 62) for lead in (2, 3))], np.int64)
_SPARE_BITS = np.array([0] * 16 + [e for e in range(3, 62) for _ in (2, 3)], np.uint8)
_WORD_BITS = 16  # the spare bits are coded so many at a time
# There are two contexts to an octave of expected size, and the first takes all below 2^-10.
_CONTEXTS, _FIRST_CONTEXT = 146, 2 * (127 - 10)
_PRIOR_WEIGHT = 48  # a context starts as if it had seen so many tokens
_MEMORY = np.float32(0.7)  # the weight of a run's neighbours, relative to the next run's
_DOUBT = np.float32(1.5)  # neighbours whose sizes sum to less than this say little
_RUN_CELLS, _FEWEST_RUNS, _MOST_RUNS = 2048, 12, 256
_MOST_DIFFERENCES = 3
_PLAIN, _SPARSE, _DIFFERENCED = range(3)
# A large array in which so few are not zero is quicker as a list of those.
_SPARSE_CELLS, _SPARSE_FRACTION = 1 << 17, 1 / 128

# Writes or reads the tokens at some of a run's places, under their probabilities.
_Transfer = Callable[[Array, Any], Array]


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


def _models() -> Any:
    import constriction

    return constriction.stream.model


class _Writer:
    def __init__(self) -> None:
        self._queue: list[tuple[Any, ...]] = []  # ANS is a stack, so it takes these in reverse

    def numbers(self, numbers: Any) -> None:
        self._queue.append((np.asarray(numbers, np.int32), _models().Uniform(1 << _WORD_BITS)))

    def array(self, integers: Array) -> None:
        if integers.size == 0:
            return
        integers = np.ascontiguousarray(_run_axis_first(integers))
        magnitudes = np.abs(integers).ravel()
        levels = np.minimum(magnitudes, 16).astype(np.uint8)
        large = np.flatnonzero(levels == 16)
        levels[large] = np.searchsorted(_STARTS, magnitudes[large], "right") - 1
        self.numbers([top := int(levels.max())])
        if top == 0:
            return
        hints = _hints(magnitudes.reshape(integers.shape))
        for hint in hints:
            if len(hint) > 1:
                self.array(np.diff(hint, prepend=0))
        self.numbers([(overall := _overall_hint(magnitudes, hints)) + 1024])
        tokens = 2 * levels.astype(np.int32) - (integers.ravel() < 0)  # 0, -1, 1, -2, ...

        def write(places: Array, model: Any) -> Array:
            self._queue.append((chosen := tokens[places], model))
            return chosen

        _in_contexts(integers.shape, top, hints, overall, write)
        rest, bits = magnitudes[large] - _STARTS[levels[large]], _SPARE_BITS[levels[large]]
        for shift in range(0, int(bits.max(initial=0)), _WORD_BITS):
            words = (rest[bits > shift] >> shift) & ((1 << _WORD_BITS) - 1)
            self._queue.append((words.astype(np.int32), *_word_model(bits, shift)))

    def finished(self) -> bytes:
        import constriction

        coder = constriction.stream.stack.AnsCoder()
        for arguments in reversed(self._queue):
            coder.encode_reverse(*arguments)
        return coder.get_compressed().astype("<u4").tobytes()


class _Reader:
    def __init__(self, code: bytes) -> None:
        import constriction

        words = np.frombuffer(code, "<u4").astype(np.uint32)
        self._coder = constriction.stream.stack.AnsCoder(words)

    def numbers(self, count: int) -> list[int]:
        return self._coder.decode(_models().Uniform(1 << _WORD_BITS), count).tolist()

    def array(self, shape: Shape) -> Array:
        result = np.zeros(shape, np.int64)
        if result.size == 0 or (top := self.numbers(1)[0]) == 0:
            return result
        if top >= len(_STARTS):
            raise ValueError("its code holds an integer that is too large")
        view = _run_axis_first(result)
        hints = [
            np.cumsum(self.array((side,))) if side > 1 else np.zeros(1, np.int64)
            for side in _hinted_sides(view.shape)
        ]
        tokens = _in_contexts(
            view.shape,
            top,
            hints,
            self.numbers(1)[0] - 1024,
            lambda places, model: self._coder.decode(model, len(places)),
        )
        integers = np.stack([_STARTS, -np.roll(_STARTS, -1)], 1).ravel().take(tokens)
        large = np.flatnonzero(tokens > 30)
        rest, bits = np.zeros(len(large), np.int64), _SPARE_BITS[(tokens[large] + 1) >> 1]
        for shift in range(0, int(bits.max(initial=0)), _WORD_BITS):
            words = self._coder.decode(*_word_model(bits, shift))
            rest[bits > shift] |= words.astype(np.int64) << shift
        integers[large] += np.where(tokens[large] & 1, -rest, rest)
        if view.flags.c_contiguous:
            return integers.reshape(shape)
        view[...] = integers.reshape(view.shape)
        return result

    def check_end(self) -> None:
        if not self._coder.is_empty():
            raise ValueError("its code does not end where its numbers do")


def _word_model(bits: Array, shift: int) -> tuple[Any, Array]:
    widths = np.minimum(bits[bits > shift] - shift, _WORD_BITS)
    return _models().Uniform(), np.int32(1) << widths.astype(np.int32)


def _run_axis_first(array: Array) -> Array:
    """A view without axes of length 1, whose first axis is long enough for runs if any is."""
    array = np.atleast_1d(array.squeeze())
    long = [axis for axis, side in enumerate(array.shape) if side >= 2 * _FEWEST_RUNS]
    return np.moveaxis(array, long[0] if long else int(np.argmax(array.shape)), 0)


def _hinted_sides(shape: Shape) -> list[int]:
    """A slice's size is stored only if it has enough entries to repay that."""
    return [side if math.prod(shape) >= 24 * side else 1 for side in shape]


def _hints(magnitudes: Array) -> list[Array]:
    """For each axis, the typical size of its slices, in quarters of an octave below the largest."""
    roots, hints = np.sqrt(magnitudes, dtype=np.float32), []  # roots give the outliers less weight
    for axis, side in enumerate(_hinted_sides(magnitudes.shape)):
        axes = list(range(roots.ndim))
        sums = np.einsum(roots, axes, [axis]) + 0.1 if side > 1 else np.ones(1)
        sizes = np.log2(sums / sums.max()) * 6
        hints.append(np.maximum(np.rint(sizes), -160).astype(np.int64))
    return hints


def _overall_hint(magnitudes: Array, hints: list[Array]) -> int:
    expected = math.prod(float(_factors(hint).mean(dtype=np.float64)) for hint in hints)
    return round(4 * math.log2(float(magnitudes.mean(dtype=np.float64)) / expected))


def _factors(hints: Any) -> Array:
    """About 2^(hints / 4)."""
    octaves, quarters = np.divmod(np.clip(hints, -320, 320), 4)
    return np.ldexp(np.array([1, 1.1875, 1.40625, 1.6875], np.float32)[quarters], octaves)


@functools.cache
def _prior(top: int) -> Array:
    """For each context, the counts of the levels under a law close to Laplace's."""
    codes = (np.arange(_CONTEXTS, dtype=np.uint32) + _FIRST_CONTEXT << 22) + (1 << 21)
    means = codes.view(np.float32).astype(np.float64)[:, None]
    tails = 1 / (1 + (_STARTS[1 : top + 1] - 0.5) / (32 * np.maximum(means, 0.35)))
    for _ in range(5):
        tails = tails * tails
    tails = np.pad(tails * np.minimum(means / 0.35, 1), ((0, 0), (1, 1)), constant_values=(1, 0))
    return _PRIOR_WEIGHT * (tails[:, :-1] - tails[:, 1:]) + 1e-3


def with_neighbours(array: Array) -> Array:
    """Each cell, plus three quarters of each neighbour along every axis."""
    for axis in range(array.ndim):
        lines, array = np.swapaxes(array * np.float32(0.75), 0, axis), array.copy()
        np.swapaxes(array, 0, axis)[1:] += lines[:-1]
        np.swapaxes(array, 0, axis)[:-1] += lines[1:]
    return array


def _in_contexts(
    shape: Shape, top: int, hints: list[Array], overall: int, transfer: _Transfer
) -> Array:
    """Takes every token through `transfer`, in the one order that both sides know; returns them."""
    categorical, cells, inner = _models().Categorical, math.prod(shape), shape[1:]
    runs = min(max(cells // _RUN_CELLS, min(_FEWEST_RUNS, cells // 64), 1), _MOST_RUNS)
    step, width = -(-shape[0] // runs), math.prod(inner)
    level_of = (np.arange(2 * top + 1) + 1) >> 1
    size_of = _STARTS[level_of].astype(np.float32)
    halves = np.where(level_of > 0, 0.5, 1.0)  # the two signs share a level's count
    counts, tokens = _prior(top).copy(), np.empty(cells, np.int16)
    along = np.broadcast_to(_factors(hints[0] + overall), shape[:1])
    across: Array = np.ones((), np.float32)
    for hint in hints[1:]:
        across = np.multiply.outer(across, _factors(hint))
    across = np.ascontiguousarray(np.broadcast_to(across, inner or (1,)))
    around, seen, foreseen = with_neighbours(across), np.zeros_like(across), np.float32(0)
    for first in range(0, shape[0], step):
        scales, start = along[first : first + step], first * width
        ratios = (with_neighbours(seen) + _DOUBT) / (around * foreseen + _DOUBT)
        expected = np.multiply.outer(scales, (across * ratios).ravel()).ravel()
        contexts = (expected.view(np.int32) >> 22) - _FIRST_CONTEXT
        contexts = contexts.clip(0, _CONTEXTS - 1, out=contexts).astype(np.uint8)
        order = np.argsort(contexts, kind="stable")
        ordered = contexts[order]
        used = np.arange(ordered[0], ordered[-1] + 1, dtype=np.uint8)
        ends, tables = (
            ordered.searchsorted(used, "right").tolist(),
            counts[used][:, level_of] * halves,
        )
        order += start
        # A lazy model gives the same code. It searches from 0, which suits sizes under 1.
        lazy = (used < 2 * 127 - _FIRST_CONTEXT).tolist()
        found = np.concatenate(
            [
                transfer(order[begin:end], categorical(table, lazy=is_lazy, perfect=False))
                for begin, end, table, is_lazy in zip(
                    [0, *ends], ends, np.ascontiguousarray(tables), lazy, strict=False
                )
                if end > begin
            ]
        )
        tokens[order] = found
        pairs = ordered.astype(np.int32) * (top + 1) + ((found + 1) >> 1)
        counts += np.bincount(pairs, minlength=counts.size).reshape(counts.shape)
        sizes = size_of.take(tokens[start : start + len(order)]).reshape(-1, *across.shape)
        fading = _MEMORY if step == 1 else _MEMORY * _MEMORY
        seen = seen * fading + (sizes[0] if step == 1 else sizes.cumsum(axis=0)[-1])
        foreseen = foreseen * fading + scales.cumsum()[-1]
    return tokens
