"""The ranks that a Tucker model can have."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..._base.checks import check_int, warn
from ..._base.ranks import core_shape, given_ranks, mapped_ranks
from ..._base.types import Ranks, Shape


def attainable(ranks: Ranks, shape: Shape) -> Ranks:
    """No rank can pass its mode's length, or the product of the other ranks."""
    sides = [min(a, b) for a, b in zip(core_shape(ranks, shape), shape, strict=True)]
    total = math.prod(sides)
    return tuple(
        None if rank is None else min(side, total // max(side, 1))
        for rank, side in zip(ranks, sides, strict=True)
    )


def first_ranks(ranks: Ranks) -> Ranks:
    """The first to try for a `rel_error`: 4, or less where the core would be large already."""
    order = len(given_ranks(ranks))
    return mapped_ranks(ranks, lambda _: 4 if order <= 6 else 2 if order <= 16 else 1)


def parse_ranks(rank: Any, shape: Shape, modes: Sequence[int]) -> Ranks:
    """`rank` is an int, one for each of `modes`, or the whole shape of the core."""
    given = list(rank) if np.iterable(rank) and not isinstance(rank, str) else [rank] * len(modes)
    if len(modes) < len(given) == len(shape):
        for mode, side in enumerate(shape):
            if mode not in modes and given[mode] not in (None, side):
                raise ValueError(
                    f"mode {mode} is not compressed, so its rank must be None or {side}, "
                    f"not {given[mode]}"
                )
        given = [given[mode] for mode in modes]
    if len(given) != len(modes):
        raise ValueError(f"rank has {len(given)} entries, but {len(modes)} modes are compressed")
    asked = {mode: check_int(r, "rank", least=1) for mode, r in zip(modes, given, strict=True)}
    return tuple(asked.get(mode) for mode in range(len(shape)))


def clip_ranks(ranks: Ranks, shape: Shape, bound: str = "its length") -> Ranks:
    """Make the ranks attainable, with a warning that names each mode that changes."""
    clipped = attainable(ranks, shape)
    changes = [
        f"{asked} to {given} in mode {mode} "
        f"({bound if given == shape[mode] else 'the product of the other ranks'})"
        for mode, (asked, given) in enumerate(zip(ranks, clipped, strict=True))
        if asked != given
    ]
    if changes:
        warn(f"rank clipped from {', '.join(changes)}")
    return clipped
