"""The sizes k and s of a Tucker sketch."""

import math
from bisect import bisect_left
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..._base.checks import MAX_SIDE, check_int
from ..._base.memory import format_bytes
from ..._base.types import Shape
from ..._sources.linear_sketches import ERROR_SKETCH_SIZE

# None is the length of a mode that grows.
OpenShape = tuple[int | None, ...]


class Sizes(NamedTuple):
    k: Shape
    s: Shape

    def numbers(self, shape: Sequence[int | None]) -> int:
        """What the sketch holds, but for the rows of a mode that grows."""
        factors = sum(k * n for k, n in zip(self.k, shape, strict=True) if n and k < n)
        return math.prod(self.s) + factors + ERROR_SKETCH_SIZE


def per_mode(value: Any, name: str, order: int) -> Shape:
    given = list(value) if np.iterable(value) and not isinstance(value, str) else [value] * order
    if len(given) != order:
        raise ValueError(f"{name} has {len(given)} entries, but the tensor has {order} modes")
    return tuple(check_int(number, name, least=1) for number in given)


def checked_sizes(shape: OpenShape, k: Any, s: Any = None) -> Sizes:
    """By default s is 2k + 1. Neither exceeds its mode's length, where it means no sketching."""

    def clipped(sizes: Shape) -> Shape:
        return tuple(min(size, side or size) for size, side in zip(sizes, shape, strict=True))

    ks = clipped(per_mode(k, "k", len(shape)))
    ss = clipped(tuple(2 * k + 1 for k in ks) if s is None else per_mode(s, "s", len(shape)))
    for mode, (k, s) in enumerate(zip(ks, ss, strict=True)):
        if s < k:
            raise ValueError(
                f"s={s} is too small for k={k} in mode {mode}; "
                f"the smallest size that works is {k}, and {2 * k + 1} is accurate"
            )
    return Sizes(ks, ss)


def sizes_for_memory(shape: OpenShape, memory: int, whole: Sequence[int] = ()) -> Sizes:
    """The largest k that fits. The modes in `whole` are not sketched."""

    def sizes(k: int) -> Sizes:
        return checked_sizes(shape, [side if m in whole else k for m, side in enumerate(shape)])

    if (least := 8 * sizes(1).numbers(shape)) > check_int(memory, "memory", least=1):
        raise ValueError(
            f"memory={memory} is too small; the smallest sketch of this shape takes {least} bytes "
            f"({format_bytes(least)})"
        )
    ks = range(min(memory, MAX_SIDE), 0, -1)
    at = bisect_left(ks, True, hi=len(ks) - 1, key=lambda k: 8 * sizes(k).numbers(shape) <= memory)
    return sizes(ks[at])
