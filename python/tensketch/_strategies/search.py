"""The budget that the fixed-parameter searches share. See `methods.FPT`."""

import itertools
import math
import time
from collections.abc import Iterator

from .._base.types import Array
from .._problem.call import Call
from .._runtime.random import Random
from .._sketching.tuning import Search
from ..methods import FPT

REMEDY = "raise trials or width of methods.FPT, or pass the model as init= to another method"


def checked_width(options: FPT, rank: int) -> int | None:
    if options.width is not None and options.width < rank:
        raise ValueError(
            f"width={options.width} is too small; the smallest size that works is {rank}"
        )
    return options.width


def rounds(call: Call, options: FPT, tuple_size: int, most: int) -> Iterator[tuple[int, Random]]:
    """How many matrices to guess in each round, up to `most`, and their random numbers.

    A round of T guesses spends T^tuple_size of the trials.
    """
    left = options.trials or (Search.trials if options.seconds is None else math.inf)
    deadline = time.perf_counter() + (options.seconds or math.inf)
    for number in itertools.count():
        count = whole_root(min(left, most**tuple_size), tuple_size)
        yield count, call.random.named("guesses").child(number)
        left -= count**tuple_size
        call.monitor.sweep_done("trials", math.nan, None)
        if left == 0 or time.perf_counter() > deadline:
            return


def whole_root(number: float, degree: int) -> int:
    """The largest count, but at least 1, whose power is within the number."""
    root = round(number ** (1 / degree))
    return max(root - (root**degree > number), 1)


def gaussians(random: Random, count: int, rows: int, columns: int) -> Array:
    return random.normal(count, rows * columns).reshape(count, rows, columns)
