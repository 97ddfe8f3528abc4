"""The search that the fixed-parameter methods share. See `methods.FPT`."""

import math
import time
from collections.abc import Callable, Sequence

import numpy as np

from .._base.types import Array, Shape
from .._problem.call import Call
from ..methods import FPT

# Candidates are scored on a sketch whose rank is this many times theirs.
SCORED_PER_RANK = 4

_DEFAULT_TRIALS = 20_000
_BATCH = 32
# This share of the budget goes to independent guesses, as in the paper.
_INDEPENDENT_SHARE = 0.2

# For each guessed matrix a stack with one for each candidate, to the candidates' losses.
Score = Callable[[Sequence[Array]], Array]


def checked_width(options: FPT, rank: int) -> int | None:
    if options.width is not None and options.width < rank:
        raise ValueError(
            f"width={options.width} is too small; the smallest size that works is {rank}"
        )
    return options.width


def best_guess(call: Call, options: FPT, shapes: Sequence[Shape], score: Score) -> list[Array]:
    """The best of many Gaussian matrices of these shapes.

    Independent guesses take exponentially long to come close. So the later ones are centred on the
    mean of the last batch's best, with a spread that shrinks when they stop finding better.
    """
    trials = options.trials or (_DEFAULT_TRIALS if options.seconds is None else math.inf)
    ends = np.cumsum([math.prod(shape) for shape in shapes])

    def unpacked(rows: Array) -> list[Array]:
        parts = np.split(rows, ends[:-1], axis=1)
        return [part.reshape(-1, *shape) for part, shape in zip(parts, shapes, strict=True)]

    random, started = call.random.named("guesses"), time.perf_counter()
    best = centre = np.zeros(ends[-1])
    least, spread, done, spent = math.inf, 0.3, 0, 0.0
    while spent < 1:
        count = int(min(_BATCH, trials - done))
        guesses = random.normal(np.arange(done, done + count), int(ends[-1]))
        is_local = spent > _INDEPENDENT_SHARE and count == _BATCH
        if is_local:
            guesses *= spread
            guesses[0] = 0
            guesses += centre
        losses = np.nan_to_num(score(unpacked(guesses)), nan=math.inf)
        order = np.argsort(losses)
        if losses[order[0]] < least or done == 0:
            best, least = guesses[order[0]], losses[order[0]]
        if is_local:  # the spread is right when about a fifth beat their centre
            spread = min(spread * math.exp(0.5 * (np.mean(losses < losses[0]) - 0.2)), 1.0)
        centre = guesses[order[: _BATCH // 4]].mean(axis=0) if is_local else best
        done += count
        spent = max(done / trials, (time.perf_counter() - started) / (options.seconds or math.inf))
        if done % (32 * _BATCH) == 0:
            call.monitor.sweep_done("trials", math.nan, None)
    return [stack[0] for stack in unpacked(best[None])]


def squared_norms(stack: Array) -> Array:
    return np.square(stack).reshape(len(stack), -1).sum(axis=1)
